groups:
  - name: kextd
    rules:
      - alert: KextdStalled
        expr: kextd_consumer_lag > 0 and sum without (outcome) (rate(kextd_events_total[5m])) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          action: Input is waiting and none is read. Look for an open transaction on the input topic, then read the log.

      - alert: KextdNoActiveReplica
        expr: sum by (job) (kextd_active_shards) == 0 or absent(kextd_active_shards)
        for: 2m
        labels: {severity: critical}
        annotations:
          action: No replica is working. Read the last error in the log; a refusal names the way on.

      - alert: KextdLagGrowing
        expr: kextd_consumer_lag > 100000 and deriv(kextd_consumer_lag[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          action: Events come faster than they are read. Give the replica a whole core, or scale out with layout keyed.

      - alert: KextdCheckpointStale
        expr: time() - (kextd_checkpoint_timestamp_seconds > 0) > 300
        for: 1m
        labels: {severity: critical}
        annotations:
          action: Nothing is being committed or published. Check the brokers' health and their in-sync replicas.

      - alert: KextdNearLimit
        expr: kextd_limit_usage_ratio > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          action: At the limit, events go to the dead-letter topic. End streams, set an idle timeout, or raise the limit.

      - alert: KextdDeadLetters
        expr: increase(kextd_dead_letters_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          action: Read the kextd.reason header in the dead-letter topic, mend the producer, and send the events again.

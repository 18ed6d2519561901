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
        # A deployment that is dead has no series, so its job is remembered for a day. Silence one that you remove.
        expr: |
          sum by (job, namespace) (kextd_active_shards) == 0
          or group by (job, namespace) (last_over_time(kextd_active_shards[1d])) unless on (job, namespace) kextd_active_shards
          or absent_over_time(kextd_active_shards[1d])
        for: 2m
        labels: {severity: critical}
        annotations:
          action: No replica is working. Read the last error in the log; a refusal names the way on.

      - alert: KextdShardsMissing
        # A shard that nobody has reports no lag.
        expr: 0 < sum by (job, namespace) (kextd_active_shards) < max by (job, namespace) (kextd_expected_shards)
        for: 5m
        labels: {severity: critical}
        annotations:
          action: Some partitions have no replica at work on them. Read the logs, then look at the group with kafka-consumer-groups.sh.

      - alert: KextdLagGrowing
        expr: kextd_consumer_lag > 100000 and deriv(kextd_consumer_lag[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          action: Events come faster than they are read. Give the replica a whole core, or scale out with layout keyed or spread.

      - alert: KextdSolutionsDelayed
        # The histogram sees a solution only once it is out. The gauge sees one that still waits.
        expr: |
          histogram_quantile(0.9, rate(kextd_solution_delay_seconds_bucket[5m])) > 30
          or time() - kextd_solution_due_timestamp_seconds > 30
        for: 3m
        labels: {severity: warning}
        annotations:
          action: Solutions come over 30 s after they are due. Lower solver.effort, lengthen the windows, or scale out.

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
          action: At the limit, events go to the dead-letter topic, and a ledger stops the daemon. End streams, set an idle timeout, shorten windows, or raise the limit.

      - alert: KextdDeadLetters
        # Late events are dead letters too, but a few are normal, and they have an alert of their own.
        expr: |
          increase(kextd_dead_letters_total[10m]) > 0
          unless ignoring (outcome) (
            increase(kextd_events_total{outcome="late"}[15m]) > 0
            unless ignoring (outcome) increase(kextd_events_total{outcome="rejected"}[15m]) > 0
          )
        labels: {severity: warning}
        annotations:
          action: Read the kextd.reason header in the dead-letter topic, mend the producer, and send the events again.

      - alert: KextdWatermarkLagging
        # Not the watermark's age, which is rightly large on a quiet topic. A replay that is catching up is spared.
        expr: |
          time() - kextd_window_due_timestamp_seconds > 300
          unless delta(kextd_watermark_timestamp_seconds[5m]) > 330
        for: 5m
        labels: {severity: warning}
        annotations:
          action: A window is overdue. If there is no consumer lag, look for a partition whose events are dated behind the rest, or for a silent one and a long window.idle.

      - alert: KextdWatermarkNotStarted
        # Only NaN differs from itself.
        expr: kextd_open_windows > 0 and kextd_watermark_timestamp_seconds != kextd_watermark_timestamp_seconds
        for: 5m
        labels: {severity: warning}
        annotations:
          action: Windows are open, but some partition has yet to show an event with a time. Produce to every partition, or shorten window.idle.

      - alert: KextdLateEvents
        expr: |
          sum without (outcome) (rate(kextd_events_total{outcome="late"}[10m]))
          / sum without (outcome) (rate(kextd_events_total{outcome!~"filtered|tombstone"}[10m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          action: Over 1% of events miss their windows. Raise window.grace or window.idle, or mend the producer's clock. The events are in the dead-letter topic.

      - alert: KextdWithdrawalsCostQuality
        expr: |
          sum without (outcome) (rate(kextd_events_total{outcome="withdrawn"}[10m]))
          / sum without (outcome) (rate(kextd_events_total{outcome=~"kept|passed_over"}[10m])) > 0.25
          and kextd_certified_ratio < 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          action: Many elements are withdrawn and the certified share is low; what was let go cannot come back. Raise solver.reserve, or shorten windows.

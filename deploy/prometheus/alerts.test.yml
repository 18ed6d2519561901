# promtool test rules alerts.test.yml: each alert is quiet while all is well, and fires when it is not.
rule_files: [alerts.yml]
tests:
  - name: KextdStalled
    interval: 1m
    input_series:
      - {series: 'kextd_consumer_lag', values: '50+0x40'}
      - {series: 'kextd_events_total{outcome="kept"}', values: '0+9x15 135+0x25'}
    alert_rule_test:
      - {alertname: KextdStalled, eval_time: 15m, exp_alerts: []}
      - alertname: KextdStalled
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              action: Input is waiting and none is read. Look for an open transaction on the input topic, then read the log.

  - name: KextdNoActiveReplica
    interval: 1m
    input_series:
      - {series: 'kextd_active_shards{job="k",instance="a"}', values: '1+0x10 0+0x10'}
      - {series: 'kextd_active_shards{job="k",instance="b"}', values: '0+0x20'}
    alert_rule_test:
      - {alertname: KextdNoActiveReplica, eval_time: 10m, exp_alerts: []}
      - alertname: KextdNoActiveReplica
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: k}
            exp_annotations:
              action: No replica is working. Read the last error in the log; a refusal names the way on.

  - name: KextdLagGrowing
    interval: 1m
    input_series:
      - {series: 'kextd_consumer_lag', values: '500000-1000x20 480000+9000x40'}
    alert_rule_test:
      - {alertname: KextdLagGrowing, eval_time: 20m, exp_alerts: []}
      - alertname: KextdLagGrowing
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              action: Events come faster than they are read. Give the replica a whole core, or scale out with layout keyed.

  - name: KextdCheckpointStale
    interval: 1m
    input_series:
      - {series: 'kextd_checkpoint_timestamp_seconds{instance="active"}', values: '1+60x10 601+0x20'}
      - {series: 'kextd_checkpoint_timestamp_seconds{instance="standby"}', values: '0+0x30'}
    alert_rule_test:
      - {alertname: KextdCheckpointStale, eval_time: 10m, exp_alerts: []}
      - alertname: KextdCheckpointStale
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: active}
            exp_annotations:
              action: Nothing is being committed or published. Check the brokers' health and their in-sync replicas.

  - name: KextdNearLimit
    interval: 1m
    input_series:
      - {series: 'kextd_limit_usage_ratio{limit="max_state_bytes"}', values: '0.5+0x10 0.9+0x10'}
    alert_rule_test:
      - {alertname: KextdNearLimit, eval_time: 10m, exp_alerts: []}
      - alertname: KextdNearLimit
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, limit: max_state_bytes}
            exp_annotations:
              action: At the limit, events go to the dead-letter topic. End streams, set an idle timeout, or raise the limit.

  - name: KextdDeadLetters
    interval: 1m
    input_series:
      - {series: 'kextd_dead_letters_total', values: '3+0x15 4+0x5'}
    alert_rule_test:
      - {alertname: KextdDeadLetters, eval_time: 15m, exp_alerts: []}
      - alertname: KextdDeadLetters
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              action: Read the kextd.reason header in the dead-letter topic, mend the producer, and send the events again.

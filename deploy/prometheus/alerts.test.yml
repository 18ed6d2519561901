# promtool test rules alerts.test.yml: each alert is quiet while all is well, and fires when it is not.
rule_files: [alerts.yml]
tests:
  - name: KextdStalled
    interval: 1m
    input_series:
      - {series: 'kextd_consumer_lag{instance="filtering"}', values: '50+0x40'}
      - {series: 'kextd_events_total{instance="filtering",outcome="kept"}', values: '0+0x40'}
      - {series: 'kextd_events_total{instance="filtering",outcome="filtered"}', values: '0+9x40'}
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
      - {series: 'kextd_active_shards{job="dead"}', values: '1+0x10 stale'}
      - {series: 'kextd_active_shards{job="well"}', values: '1+0x20'}
    alert_rule_test:
      - {alertname: KextdNoActiveReplica, eval_time: 10m, exp_alerts: []}
      - alertname: KextdNoActiveReplica
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: k}
            exp_annotations:
              action: No replica is working. Read the last error in the log; a refusal names the way on.
          - exp_labels: {severity: critical, job: dead}
            exp_annotations:
              action: No replica is working. Read the last error in the log; a refusal names the way on.

  - name: KextdShardsMissing
    interval: 1m
    input_series:
      - {series: 'kextd_active_shards{job="k",instance="a"}', values: '3+0x20'}
      - {series: 'kextd_active_shards{job="k",instance="b"}', values: '3+0x10 0+0x10'}
      - {series: 'kextd_expected_shards{job="k",instance="a"}', values: '6+0x20'}
      - {series: 'kextd_expected_shards{job="k",instance="b"}', values: '6+0x20'}
    alert_rule_test:
      - {alertname: KextdShardsMissing, eval_time: 10m, exp_alerts: []}
      - alertname: KextdShardsMissing
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: critical, job: k}
            exp_annotations:
              action: Some partitions have no replica at work on them. Read the logs, then look at the group with kafka-consumer-groups.sh.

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
              action: Events come faster than they are read. Give the replica a whole core, or scale out with layout keyed or spread.

  - name: KextdSolutionsDelayed
    interval: 1m
    input_series:
      - {series: 'kextd_solution_delay_seconds_bucket{instance="slow",le="30.0"}', values: '0+10x10 100+0x10'}
      - {series: 'kextd_solution_delay_seconds_bucket{instance="slow",le="60.0"}', values: '0+10x20'}
      - {series: 'kextd_solution_delay_seconds_bucket{instance="slow",le="+Inf"}', values: '0+10x20'}
      - {series: 'kextd_solution_due_timestamp_seconds{instance="queued"}', values: '0+60x10 611+60x9'}
      - {series: 'kextd_solution_due_timestamp_seconds{instance="prompt"}', values: '0+60x20'}
    alert_rule_test:
      - {alertname: KextdSolutionsDelayed, eval_time: 10m, exp_alerts: []}
      - alertname: KextdSolutionsDelayed
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, instance: slow}
            exp_annotations:
              action: Solutions come over 30 s after they are due. Lower solver.effort, lengthen the windows, or scale out.
          - exp_labels: {severity: warning, instance: queued}
            exp_annotations:
              action: Solutions come over 30 s after they are due. Lower solver.effort, lengthen the windows, or scale out.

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
              action: At the limit, events go to the dead-letter topic, and a ledger stops the daemon. End streams, set an idle timeout, shorten windows, or raise the limit.

  - name: KextdDeadLetters
    interval: 1m
    input_series:
      - {series: 'kextd_dead_letters_total', values: '3+1x20'}
      - {series: 'kextd_events_total{outcome="late"}', values: '0+1x15 15+0x5'}
      - {series: 'kextd_events_total{outcome="rejected"}', values: '3+0x15 4+1x5'}
    alert_rule_test:
      - {alertname: KextdDeadLetters, eval_time: 15m, exp_alerts: []}
      - alertname: KextdDeadLetters
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              action: Read the kextd.reason header in the dead-letter topic, mend the producer, and send the events again.

  - name: KextdWatermarkLagging
    interval: 1m
    input_series:
      - {series: 'kextd_window_due_timestamp_seconds{instance="stuck"}', values: '60+60x5 360+0x15'}
      - {series: 'kextd_watermark_timestamp_seconds{instance="stuck"}', values: '0+60x5 300+0x15'}
      - {series: 'kextd_window_due_timestamp_seconds{instance="live"}', values: '60+60x20'}
      - {series: 'kextd_watermark_timestamp_seconds{instance="live"}', values: '0+60x20'}
      - {series: 'kextd_window_due_timestamp_seconds{instance="quiet-day"}', values: '86400+0x20'}
      - {series: 'kextd_watermark_timestamp_seconds{instance="quiet-day"}', values: '0+0x20'}
      - {series: 'kextd_window_due_timestamp_seconds{instance="replay"}', values: '-90000+600x20'}
      - {series: 'kextd_watermark_timestamp_seconds{instance="replay"}', values: '-90060+600x20'}
    alert_rule_test:
      - {alertname: KextdWatermarkLagging, eval_time: 10m, exp_alerts: []}
      - alertname: KextdWatermarkLagging
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: stuck}
            exp_annotations:
              action: A window is overdue. If there is no consumer lag, look for a partition whose events are dated behind the rest, or for a silent one and a long window.idle.

  - name: KextdWatermarkNotStarted
    interval: 1m
    input_series:
      - {series: 'kextd_open_windows{instance="never"}', values: '1+1x8'}
      - {series: 'kextd_watermark_timestamp_seconds{instance="never"}', values: 'NaN NaN NaN NaN NaN NaN NaN NaN NaN'}
      - {series: 'kextd_open_windows{instance="starting"}', values: '1+0x8'}
      - {series: 'kextd_watermark_timestamp_seconds{instance="starting"}', values: 'NaN NaN 60+60x6'}
      - {series: 'kextd_open_windows{instance="no-windows"}', values: '0+0x8'}
      - {series: 'kextd_watermark_timestamp_seconds{instance="no-windows"}', values: 'NaN NaN NaN NaN NaN NaN NaN NaN NaN'}
    alert_rule_test:
      - {alertname: KextdWatermarkNotStarted, eval_time: 4m, exp_alerts: []}
      - alertname: KextdWatermarkNotStarted
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: never}
            exp_annotations:
              action: Windows are open, but some partition has yet to show an event with a time. Produce to every partition, or shorten window.idle.

  - name: KextdLateEvents
    interval: 1m
    input_series:
      - {series: 'kextd_events_total{outcome="kept"}', values: '0+1000x40'}
      - {series: 'kextd_events_total{outcome="filtered"}', values: '0+1000000x40'}
      - {series: 'kextd_events_total{outcome="late"}', values: '0+5x20 150+50x20'}
    alert_rule_test:
      - {alertname: KextdLateEvents, eval_time: 20m, exp_alerts: []}
      - alertname: KextdLateEvents
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              action: Over 1% of events miss their windows. Raise window.grace or window.idle, or mend the producer's clock. The events are in the dead-letter topic.

  - name: KextdWithdrawalsCostQuality
    interval: 1m
    input_series:
      - {series: 'kextd_events_total{instance="harmed",outcome="kept"}', values: '0+100x40'}
      - {series: 'kextd_events_total{instance="harmed",outcome="withdrawn"}', values: '0+50x40'}
      - {series: 'kextd_certified_ratio{instance="harmed"}', values: '0.99+0x20 0.5+0x20'}
      - {series: 'kextd_events_total{instance="unharmed",outcome="kept"}', values: '0+100x40'}
      - {series: 'kextd_events_total{instance="unharmed",outcome="withdrawn"}', values: '0+50x40'}
      - {series: 'kextd_certified_ratio{instance="unharmed"}', values: '0.99+0x40'}
      - {series: 'kextd_events_total{instance="few",outcome="kept"}', values: '0+100x40'}
      - {series: 'kextd_events_total{instance="few",outcome="withdrawn"}', values: '0+1x40'}
      - {series: 'kextd_certified_ratio{instance="few"}', values: '0.5+0x40'}
    alert_rule_test:
      - {alertname: KextdWithdrawalsCostQuality, eval_time: 20m, exp_alerts: []}
      - alertname: KextdWithdrawalsCostQuality
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: harmed}
            exp_annotations:
              action: Many elements are withdrawn and the certified share is low; what was let go cannot come back. Raise solver.reserve, or shorten windows.

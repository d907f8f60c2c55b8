# promtool test rules alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: one sentinel's doubt is no outage, and most sentinels' is
    interval: 1m
    input_series:
      - {series: 'picket_group_master_up{group="g",instance="a"}', values: "0x10"}
      - {series: 'picket_group_master_up{group="g",instance="b"}', values: "1x4 0x5"}
      - {series: 'picket_group_master_up{group="g",instance="c"}', values: "1x10"}
    alert_rule_test:
      - {eval_time: 4m, alertname: PicketNoMaster}
      - eval_time: 7m
        alertname: PicketNoMaster
        exp_alerts:
          - exp_labels: {group: g, severity: critical}
            exp_annotations: {summary: g has no master. Run picket doctor.}

  - name: a pause is no emergency
    interval: 1m
    input_series:
      - {series: 'picket_group_can_fail_over{group="g"}', values: "0x10"}
      - {series: 'picket_group_paused{group="g"}', values: "1x4 0x5"}
    alert_rule_test:
      - {eval_time: 4m, alertname: PicketCannotFailOver}
      - eval_time: 8m
        alertname: PicketCannotFailOver
        exp_alerts:
          - exp_labels: {group: g, severity: critical}
            exp_annotations: {summary: g could not replace its master. Run picket doctor.}

  - name: lag is compared with the master's own backlog
    interval: 1m
    input_series:
      - {series: 'picket_backlog_size_bytes{instance="a"}', values: "100x10"}
      - {series: 'picket_replica_lag_bytes{instance="a",replica="b"}', values: "50x10"}
      - {series: 'picket_replica_lag_bytes{instance="a",replica="c"}', values: "500x10"}
    alert_rule_test:
      - eval_time: 6m
        alertname: PicketReplicaFallingBehind
        exp_alerts:
          - exp_labels: {instance: a, replica: c, severity: warning}
            exp_annotations: {summary: "c lags by more than the backlog, so a dropped link means a full sync."}

  - name: one sentinel cannot elect itself
    interval: 1m
    input_series:
      - {series: 'picket_group_can_fail_over{group="g",instance="a"}', values: "1x10"}
      - {series: 'picket_group_can_fail_over{group="g",instance="b"}', values: "1x4 0x5"}
      - {series: 'picket_group_can_fail_over{group="g",instance="c"}', values: "0x10"}
    alert_rule_test:
      - {eval_time: 4m, alertname: PicketCannotFailOver}
      - eval_time: 8m
        alertname: PicketCannotFailOver
        exp_alerts:
          - exp_labels: {group: g, severity: critical}
            exp_annotations: {summary: g could not replace its master. Run picket doctor.}

  - name: silence, a diverged replica and a full sentinel are no health
    interval: 1m
    input_series:
      - {series: 'picket_group_replicas_diverged{group="g",instance="a"}', values: "1x10"}
      - {series: 'picket_clients{instance="a"}', values: "8x10"}
      - {series: 'picket_sentinel_max_clients{instance="a"}', values: "8x10"}
    alert_rule_test:
      - eval_time: 4m
        alertname: PicketNotWatched
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No sentinel reports on any group.}
      - eval_time: 4m
        alertname: PicketReplicaDiverged
        exp_alerts:
          - exp_labels: {group: g, severity: critical}
            exp_annotations: {summary: A replica of g has skipped a write. Run picket doctor.}
      - eval_time: 4m
        alertname: PicketSentinelFull
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: a refuses new clients.}

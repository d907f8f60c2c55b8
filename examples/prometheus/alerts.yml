# The runbook in docs/operating.md says what to do about each.
groups:
  - name: picket
    rules:
      - alert: PicketNoMaster
        # Most sentinels, so that one that is cut off wakes nobody.
        expr: avg by (group) (picket_group_master_up) < 0.5
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.group }} has no master. Run picket doctor."}

      - alert: PicketCannotFailOver
        # An election takes most sentinels, and one cannot see that the others are unable to vote.
        expr: avg by (group) (picket_group_can_fail_over) <= 0.5 unless max by (group) (picket_group_paused) == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.group }} could not replace its master. Run picket doctor."}

      - alert: PicketMasterNotServing
        expr: picket_master == 1 and picket_master_serving == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} is a master, and fails its check. /master says why."}

      - alert: PicketCannotPersist
        expr: picket_last_save_ok == 0 or picket_aof_write_ok == 0 or picket_sentinel_store_ok == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot write to its disk."}

      - alert: PicketNotWatched
        # Without the sentinels' metrics, the rules about groups are silent whatever happens.
        expr: absent(picket_group_master_up)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No sentinel reports on any group."}

      - alert: PicketReplicaDiverged
        expr: max by (group) (picket_group_replicas_diverged) > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "A replica of {{ $labels.group }} has skipped a write. Run picket doctor."}

      - alert: PicketSentinelFull
        expr: picket_clients >= picket_sentinel_max_clients
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} refuses new clients."}

      - alert: PicketNodeDown
        expr: up{job=~"picket-.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer."}

      - alert: PicketSentinelsDisagree
        expr: count by (group) (count by (group, address) (picket_group_master_info)) > 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The sentinels of {{ $labels.group }} name different masters. Run picket status."}

      - alert: PicketMemberMissing
        expr: |
          max by (group) (picket_group_sentinels - picket_group_sentinels_reachable) > 0
          or max by (group) (picket_group_replicas - picket_group_replicas_linked) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.group }} lacks a sentinel or a replica. Restart it, or run picket forget."}

      - alert: PicketLeftPaused
        expr: max by (group) (picket_group_paused) == 1
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "Failover of {{ $labels.group }} has been paused for an hour. Run picket resume."}

      - alert: PicketReplicaFallingBehind
        expr: picket_replica_lag_bytes > ignoring (replica) group_left picket_backlog_size_bytes
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.replica }} lags by more than the backlog, so a dropped link means a full sync."}

      - alert: PicketFailedOver
        expr: max by (group) (increase(picket_group_failovers_total[10m])) > 0
        labels: {severity: info}
        annotations: {summary: "{{ $labels.group }} has failed over. Run picket events --past."}

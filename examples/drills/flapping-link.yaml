name: flapping link
description: The master's network keeps dropping out, never for as long as down-after. Nothing should move.
group:
  down_after: 3s
workload:
  kind: counter
steps:
  - repeat:
      times: 5
      steps:
        - wait: 500ms
        - partition: master
        - wait: 300ms
        - heal
expect:
  lost_writes: 0
  max_failovers: 0
  max_full_resyncs: 0
  max_outage: 2s

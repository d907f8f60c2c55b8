name: rolling restart
description: Every node is restarted in turn, the master after a switchover, as in an upgrade.
steps:
  - wait: 500ms
  - restart: replica-1
  - await: settled
  - restart: replica-2
  - await: settled
  - switchover
  - await: settled
  - restart: server-1
  - await: settled
  - restart: sentinel-1
  - await: settled
  - restart: sentinel-2
  - await: settled
  - restart: sentinel-3
  - await: settled
expect:
  lost_writes: 0
  max_outage: 1s

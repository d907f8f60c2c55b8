name: frozen master
description: The master hangs with its connections open, is replaced, and then wakes up.
steps:
  - wait: 1s
  - stop: master
  - await: settled
  - resume
  - await: settled
expect:
  # Asynchronous replication: what the master had confirmed but not yet sent on is lost.
  lost_writes: any
  max_outage: 5s
  min_failovers: 1

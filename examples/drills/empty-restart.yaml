name: empty restart
description: The master comes back with no data before the sentinels have missed it.
steps:
  - wait: 1s
  - wipe: master
  - await: settled
  - wait: 500ms
expect:
  # Asynchronous replication: the replicas copy the empty master, so every earlier write is lost.
  lost_writes: any
  max_outage: 5s

name: master crash
description: The master is killed. A replica takes over, and the old master rejoins as a replica.
steps:
  - wait: 1s
  - kill: master
  - await: settled
  - restart: master
  - await: settled
expect:
  # Asynchronous replication confirms a write before any replica has it, so the last few may be lost.
  lost_writes: any
  max_outage: 5s
  min_failovers: 1

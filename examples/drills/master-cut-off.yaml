name: master cut off with a client
description: A partition leaves the master with one client, while the rest of the group replaces it.
steps:
  - wait: 1s
  - partition: [master, client-1]
  - await: settled
  - wait: 1s
  - heal
  - await: settled
expect:
  # Asynchronous replication: the old master goes on confirming client-1's writes, and all are lost.
  # `min-replicas-to-write` shortens that time, but does not close it.
  lost_writes: any
  max_two_masters: any
  max_outage: 5s
  min_failovers: 1

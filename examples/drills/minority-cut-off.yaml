name: sentinel minority cut off
description: One sentinel is cut off with a replica. Even with a quorum of one, it must not promote it.
group:
  quorum: 1
steps:
  - wait: 500ms
  - partition: [sentinel-1, replica-1]
  - await: +try-failover
  - wait: 2s
  - heal
  - await: settled
expect:
  lost_writes: 0
  max_two_masters: 0
  max_failovers: 0
  max_outage: 1s

name: sentinel minority cut off
description: One sentinel is cut off with a replica. It takes the master for dead, and must not act on that.
steps:
  - wait: 500ms
  - partition: [sentinel-1, replica-1]
  - await: +sdown
  - wait: 2s
  - heal
  - await: settled
expect:
  lost_writes: 0
  max_two_masters: 0
  max_failovers: 0
  max_outage: 1s

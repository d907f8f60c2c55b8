name: empty restart
description: The master comes back with no data before the sentinels have missed it.
steps:
  - wait: 1s
  - wipe: master
  - await: settled
  - wait: 500ms
expect:
  # Redis's replicas copy the empty master, so every earlier write is lost. Picket's refuse to, and
  # under async durability lose only what the master confirms before the sentinels replace it.
  lost_writes: any
  max_outage: 5s

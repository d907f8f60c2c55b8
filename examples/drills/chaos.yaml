name: chaos
description: Crashes, freezes, partitions, delays and switchovers, drawn from the seed.
steps:
  - chaos:
      rounds: 5
      faults: [kill, stop, partition, delay, switchover]
expect:
  # Asynchronous replication loses writes to several of these. The group must still recover every time,
  # invent nothing, and end with the same data everywhere.
  lost_writes: any
  unexpected_writes: 0
  equal_data: true

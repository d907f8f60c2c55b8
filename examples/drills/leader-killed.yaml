name: leader killed mid-failover
description: The master is killed, and so is the sentinel elected to replace it. Another must finish.
steps:
  - wait: 500ms
  # A promotion takes a millisecond or so. This slows it enough for the second kill to land inside it.
  - delay: {from: sentinels, to: replicas, by: 100ms}
  - kill: master
  - await: +elected-leader
  - kill: leader
  - heal
  - await: settled
expect:
  # Asynchronous replication: the last writes before the crash may be lost.
  lost_writes: any
  # Redis holds the next election only after twice the failover timeout.
  max_outage: 20s
  min_failovers: 1

name: planned switchover under load
description: >
  SENTINEL FAILOVER moves a healthy master. Picket's sentinel loses nothing; with Redis's, the old
  master goes on confirming writes for some seconds, and the drill fails.
group:
  replicas: 2
  sentinels: 3
  quorum: 2
  down_after: 1s
  server_config: []        # extra redis.conf lines, such as "appendonly yes"
  sentinel_config: []
workload:
  kind: set                # set, counter or register
  clients: 4
steps:
  - wait: 1s
  - switchover
  - await: settled
expect:
  lost_writes: 0
  max_outage: 250ms
  min_failovers: 1

# UNTESTED: the project's CI has no container engine.
#
# Three servers under quorum durability, and three sentinels. Use letters and digits for the password.
#
#   export REDIS_PASSWORD=...
#   docker compose up --build -d
#   docker compose exec sentinel-1 picket doctor
#
# On this machine, port 6379 leads to the master and http://localhost:29379 is the status page.

name: picket

x-node: &node
  build: {context: ../.., dockerfile: examples/docker/Dockerfile}
  restart: unless-stopped
  # A node records its role in its config file, so that is written once and kept in the volume.
  entrypoint: [sh, -c, '[ -f node.conf ] || printf "%s\n" "$$CONFIG" "$$@" >node.conf; exec "$$0" node.conf']

x-server: &server
  <<: *node
  stop_grace_period: 1m
  environment:
    CONFIG: |
      requirepass ${REDIS_PASSWORD:?}
      masterauth ${REDIS_PASSWORD:?}
      durability quorum
      appendonly yes
      shutdown-on-sigterm failover
      http-port 9379

x-sentinel: &sentinel
  <<: *node
  environment:
    PICKET_PASSWORD: ${REDIS_PASSWORD:?}
    PICKET_SERVER_PASSWORD: ${REDIS_PASSWORD:?}
    CONFIG: |
      requirepass ${REDIS_PASSWORD:?}
      sentinel resolve-hostnames yes
      sentinel announce-hostnames yes
      sentinel monitor mymaster server-1 6379 2
      sentinel auth-pass mymaster ${REDIS_PASSWORD:?}
      sentinel down-after-milliseconds mymaster 5000
      forward-port 6379 mymaster
      http-port 29379

services:
  server-1:
    <<: *server
    command: [picket-server, replica-announce-ip server-1]
    volumes: ["server-1:/data"]
  server-2:
    <<: *server
    command: [picket-server, replica-announce-ip server-2, replicaof server-1 6379]
    volumes: ["server-2:/data"]
  server-3:
    <<: *server
    command: [picket-server, replica-announce-ip server-3, replicaof server-1 6379]
    volumes: ["server-3:/data"]
  sentinel-1:
    <<: *sentinel
    command: [picket-sentinel, sentinel announce-ip sentinel-1]
    volumes: ["sentinel-1:/data"]
    ports: ["127.0.0.1:6379:6379", "127.0.0.1:29379:29379"]
  sentinel-2:
    <<: *sentinel
    command: [picket-sentinel, sentinel announce-ip sentinel-2]
    volumes: ["sentinel-2:/data"]
  sentinel-3:
    <<: *sentinel
    command: [picket-sentinel, sentinel announce-ip sentinel-3]
    volumes: ["sentinel-3:/data"]

volumes: {server-1: {}, server-2: {}, server-3: {}, sentinel-1: {}, sentinel-2: {}, sentinel-3: {}}

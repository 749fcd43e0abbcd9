# Servers for development. They have no password, so every port is bound to loopback.
#
#   docker compose up --wait                      redis://127.0.0.1:6379
#   docker compose --profile sentinel up --wait   redis+sentinel://127.0.0.1:26379,127.0.0.1:26380,127.0.0.1:26381/locks
#   docker compose --profile cluster up --wait    redis://127.0.0.1:7001
#
# The nodes of a profile share one network namespace and announce 127.0.0.1, so that an address
# means the same to them as to a client on the host.

x-server: &server
  image: valkey/valkey:9
  healthcheck: &health
    test: [CMD-SHELL, 'valkey-cli -p "$$PORT" ping | grep -q PONG']
    interval: 1s
    timeout: 2s
    retries: 30

x-replicated: &replicated
  <<: *server
  profiles: [sentinel]
  network_mode: service:sentinel-network

x-sentinel: &sentinel
  <<: *replicated
  depends_on:
    replica: { condition: service_healthy }
  command:
    - sh
    - -c
    - |
      printf '%s\n' "port $$PORT" 'protected-mode no' \
        'sentinel monitor locks 127.0.0.1 6380 2' \
        'sentinel down-after-milliseconds locks 2000' \
        'sentinel failover-timeout locks 10000' > sentinel.conf
      exec valkey-server sentinel.conf --sentinel
  healthcheck:
    <<: *health
    test: [CMD-SHELL, 'valkey-cli -p "$$PORT" sentinel ckquorum locks | grep -q "^OK"']

x-shard: &shard
  <<: *server
  profiles: [cluster]
  network_mode: service:cluster
  command:
    - sh
    - -c
    - >
      exec valkey-server --port "$$PORT" --protected-mode no --cluster-enabled yes
      --cluster-announce-ip 127.0.0.1 --cluster-node-timeout 2000

services:
  standalone:
    <<: *server
    environment: { PORT: "6379" }
    command: valkey-server --protected-mode no --appendonly yes --appendfsync always
    ports: ["127.0.0.1:6379:6379"]

  # It only owns the ports, so that any node can be stopped without the others losing theirs.
  sentinel-network:
    image: valkey/valkey:9
    profiles: [sentinel]
    init: true
    command: sleep infinity
    healthcheck: { <<: *health, test: [CMD, "true"] }
    ports: ["127.0.0.1:6380-6381:6380-6381", "127.0.0.1:26379-26381:26379-26381"]
  primary:
    <<: *replicated
    environment: { PORT: "6380" }
    command: valkey-server --port 6380 --protected-mode no
  replica:
    <<: *replicated
    environment: { PORT: "6381" }
    command: valkey-server --port 6381 --protected-mode no --replicaof 127.0.0.1 6380
    healthcheck:
      <<: *health
      test: [CMD-SHELL, 'valkey-cli -p "$$PORT" info replication | grep -qE "link_status:up|role:master"']
  sentinel-1: { <<: *sentinel, environment: { PORT: "26379" } }
  sentinel-2: { <<: *sentinel, environment: { PORT: "26380" } }
  sentinel-3: { <<: *sentinel, environment: { PORT: "26381" } }

  # It owns the ports, and joins the nodes into a cluster once they are all up.
  cluster:
    image: valkey/valkey:9
    profiles: [cluster]
    init: true
    command:
      - sh
      - -c
      - |
        for port in 7001 7002 7003 7004 7005 7006; do
          until valkey-cli -p $$port ping 2>/dev/null | grep -q PONG; do sleep 0.2; done
          nodes="$$nodes 127.0.0.1:$$port"
        done
        valkey-cli -p 7001 cluster info | grep -q cluster_known_nodes:6 ||
          valkey-cli --cluster create $$nodes --cluster-replicas 1 --cluster-yes
        exec sleep infinity
    healthcheck:
      <<: *health
      test: [CMD-SHELL, "valkey-cli -p 7001 cluster info | grep -q cluster_state:ok"]
    ports: ["127.0.0.1:7001-7006:7001-7006"]
  node-1: { <<: *shard, environment: { PORT: "7001" } }
  node-2: { <<: *shard, environment: { PORT: "7002" } }
  node-3: { <<: *shard, environment: { PORT: "7003" } }
  node-4: { <<: *shard, environment: { PORT: "7004" } }
  node-5: { <<: *shard, environment: { PORT: "7005" } }
  node-6: { <<: *shard, environment: { PORT: "7006" } }

# A simulated QKD link, from detector records to an application. docs/compose.md describes it.

x-service: &service
  image: qrecon-demo
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-health: &health
  interval: 5s
  timeout: 20s
  start_period: 60s
  retries: 3

# Both feeders must simulate the same blocks.
x-blocks: &blocks
  SEED: "2018"
  BLOCKS_PER_RUN: "8"
  BLOCK_BITS: "1000000"

services:
  setup:
    <<: *service
    build: .
    command: [python, /opt/demo/provision.py, /link, /applications]
    network_mode: none
    volumes: ["alice:/link/alice", "bob:/link/bob", "applications:/applications"]

  alice:
    <<: *service
    command: [qrecon, alice, /link/alice]
    # Numba loads code from its cache, so the two sides must not share one.
    volumes: ["alice:/link/alice", "alice-cache:/cache"]
    # The status page has no login, so only the host's loopback gets it.
    ports: ["127.0.0.1:8051:8050"]
    healthcheck:
      <<: *health
      test: [CMD, qrecon, status, /link/alice]
    depends_on:
      setup: {condition: service_completed_successfully}

  bob:
    <<: *service
    command: [qrecon, bob, /link/bob]
    volumes: ["bob:/link/bob", "bob-cache:/cache"]
    ports: ["127.0.0.1:8052:8050"]
    healthcheck:
      <<: *health
      test: [CMD, qrecon, status, /link/bob]
    depends_on:
      setup: {condition: service_completed_successfully}

  # A node's local API binds loopback, so each feeder joins its node's network namespace.
  alice-feeder:
    <<: *service
    command: [python, /opt/demo/feeder.py, /link/alice]
    environment: *blocks
    network_mode: service:alice
    volumes: ["alice:/link/alice:ro"]
    depends_on:
      alice: {condition: service_healthy}

  bob-feeder:
    <<: *service
    command: [python, /opt/demo/feeder.py, /link/bob]
    environment: *blocks
    network_mode: service:bob
    volumes: ["bob:/link/bob:ro"]
    depends_on:
      bob: {condition: service_healthy}

  application:
    <<: *service
    command: [python, /opt/demo/application.py, /applications, "alice:50054", "bob:50054"]
    volumes: ["applications:/applications:ro"]
    depends_on:
      alice-feeder: {condition: service_completed_successfully}
      bob-feeder: {condition: service_completed_successfully}

volumes:
  alice:
  bob:
  applications:
  alice-cache:
  bob-cache:

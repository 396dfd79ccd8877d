# A controller for real switches:  FORESTCAST_API_TOKEN=... docker compose -f docker/compose.yaml up --detach
# Two of them, on etcd:            FORESTCAST_API_TOKEN=... docker compose -f docker/compose.yaml up --detach first second
# The lab, at Mininet's prompt:    docker compose -f docker/compose.yaml run --rm lab

services:
  controller: &controller
    image: forestcast
    build:
      context: ..
      dockerfile: docker/Dockerfile
      target: controller
      args: {BASE: "${BASE:-docker.io/library/debian:bookworm-slim}"}
    environment: [FORESTCAST_API_TOKEN, FORESTCAST_NETWORK]
    ports:
      - "${API_ADDRESS:-127.0.0.1}:8080:8080"
      - "${OPENFLOW_ADDRESS:-127.0.0.1}:6653:6653"
    volumes:
      - state:/var/lib/forestcast
      - "${CONFIG_DIR:-../topologies}:/etc/forestcast:ro"
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

  # One etcd on one machine shows a takeover. To outlive a machine, spread three members and the controllers over several.
  etcd:
    profiles: [standby]
    image: forestcast-lab
    build: &lab-build
      context: ..
      dockerfile: docker/Dockerfile
      target: lab
      args: {BASE: "${BASE:-docker.io/library/debian:bookworm-slim}"}
    entrypoint: [etcd, --data-dir=/var/lib/etcd]
    command: ["--listen-client-urls=http://0.0.0.0:2379", "--advertise-client-urls=http://etcd:2379"]
    volumes: ["etcd:/var/lib/etcd"]
    cap_drop: [ALL]
    restart: unless-stopped

  first:
    <<: *controller
    profiles: [standby]
    depends_on: [etcd]
    environment:
      - FORESTCAST_API_TOKEN
      - FORESTCAST_NETWORK
      - FORESTCAST_ETCD=http://etcd:2379
      - FORESTCAST_ADVERTISE_URL=http://${API_ADDRESS:-127.0.0.1}:8081
    ports:
      - "${API_ADDRESS:-127.0.0.1}:8081:8080"
      - "${OPENFLOW_ADDRESS:-127.0.0.1}:6654:6653"

  second:
    <<: *controller
    profiles: [standby]
    depends_on: [etcd]
    environment:
      - FORESTCAST_API_TOKEN
      - FORESTCAST_NETWORK
      - FORESTCAST_ETCD=http://etcd:2379
      - FORESTCAST_ADVERTISE_URL=http://${API_ADDRESS:-127.0.0.1}:8082
    ports:
      - "${API_ADDRESS:-127.0.0.1}:8082:8080"
      - "${OPENFLOW_ADDRESS:-127.0.0.1}:6655:6653"

  lab:
    profiles: [lab]
    image: forestcast-lab
    build: *lab-build
    privileged: true
    # The lab builds its network in namespaces of its own. All that it opens here is the API, on loopback.
    network_mode: host
    volumes:
      - lab:/var/lib/forestcast
      - "${CONFIG_DIR:-../topologies}:/etc/forestcast:ro"
    stdin_open: true
    tty: true

volumes:
  state:
  etcd:
  lab:

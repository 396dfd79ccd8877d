# A controller for real switches:  FORESTCAST_API_TOKEN=... docker compose -f docker/compose.yaml up --detach
# The lab, at Mininet's prompt:    docker compose -f docker/compose.yaml run --rm lab

services:
  controller:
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

  lab:
    profiles: [lab]
    image: forestcast-lab
    build:
      context: ..
      dockerfile: docker/Dockerfile
      target: lab
      args: {BASE: "${BASE:-docker.io/library/debian:bookworm-slim}"}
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
  lab:

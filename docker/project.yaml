# A trading network of $peers peers, written by `scripnet compose`.
#
#   docker compose up -d     the live page is then at http://127.0.0.1:8000
#   docker compose down      keeps the wallets; add -v to delete them
#
# WATCH_PORT and BROKER_PORT, in .env or the environment, move the two published ports.
# WATCH_NAME is one more host name that the live page answers to.
#
# After a reboot the engine starts again all but the designer, in no order: hence --wait.
# A peer's --setup is its part of the options that wrote this file, such as its strategy and line.

x-confined: &confined
  image: $image
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true
  logging: {driver: json-file, options: {max-size: 10m, max-file: "3"}}

x-member: &member
  <<: *confined
  restart: unless-stopped
  depends_on:
    designer: {condition: service_completed_successfully}
    broker: {condition: service_healthy}

x-peer: &peer
  <<: *member
  working_dir: /work
  tmpfs: ["/tmp:mode=1777"]
  networks: [inside]

services:
  designer:
    <<: *confined
    build:
      context: .
      args:
        BASE_IMAGE: $base
    command: >-
      python -m scripnet.lab.docker_designer /data /peers --publish=/charter
      $protocol
    network_mode: none
    volumes:
      - designer:/data
      - charter:/charter
$slots

  broker:
    <<: *confined
    command: mosquitto -c /etc/scripnet/mosquitto.conf
    networks: [inside, host-side]
    ports: ["127.0.0.1:$${BROKER_PORT:-1883}:1883"]
    restart: unless-stopped
    depends_on:
      designer: {condition: service_completed_successfully}
    healthcheck:  # listening on port 1883, which is 075B in hex
      test: [CMD, grep, -q, ":075B 00000000:0000 0A ", /proc/net/tcp]
      interval: 1s
      retries: 30

  watch:
    <<: *member
    command: >-
      scripnet watch /charter $prediction --broker mqtt://broker:1883 --serve 8000 --host 0.0.0.0
      --wait --allow-host watch --allow-host $${WATCH_NAME:-localhost}
    networks: [inside, host-side]
    ports: ["127.0.0.1:$${WATCH_PORT:-8000}:8000"]
    volumes: ["charter:/charter:ro"]

$services

networks:
  inside: {internal: true}
  host-side: {}  # an internal network cannot publish a port

volumes:
  designer:
  charter:
$volumes

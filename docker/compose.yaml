# A trading network of 2 to 16 peers:  PEERS=8 docker compose up
#
# Replicas of one service would share a named volume, or lose an anonymous one at `down`. So each
# peer is a service with a volume of its own, and .env turns PEERS into the profile that runs the
# first so many.
#
# After a reboot the engine starts again all but the designer, in no order: hence --wait.

x-confined: &confined
  image: ${SCRIPNET_IMAGE:-scripnet:compose-4}  # a new tag whenever a command here needs newer code
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true
  logging: {driver: json-file, options: {max-size: 10m, max-file: "3"}}

x-peer: &peer
  <<: *confined
  command: scripnet run /data --broker mqtt://broker:1883 --wait --ask-every ${ASK_EVERY:-2} --report
  networks: [inside]
  restart: unless-stopped
  depends_on:
    designer: {condition: service_completed_successfully}
    broker: {condition: service_healthy}
  healthcheck:  # connected to port 1883, which is 075B in hex
    test: [CMD, grep, -q, ":075B 01 ", /proc/net/tcp]
    interval: 5s
    start_period: 60s

services:
  designer:
    <<: *confined
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        BASE_IMAGE: ${SCRIPNET_BASE_IMAGE:-python:3.13-slim}
    command: >-
      python -m scripnet.lab.docker_designer /data /peers --publish=/charter
      --peers=${PEERS:-8} --ratio=${RATIO:-5} --beta=${BETA:-0.95}
      --spread=${SPREAD:-0.1} --popularity=${POPULARITY:-0} --activity=${ACTIVITY:-0}
      --free-service=${FREE_SERVICE:-0} --failure-rate=${FAILURE_RATE:-0}
      --profiles=${COMPOSE_PROFILES:-}
    network_mode: none
    volumes:
      - designer:/data
      - charter:/charter
      - peer1:/peers/1
      - peer2:/peers/2
      - peer3:/peers/3
      - peer4:/peers/4
      - peer5:/peers/5
      - peer6:/peers/6
      - peer7:/peers/7
      - peer8:/peers/8
      - peer9:/peers/9
      - peer10:/peers/10
      - peer11:/peers/11
      - peer12:/peers/12
      - peer13:/peers/13
      - peer14:/peers/14
      - peer15:/peers/15
      - peer16:/peers/16

  broker:
    <<: *confined
    command: mosquitto -c /etc/scripnet/mosquitto.conf
    networks: [inside, host-side]
    ports: ["127.0.0.1:${BROKER_PORT:-1883}:1883"]
    restart: unless-stopped
    depends_on:
      designer: {condition: service_completed_successfully}
    healthcheck:  # listening on port 1883
      test: [CMD, grep, -q, ":075B 00000000:0000 0A ", /proc/net/tcp]
      interval: 1s
      retries: 30  # not start_period, during which newer engines check only every 5 s

  watch:
    <<: *confined
    command: >-
      scripnet watch /charter --broker mqtt://broker:1883 --serve 8000 --host 0.0.0.0
      --wait --allow-host watch --allow-host ${WATCH_NAME:-localhost}
    networks: [inside, host-side]
    ports: ["127.0.0.1:${WATCH_PORT:-8000}:8000"]
    volumes: ["charter:/charter:ro"]
    restart: unless-stopped
    depends_on:
      designer: {condition: service_completed_successfully}
      broker: {condition: service_healthy}

  peer1:
    <<: *peer
    volumes: ["peer1:/data"]
  peer2:
    <<: *peer
    volumes: ["peer2:/data"]
  peer3:
    <<: *peer
    volumes: ["peer3:/data"]
    profiles: [n3, n4, n5, n6, n7, n8, n9, n10, n11, n12, n13, n14, n15, n16]
  peer4:
    <<: *peer
    volumes: ["peer4:/data"]
    profiles: [n4, n5, n6, n7, n8, n9, n10, n11, n12, n13, n14, n15, n16]
  peer5:
    <<: *peer
    volumes: ["peer5:/data"]
    profiles: [n5, n6, n7, n8, n9, n10, n11, n12, n13, n14, n15, n16]
  peer6:
    <<: *peer
    volumes: ["peer6:/data"]
    profiles: [n6, n7, n8, n9, n10, n11, n12, n13, n14, n15, n16]
  peer7:
    <<: *peer
    volumes: ["peer7:/data"]
    profiles: [n7, n8, n9, n10, n11, n12, n13, n14, n15, n16]
  peer8:
    <<: *peer
    volumes: ["peer8:/data"]
    profiles: [n8, n9, n10, n11, n12, n13, n14, n15, n16]
  peer9:
    <<: *peer
    volumes: ["peer9:/data"]
    profiles: [n9, n10, n11, n12, n13, n14, n15, n16]
  peer10:
    <<: *peer
    volumes: ["peer10:/data"]
    profiles: [n10, n11, n12, n13, n14, n15, n16]
  peer11:
    <<: *peer
    volumes: ["peer11:/data"]
    profiles: [n11, n12, n13, n14, n15, n16]
  peer12:
    <<: *peer
    volumes: ["peer12:/data"]
    profiles: [n12, n13, n14, n15, n16]
  peer13:
    <<: *peer
    volumes: ["peer13:/data"]
    profiles: [n13, n14, n15, n16]
  peer14:
    <<: *peer
    volumes: ["peer14:/data"]
    profiles: [n14, n15, n16]
  peer15:
    <<: *peer
    volumes: ["peer15:/data"]
    profiles: [n15, n16]
  peer16:
    <<: *peer
    volumes: ["peer16:/data"]
    profiles: [n16]

networks:
  inside: {internal: true}
  host-side: {}  # an internal network cannot publish a port

volumes:
  designer:
  charter:
  peer1:
  peer2:
  peer3:
  peer4:
  peer5:
  peer6:
  peer7:
  peer8:
  peer9:
  peer10:
  peer11:
  peer12:
  peer13:
  peer14:
  peer15:
  peer16:

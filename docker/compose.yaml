# A seed and any number of peers. See docs/docker.md.
#
# Each container keeps its identity and data in a volume of its own, which has no name so that the service can scale.
# `stop`, `restart` and `up` keep those volumes. `down` discards the cluster.
#
# Change the number of peers only with ./scale.sh. Compose itself removes containers without moving their data.

x-secret: &secret
  RANGEWAVE_SECRET: ${RANGEWAVE_SECRET:?set it to 64 hex digits, such as the output of rangewave secret}

x-peer-environment: &peer-environment
  <<: *secret
  # A peer that exited after `leave` would be restarted, and would join again.
  RANGEWAVE_IDLE_AFTER_LEAVE: 'true'

x-container: &container
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ['no-new-privileges:true']
  # Unlike on-failure, this also starts them after the daemon or the machine restarts.
  restart: unless-stopped

services:
  seed:
    <<: *container
    environment:
      <<: *peer-environment
      # To replace the seed, set SEED_JOIN=peer:7400. With no data and nothing to join, it starts a new cluster.
      RANGEWAVE_JOIN: ${SEED_JOIN:-}
    ports:
      - 127.0.0.1:7400:7400
      - 127.0.0.1:7480:7480

  peer:
    <<: *container
    depends_on: [seed]
    deploy:
      # scale.sh keeps this in .env.
      replicas: ${PEER_COUNT:-4}
    environment:
      <<: *peer-environment
      # `peer` names all of them, so they find each other on new addresses even while the seed is down.
      RANGEWAVE_JOIN: seed:7400,peer:7400

  load:
    <<: *container
    profiles: [load]
    restart: on-failure
    depends_on:
      seed:
        condition: service_healthy
    entrypoint: [node, /opt/rangewave/docker/hot-load.js]
    healthcheck:
      disable: true
    environment:
      <<: *secret
      RANGEWAVE_PEER: seed:7400,peer:7400

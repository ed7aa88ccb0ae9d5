#!/bin/sh
# Sets how many peers run beside the seed: ./scale.sh 8. See docs/docker.md.
#
# Compose removes the containers beyond its count at once, whatever they hold. So this removes them itself, one at a
# time and each after it has left, and PEER_COUNT in .env is never below the number of containers.
set -eu
cd "$(dirname "$0")"

fail() {
  echo "scale.sh: $2" >&2
  exit "$1"
}

# Sets `peers` to the containers' ids, stopped ones too, and `count` to their number.
list_peers() {
  peers=$(docker compose ps --all --quiet peer)
  count=$(($(echo "$peers" | wc -w)))
}

# Keeps the other lines of .env, which may hold the secret.
save_count() {
  umask 077
  touch .env
  awk '!/^ *(export +)?PEER_COUNT *=/' .env >.env.new
  echo "PEER_COUNT=$1" >>.env.new
  mv .env.new .env
}

remove() {
  docker stop "$1" >/dev/null
  docker rm --volumes "$1" >/dev/null
}

echo "$*" | grep -Eqx '0|[1-9][0-9]{0,3}' || fail 2 'give the number of peers beside the seed, such as: ./scale.sh 8'
[ -z "${PEER_COUNT+set}" ] || fail 2 'unset PEER_COUNT, which would override the count in .env'
wanted=$1

list_peers
[ "$count" -eq 0 ] || save_count "$count"

# A peer that has left only idles, and must not count.
for peer in $peers; do
  if docker exec "$peer" test -e /data/left 2>/dev/null; then remove "$peer"; fi
done

list_peers
while [ "$count" -gt "$wanted" ]; do
  save_count "$count"
  peer=$(echo "$peers" | tail -n 1)
  docker exec "$peer" rangewave leave ||
    fail 1 "container $peer has not left, so $count peers stay; mend the cause, then run this again"
  remove "$peer"
  list_peers
done

save_count "$wanted"
docker compose up --detach --no-recreate

#!/bin/bash
# Run a command beside a private Docker engine, which lives and dies in its own namespaces.
# The engine has no network, so it is given the base image that build-base-image.sh made.
set -euo pipefail
if [ "${1:-}" != --inside ]; then
  exec unshare --net --mount "$0" --inside "$@"
fi
shift
state="$(mktemp -d)"
export DOCKER_HOST="unix://$state/docker.sock" BASE_IMAGE=spark-bis-base DOCKER_BUILDKIT=0
export PATH="/usr/sbin:/usr/bin:$PATH"  # Debian's client goes with Debian's engine.
ip link set lo up
dockerd --host "$DOCKER_HOST" --data-root "$state/data" --exec-root "$state/run" \
  --pidfile "$state/pid" >"$state/log" 2>&1 &
engine=$!
stop() {
  kill "$engine" 2>/dev/null || true
  wait "$engine" || true
  grep -o " $state/[^ ]*" /proc/self/mounts | sort -r | xargs -r umount --lazy || true
  rm -rf "$state"
}
trap stop EXIT
for _ in $(seq 60); do
  docker info >/dev/null 2>&1 && break
  sleep 1
done
docker info >/dev/null || { tail -n 30 "$state/log"; exit 1; }
docker import build/base.tar "$BASE_IMAGE"
"$@"

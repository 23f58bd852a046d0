#!/bin/bash
# Build and start the cluster, run a command, and remove the cluster whatever happens.
# The command finds the Compose command line in $COMPOSE.
set -euo pipefail
if docker compose version >/dev/null 2>&1; then
  COMPOSE="docker compose"
elif command -v docker-compose >/dev/null; then
  COMPOSE=docker-compose
else
  echo "spark-bis: there is no Docker Compose; install Docker with Compose v1 or v2" >&2
  exit 1
fi
COMPOSE_FILE="$(cd "$(dirname "$0")" && pwd)/compose.yml"
export COMPOSE COMPOSE_FILE COMPOSE_PROJECT_NAME="spark-bis-$$"

trap '$COMPOSE down --volumes --remove-orphans --timeout 1' EXIT
trap 'exit 130' INT TERM
$COMPOSE build master
$COMPOSE up -d
"$@"

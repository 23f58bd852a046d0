#!/bin/bash
# Fetch what the cluster's image is built from, because its engine can pull nothing.
set -euo pipefail
pip="${VENV:-.venv}/bin/pip"
mkdir -p build
if [ ! -f build/base.tar ]; then
  # shellcheck disable=SC2016
  mirror="$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' 'Origin: Debian' | head -n 1)"
  eval "$(apt-config shell http_proxy Acquire::http::Proxy)"
  root="$(mktemp -d)"
  trap 'rm -rf --one-file-system "$root"' EXIT
  chmod 755 "$root"
  http_proxy="${http_proxy:-}" unshare --mount debootstrap --variant=minbase \
    --include=openjdk-17-jre-headless,python3-venv,procps bookworm "$root" "$mirror" >/dev/null
  tar -C "$root" --exclude ./var/cache/apt -cf build/base.tar.tmp .
  mv build/base.tar.tmp build/base.tar
fi
# PySpark comes as source; its wheel suits any Python. The rest must suit the image's Python.
"$pip" wheel -q --no-deps -w docker/wheels "$("$pip" freeze | grep '^pyspark==')"
"$pip" download -q -d docker/wheels --find-links docker/wheels --only-binary :all: \
  --python-version 3.11 -r docker/requirements.txt

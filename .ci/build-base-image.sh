#!/bin/bash
# Make the base of the cluster's image with debootstrap, because its engine can pull nothing.
set -euo pipefail
[ ! -f build/base.tar ] || exit 0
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

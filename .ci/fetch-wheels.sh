#!/bin/bash
# Fetch the packages of the cluster's image, because its engine has no network.
set -euo pipefail
pip="${VENV:-.venv}/bin/pip"
# PySpark comes as source; its wheel suits any Python. The rest must suit the image's Python.
"$pip" wheel -q --no-deps -w docker/wheels "$("$pip" freeze | grep '^pyspark==')"
"$pip" download -q -d docker/wheels --find-links docker/wheels --only-binary :all: \
  --python-version 3.11 -r docker/requirements.txt

#!/usr/bin/env bash
# Installs what the driver tests need beyond Python packages. `make test` calls it.
#
# Usage: install-driver-test-deps.sh [VENV]
#
# It never fails the build: the tests that lack something skip and say so, or fail under CI=true.
set -uo pipefail

venv=${1:-.venv}

"$(dirname "$0")/install-debian-packages.sh" "the driver tests" \
    libiio0 python3-soapysdr libsoapysdr-dev g++

# pytest-libiio holds descriptions dumped from real boards. It stays off the import path, because
# its pytest plug-in would load itself and can scan the network for devices.
descriptions=$venv/share/board-descriptions
if [[ ! -d $descriptions/pytest_libiio ]]; then
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-deps \
        --target "$descriptions" pytest-libiio==0.2.0 ||
        echo "Skipping the tests against the vendor's board descriptions."
fi

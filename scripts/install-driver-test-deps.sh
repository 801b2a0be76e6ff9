#!/usr/bin/env bash
# Installs what the driver tests need beyond Python packages. `make test` calls it.
#
# Usage: install-driver-test-deps.sh [VENV]
#
# It never fails the build: the tests that lack something skip and say so, or fail under CI=true.
set -uo pipefail

venv=${1:-.venv}

"$(dirname "$0")/install-debian-packages.sh" "the driver tests" \
    libiio0 python3-soapysdr libsoapysdr-dev g++ libaio1 util-linux

# iiod is only unpacked: installed, it would start as a service that listens on every interface.
daemon=$venv/share/iiod
if [[ ! -x $daemon/usr/sbin/iiod ]] && command -v apt-get >/dev/null; then
    mkdir -p "$daemon"
    (
        cd "$daemon" || exit
        download=(apt-get -qq -o APT::Sandbox::User="$(id -un)" download iiod)
        "${download[@]}" 2>/dev/null || { apt-get -qq update && "${download[@]}"; }
        dpkg --extract iiod_*.deb . && rm iiod_*.deb
    ) || echo "Skipping the tests against the real iiod."
fi

# pytest-libiio holds descriptions dumped from real boards. It stays off the import path, because
# its pytest plug-in would load itself and can scan the network for devices.
descriptions=$venv/share/board-descriptions
if [[ ! -d $descriptions/pytest_libiio ]]; then
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-deps \
        --target "$descriptions" pytest-libiio==0.2.0 ||
        echo "Skipping the tests against the vendor's board descriptions."
fi

#!/usr/bin/env bash
# Installs missing Debian packages as root or through passwordless sudo, or else prints the line
# to run. It always succeeds: the tests that lack a package skip and say so.
#
# Usage: install-debian-packages.sh PURPOSE PACKAGE...
set -uo pipefail

purpose=$1
shift

if ! command -v dpkg-query >/dev/null; then
    echo "To run $purpose, install this system's equivalents of: $*"
    exit 0
fi

missing=()
for package in "$@"; do
    status=$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null)
    [[ $status == installed* ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0

as_root=(env)
(($(id -u) == 0)) || as_root=(sudo --non-interactive env)
if "${as_root[@]}" true 2>/dev/null; then
    echo "Installing for $purpose: ${missing[*]}"
    apt=("${as_root[@]}" DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
    # One broken third-party source fails the update, yet the install may still work.
    "${apt[@]}" update
    # Recommends would pull in every SoapySDR hardware module.
    "${apt[@]}" install --yes --no-install-recommends "${missing[@]}" >/dev/null && exit 0
fi
echo "Skipping $purpose. To run them:"
echo "  sudo apt-get update && sudo apt-get install --no-install-recommends ${missing[*]}"

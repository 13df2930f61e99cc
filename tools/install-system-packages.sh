#!/usr/bin/env bash
# Install the Debian packages that the tests or the benchmarks use, where that is allowed.
# Elsewhere it only names them: the tests that need one then skip, and the benchmarks leave that peer out.
set -euo pipefail

case "${1:-}" in
  test) wanted="openmpi-bin libscalapack-openmpi2.2 libopenblas0-pthread slurmctld slurmd slurm-client munge chromium
    libscalapack-mpich2.2 gridengine-master gridengine-exec gridengine-client" ;;
  bench) wanted="g++ libceres-dev libgsl-dev libopenblas0-pthread" ;;
  arm) wanted="qemu-user-static" ;;
  *) echo "usage: $0 test|bench|arm" >&2; exit 2 ;;
esac

missing=()
for package in $wanted; do
  [ "$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

if [ "$(id -u)" -ne 0 ] || ! command -v apt-get >/dev/null; then
  echo "Not root, or no apt-get: going on without the Debian packages ${missing[*]}"
  exit 0
fi
echo "Installing ${missing[*]}"
export DEBIAN_FRONTEND=noninteractive
if [[ " ${missing[*]} " = *" gridengine-master "* ]]; then  # else it sets up and starts a cell of the machine's own
  echo "gridengine-common shared/gridengineconfig boolean false" | debconf-set-selections
fi
{ apt-get update -qq && apt-get install -qq --yes --no-install-recommends "${missing[@]}" >/dev/null; } ||
  echo "Could not install them; going on without."

#!/usr/bin/env bash
# Run the kernels' tests on an emulated aarch64, on Debian: tools/test-arm.sh [PYTEST ARGUMENTS]
# Debian's arm64 Python and the aarch64 wheels are unpacked into build/arm. The machine itself gets only QEMU.
set -euo pipefail
cd "$(dirname "$0")/.."
arm=$PWD/build/arm

unpack_python() {
  mkdir -p "$arm"/apt/{lists/partial,archives/partial} "$arm/root"
  : >"$arm/apt/status"  # nothing counts as installed, so every library comes along
  local apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User="$(id -un)"
    -o Dir::State="$arm/apt" -o Dir::State::status="$arm/apt/status" -o Dir::Cache="$arm/apt")
  "${apt[@]}" update
  "${apt[@]}" install --download-only --no-install-recommends --yes python3 libstdc++6
  for package in "$arm"/apt/archives/*.deb; do dpkg --extract "$package" "$arm/root"; done
  [ -e "$arm/root/lib" ] || ln -s usr/lib "$arm/root/lib"
  cat >"$arm/python" <<WRAPPER
#!/bin/sh
# With this script as its own name, Python starts its subprocesses through QEMU too.
export PYTHONHOME="$arm/root/usr" PYTHONPATH="$arm/wheels\${PYTHONPATH:+:\$PYTHONPATH}"
exec qemu-aarch64-static -L "$arm/root" -0 "$arm/python" "$arm/root/usr/bin/python3" "\$@"
WRAPPER
  chmod +x "$arm/python"
}

unpack_wheels() {
  local version
  version=$("$arm/python" -c 'import sys; print(*sys.version_info[:2], sep=".")')
  "${PYTHON:-python3}" -m pip install --quiet --target "$arm/wheels" --only-binary :all: --python-version "$version" \
    --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64 \
    numpy scipy llvmlite mpmath tqdm pytest
}

tools/install-system-packages.sh arm
[ -x "$arm/python" ] || unpack_python
[ -d "$arm/wheels" ] || unpack_wheels
"$arm/python" -c 'import platform; assert platform.machine() == "aarch64"'
[ $# -gt 0 ] || set -- tests/kernels
GADFIT_DIST_CACHE=$arm/cache exec "$arm/python" -m pytest -q -p no:cacheprovider "$@"

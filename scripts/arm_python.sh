#!/bin/sh
# Make FOLDER/python, a 64-bit ARM Python with qrecon's dependencies that runs under qemu-user.
# Usage, on Debian with qemu-user and uv installed: scripts/arm_python.sh FOLDER
# Nothing outside FOLDER changes.
set -eu
mkdir -p "${1:?give a folder}/apt/lists/partial" "$1/apt/archives/partial"
folder=$(cd "$1" && pwd)
cd "$(dirname "$0")/.."

: >"$folder/apt/status"
arm_apt() {
    apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User="$(id -un)" \
        -o Dir::State="$folder/apt" -o Dir::State::status="$folder/apt/status" -o Dir::Cache="$folder/apt" "$@"
}
arm_apt update
arm_apt install --yes --download-only --no-install-recommends python3 libstdc++6
for package in "$folder"/apt/archives/*.deb; do
    dpkg-deb --extract "$package" "$folder/root"
done

# LLVM reads the processor's features here, and qemu would show it the host's. These are a Neoverse N1's.
mkdir -p "$folder/root/proc"
printf 'Features\t: fp asimd aes pmull\nCPU implementer\t: 0x41\nCPU part\t: 0xd0c\n' >"$folder/root/proc/cpuinfo"

cat >"$folder/python" <<END
#!/bin/sh
export PYTHONPATH="$folder/packages:$PWD:$PWD/common:$PWD/alice:$PWD/bob"
exec qemu-aarch64 -cpu neoverse-n1 -L "$folder/root" "$folder/root/usr/bin/python3" "\$@"
END
chmod +x "$folder/python"

version=$("$folder/python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
uv export --quiet --frozen --no-dev --all-packages --no-emit-workspace --no-hashes |
    uv pip install --quiet --target "$folder/packages" --python-version "$version" \
        --python-platform aarch64-manylinux_2_28 --only-binary :all: --requirements -

#!/bin/sh
# Make a base image from Debian's packages, for a machine that reaches no image registry.
#
#   sudo docker/make-base.sh [TAG]      then      export SCRIPNET_BASE_IMAGE=TAG
#
# Needs root and debootstrap. The mirror is the one apt uses here; MIRROR overrides it.
set -eu
tag=${1:-scripnet-base}
suite=${SUITE:-bookworm}
listed() { apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1; }
mirror=${MIRROR:-$(listed)}
[ -n "$mirror" ] || { apt-get update -qq && mirror=$(listed); }
command -v debootstrap >/dev/null || { echo "install debootstrap first" >&2; exit 1; }
[ -n "$mirror" ] || { echo "apt lists no Debian mirror: set MIRROR to one" >&2; exit 1; }

root=$(mktemp -d)
# debootstrap mounts /proc inside, and an interrupted run may leave it there.
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"
debootstrap --variant=minbase --include=python3,python3-venv,mosquitto "$suite" "$root" "$mirror"
rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/* \
    "$root"/usr/share/doc "$root"/usr/share/man "$root"/usr/share/locale
tar -C "$root" -c . | docker import --change 'ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin' - "$tag"

#!/usr/bin/env bash
# Prints a folder on this cloud node's local SSD, for STUDY_NODE_DISK. A blank SSD is formatted and mounted first.
# Without one it prints /var/tmp, on the boot disk. Arguments stand in for the devices that AWS and GCP attach.
set -euo pipefail
shopt -s nullglob

devices=("$@")
if ((${#devices[@]} == 0)); then
    devices=(/dev/disk/by-id/nvme-Amazon_EC2_NVMe_Instance_Storage_* /dev/disk/by-id/google-local-nvme-ssd-*)
fi
as_root() { if ((EUID == 0)); then "$@"; else sudo -n "$@"; fi; }

for device in "${devices[@]}"; do
    folder="$(lsblk --noheadings --output MOUNTPOINT "$device" | awk '/^\// && !found++')"
    if [[ -z "$folder" ]]; then
        signatures="$(as_root wipefs --no-act --noheadings "$device")"
        if [[ -n "$signatures" ]]; then
            continue # it holds something, which is not ours to erase
        fi
        folder="${LOCAL_SSD_MOUNT:-/mnt/local-ssd}"
        as_root mkfs.ext4 -q "$device" >&2
        as_root mkdir -p "$folder"
        as_root mount "$device" "$folder"
    fi
    as_root install -d -m 1777 "$folder/scratch"
    echo "$folder/scratch"
    exit
done
echo /var/tmp

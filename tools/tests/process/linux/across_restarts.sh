#!/bin/bash
# Keeps verifying writes going on ext4 over both protocols, while the test kills the node, moves the LUNs
# about and restarts the node.

nvme_connect --hdr-digest --data-digest
iscsi_login 'node.conn[0].iscsi.HeaderDigest' CRC32C
disks=(nvme0n1 sda)

# job DISK [OPTION...]: writes and verifies, with the seed in /run/DISK.seed.
job() {
    fio --name job --filename "/mnt/$1/file" --size 8M --rw randwrite --bsrange 512-128k --direct 1 \
        --ioengine libaio --iodepth 8 --verify crc32c --verify_fatal 1 --verify_state_save 0 \
        --randseed "$(<"/run/$1.seed")" --eta never --output "/run/$1.fio" "${@:2}" || { cat "/run/$1.fio" && false; }
}

# Each pass has a new seed, so that a lost write cannot hide behind the pass before.
keep_writing() {
    for ((seed = 1; ; seed++)); do
        echo "$seed" >"/run/$1.seed"
        job "$1"
        [ ! -e /run/enough ] || return 0
    done
}

# Linux 6.1 counts a shared namespace's I/O on its paths, such as nvme0c0n1, and not on nvme0n1.
writes() {
    awk '{ sum += $5 } END { print sum }' /sys/block/"${1%n1}"*/stat
}

has_written() {
    [ "$(writes "$1")" -ge "$2" ]
}

await_writes() {
    for disk in "${disks[@]}"; do
        eventually has_written "$disk" $(($(writes "$disk") + 50))
    done
}

has_reconnected() {
    [ "$(dmesg | grep -c 'Successfully reconnected')" -ge "$1" ] &&
        [ "$(dmesg | grep -c 'detected conn error')" -ge "$1" ] &&
        [ "$(cat /sys/class/iscsi_session/*/state)" = LOGGED_IN ]
}

writers=()
for disk in "${disks[@]}"; do
    mkfs.ext4 -q -b 4096 "/dev/$disk"
    mkdir -p "/mnt/$disk"
    mount -o errors=panic "/dev/$disk" "/mnt/$disk"
    cp -r /usr/share/common-licenses "/mnt/$disk/"
    keep_writing "$disk" &
    writers+=($!)
done

for restart in 1 2; do
    await_writes
    echo "both are writing"
    until has_reconnected "$restart"; do sleep 1; done
done
await_writes
touch /run/enough
for writer in "${writers[@]}"; do
    wait "$writer"
done

for disk in "${disks[@]}"; do
    umount "/mnt/$disk"
    e2fsck -fn "/dev/$disk"
    mount "/dev/$disk" "/mnt/$disk"
    diff -r /usr/share/common-licenses "/mnt/$disk/common-licenses"
    job "$disk" --verify_only
    fstrim "/mnt/$disk"
done
if dmesg | grep -E 'I/O error|EXT4-fs error'; then
    exit 1
fi

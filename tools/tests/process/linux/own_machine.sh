#!/bin/bash
# Runs nodes inside the guest, where there are block devices and initiators on the same machine.

cd /run || exit

# serve [ARGUMENT...]: starts a node, and waits until it has printed everything.
serve() {
    : >printed
    "$SPILLWAY" serve "$@" >printed &
    node=$!
    eventually grep -q ' status ' printed
}

refused() {
    if "$SPILLWAY" serve --config node.yaml 2>refusal; then
        return 1
    fi
    grep "/dev/loop0.*$1" refusal
}

modprobe loop
truncate --size 256M disk
losetup /dev/loop0 disk
echo 'aggregates: [{ name: a, devices: [path: /dev/loop0], volumes: [v0] }]' >node.yaml
mkfs.ext4 -q /dev/loop0
mount /dev/loop0 /mnt
refused 'in use'
umount /mnt
refused --force
e2fsck -fn /dev/loop0
serve --config node.yaml --force
"$SPILLWAY" lun create db --size 1G --config node.yaml
kill "$node"
wait "$node"
"$SPILLWAY" check --config node.yaml

# The demo's commands, exactly as printed, make two disks of one LUN.
serve --state-dir demo
iscsi_start
bash -e <(tail -n +2 printed)
eventually test -b /dev/nvme0n1 -a -b /dev/sda
head --bytes 1M /dev/urandom >data
dd if=data of=/dev/sda bs=1M oflag=direct
dd if=/dev/nvme0n1 bs=1M count=1 iflag=direct | cmp - data

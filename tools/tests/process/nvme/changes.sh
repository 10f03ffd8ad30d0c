#!/bin/bash
# Resets, a crash and changes to the LUNs, while fio writes and verifies on xfs.
cd /run || exit
nvme_connect --disable-sqflow --nr-io-queues 2
modprobe xfs
mkfs.xfs -q /dev/nvme0n1
mkdir mount
mount /dev/nvme0n1 mount
(
    until [ -e enough ]; do
        fio --name=load --filename=mount/load --size=12M --rw=randwrite --bssplit=4k/70:36k/20:512k/10 --direct=1 \
            --ioengine=libaio --iodepth=16 --verify=crc32c --verify_fatal=1 --randrepeat=0 --loops=2 \
            --eta=never --output=fio.log
    done
) &
load=$!

is_writing() {
    local writes
    read -r _ writes </sys/block/nvme0c0n1/inflight
    [ "$writes" -gt 0 ]
}
for _ in 1 2; do
    eventually is_writing
    id=$(</sys/class/nvme/nvme0/cntlid)
    nvme reset /dev/nvme0
    eventually is_new_controller nvme0 "$id"
done
eventually is_writing
node_restarts
id=$(</sys/class/nvme/nvme0/cntlid)

# A host that no LUN admits yet keeps a discovery controller, and is told when one does.
newcomer=(-t tcp -a "$TARGET" -s 4420 -q nqn.2026-12.local.spillway:newcomer)
busybox uevent env >events &
says nvme discover "${newcomer[@]}" --persistent -- "Number of Records 0"
echo "add a LUN"
eventually test -b /dev/nvme0n2
dd if=/dev/nvme0n2 bs=1M count=1 iflag=direct status=none | cmp -n 1M - /dev/zero
eventually grep -q NVME_AEN=0x70f002 events
says nvme discover "${newcomer[@]}" -- "subnqn: +$NQN"

echo "grow the first LUN"
eventually holds /sys/block/nvme0n1/size $((512 * 2048))
xfs_growfs mount >/dev/null
echo "delete the new LUN"
eventually test ! -e /dev/nvme0n2
holds /sys/class/nvme/nvme0/cntlid "$id"

touch enough
wait $load || { cat fio.log && exit 1; }
rm mount/load
sync
eventually says fstrim -v mount -- "MiB .*trimmed"
umount mount
xfs_repair -n /dev/nvme0n1 >repair.log 2>&1 || { cat repair.log && exit 1; }
nvme disconnect-all

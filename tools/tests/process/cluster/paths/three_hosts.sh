#!/bin/bash
# Three ways of using a cluster at once, each under fio with verify: namespace 1 by native NVMe multipath,
# LUN 2 by dm-multipath, and ext4 on the striped LUN 3 by `host attach`. LUNs 1 and 2 start on node a.
# Each line that starts with "now" asks the test for something. A, B and C are the nodes' addresses.

# says TEXT COMMAND...: whether the command's output has TEXT, whatever its exit status.
says() {
    local said
    said=$("${@:2}" 2>&1) || true
    [[ $said == *"$1"* ]] || { echo "${*:2} did not say '$1': $said" >/run/unsaid && false; }
}
trap '[ $? = 0 ] || { cat /run/unsaid /run/spillway-host/*.log /run/multipathd.log; dmsetup status; }' EXIT

# disk ADDRESS LUN: the name of that path.
disk() {
    local connection session
    connection=$(grep -lx "$1" /sys/class/iscsi_connection/*/persistent_address)
    session=${connection##*/connection}
    ls "/sys/class/iscsi_session/session${session%%:*}"/device/target*/*:"$2"/block
}
# namespace ADDRESS: the folder of that path to namespace 1.
namespace() { echo "$(dirname "$(grep -l "^traddr=$1," /sys/class/nvme/*/address)")"/nvme*n1; }
# count FIELD FOLDER...: the sum of a field of their statistics. 5 is writes, 12 discards and 16 flushes.
count() {
    local folder fields sum=0
    for folder in "${@:2}"; do
        read -ra fields <"$folder/stat" && sum=$((sum + fields[$1 - 1]))
    done
    echo $sum
}
exceeds() { [ "$(count "${@:2}")" -gt "$1" ]; }
await_writes() { eventually exceeds $(($(count 5 "$@") + 20)) 5 "$@"; }

# best ADDRESS: waits until both kinds of multipath have found that node optimized, and write through it.
best() {
    local path
    path=$(disk "$1" 2)
    eventually grep -qx optimized "$(namespace "$1")/ana_state"
    eventually says "$path 50" multipathd show paths raw format "%d %p"
    await_writes "$(namespace "$1")"
    await_writes "/sys/block/$path"
}

# Whether under 1% of the next 100 or more requests to the attached device are forwarded.
is_direct() {
    local before after
    totals() { "$SPILLWAY" host status | awk '$1 ~ /sd/ { all += $4; far += $5 } END { print all, far }'; }
    read -ra before < <(totals)
    eventually exceeds $(($(count 5 "${striped[@]}") + 100)) 5 "${striped[@]}"
    read -ra after < <(totals)
    echo "of $((after[0] - before[0])) requests, $((after[1] - before[1])) were forwarded"
    ((100 * (after[1] - before[1]) < after[0] - before[0]))
}
becomes_direct() { is_direct || is_direct || is_direct || is_direct; }

modprobe -a nvme-tcp dm-multipath dm-queue-length dm-service-time dm-switch scsi_dh_alua
nvme connect-all -t tcp -a "$A" -s 4420 -q "$HOST_NQN" --nr-io-queues 1 --keep-alive-tmo 30
iscsi_start
iscsiadm -m discovery -t sendtargets -p "$A"
iscsiadm -m node -T "$IQN" -o update -n node.session.timeo.replacement_timeout -v 4
iscsiadm -m node -T "$IQN" --login
for node in "$A" "$B" "$C"; do
    eventually disk "$node" 3
    striped+=("/sys/block/$(disk "$node" 3)")
done
devices=("${striped[@]/sys\/block/dev}")
native=$(eventually compgen -G "/dev/nvme[0-9]n1")

# multipathd knows only the disks that udev has seen, and udev starts late, so that is LUN 2 alone.
/lib/systemd/systemd-udevd --daemon
udevadm trigger --settle --action add /sys/block/{"$(disk "$A" 2)","$(disk "$B" 2)","$(disk "$C" 2)"}
cat >/etc/multipath.conf <<CONF
defaults {
    polling_interval 1
    max_polling_interval 1
    find_multipaths no
}
blacklist {
    devnode "^(nvme.*|$(IFS='|' && echo "${devices[*]##*/}"))\$"
}
devices {
    device {
        vendor "Spillway"
        product "Thin LUN"
        path_grouping_policy group_by_prio
        prio alua
        failback immediate
        no_path_retry queue
    }
}
CONF
multipathd -d >/run/multipathd.log 2>&1 &

modprobe scsi_debug dev_size_mb=8
foreign=$(eventually ls /sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block)
attach() { "$SPILLWAY" host attach --name wide --refresh 2s "$@"; }
says 'vendor "Linux"' attach "/dev/$foreign"
says "are different LUNs" attach "${devices[0]}" "/dev/$(disk "$B" 2)"
says "not a whole SCSI disk" attach "$native"
says "nothing is attached" "$SPILLWAY" host status
says "first lba 2048, last lba 4095" sg_referrals --lba 3000 --one-segment "${devices[0]}"
[ "$(sg_referrals --one-segment "${devices[0]}" | grep -c 'non optimized')" = 2 ]

attach "${devices[@]:0:2}"
mkfs.ext4 -q -b 4096 -E nodiscard /dev/mapper/wide
mount -o errors=panic /dev/mapper/wide /mnt
cp -r /usr/share/common-licenses /mnt/
attach "${devices[@]}"
says "is in use" "$SPILLWAY" host detach wide
eventually says "dm-" multipathd show maps raw format "%d"
mapped=/dev/$(multipathd show maps raw format "%d" | head -1)

# Each pass has a new seed, so that a lost write cannot hide behind the pass before. The rate leaves the
# emulated processor time for the rest of this script.
verify() {
    fio --size 4M --rw randwrite --bs 8k --direct 1 --ioengine libaio --iodepth 8 --verify crc32c \
        --verify_fatal 1 --verify_state_save 0 --randseed "$(</run/seed)" --eta never --output /run/fio --thread "$@" \
        --name nvme --filename "$native" --name scsi --filename "$mapped" --name file --filename /mnt/file ||
        { cat /run/fio && false; }
}
for ((seed = 1; ; seed++)); do
    echo $seed >/run/seed
    verify --rate_iops 100,40
    [ ! -e /run/enough ] || break
done &
writer=$!

best "$A"
grep -qx non-optimized "$(namespace "$B")/ana_state"
becomes_direct

echo "now move the striped LUN's share of b to c, and relocate a's aggregate to b"
best "$B"
grep -qx non-optimized "$(namespace "$A")/ana_state"
becomes_direct

echo "now kill b"
eventually says failed "$SPILLWAY" host status
await_writes "$(namespace "$A")" "$(namespace "$C")"
await_writes "/sys/block/$(disk "$A" 2)" "/sys/block/$(disk "$C" 2)"
becomes_direct

echo "now start b"
has_all_paths() { [ "$("$SPILLWAY" host status | grep -c active)" = 3 ]; }
eventually has_all_paths

# The kernel alone carries on.
helper=$(grep -lz "^keep$" /proc/[0-9]*/cmdline 2>/dev/null || true)
kill -9 "${helper//[^0-9]/}"
eventually says "helper is not running" "$SPILLWAY" host status
echo "now kill c"
eventually says failed "$SPILLWAY" host status
await_writes "${striped[@]}"
touch /run/enough
wait $writer

# Linux counts a flush on the multipath leg, and not on the path that it then takes.
leg=$(dirname "$(grep -lx wide-any /sys/block/dm-*/dm/name)")/..
flushes=$(count 16 "$leg")
dd if=/dev/zero of=/mnt/flushed bs=4k count=1 conv=fsync status=none
exceeds "$flushes" 16 "$leg"
fstrim /mnt
exceeds 0 12 "${striped[@]}"
umount /mnt
e2fsck -fn /dev/mapper/wide
mount /dev/mapper/wide /mnt
diff -r /usr/share/common-licenses /mnt/common-licenses
verify --verify_only
umount /mnt
"$SPILLWAY" host status
"$SPILLWAY" host detach wide
[[ $(dmsetup ls) != *wide* ]]

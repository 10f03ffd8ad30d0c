#!/bin/bash
# sg3_utils against LUN 1, over a session with both digests and mutual CHAP.

# says TEXT COMMAND...: whether the command's output has TEXT, whatever its exit status.
says() {
    local said
    said=$("${@:2}" 2>&1) || true
    [[ $said == *"$1"* ]] || { echo "${*:2} did not say '$1': $said" >&2 && false; }
}
# holds LBA FILE: whether the LUN holds the file's bytes there.
holds() { dd if=$disk iflag=direct,skip_bytes skip=$(($1 * 512)) bs="$(stat -c %s "$2")" count=1 status=none | cmp - "$2"; }
# provisioning LBA: 0 if it is mapped, 1 if not.
provisioning() { sg_get_lba_status -bb --lba="$1" $disk; }

iscsi_start
set_key() { iscsiadm -m node -T "$IQN" -o update -n "node.$1" -v "$2"; }
iscsiadm -m node -T "$IQN" -p "$TARGET:3260,1" -o new
set_key 'conn[0].iscsi.HeaderDigest' CRC32C
set_key 'conn[0].iscsi.DataDigest' CRC32C
set_key session.auth.authmethod CHAP
set_key session.auth.chap_algs SHA256,MD5
set_key session.auth.username me
set_key session.auth.password "$SECRET"
set_key session.auth.username_in us
set_key session.auth.password_in "$TARGET_SECRET"
iscsiadm -m node -T "$IQN" --login
disk=/dev/sda
eventually test -b $disk
cd /run || exit
[ "$(cat /sys/class/iscsi_connection/*/header_digest)" = 1 ]
[ "$(cat /sys/block/sda/queue/{physical_block_size,discard_granularity,fua,rotational} | xargs)" = "4096 4096 1 0" ]

# From here on one boot reports every failure.
set +e
trap 'echo "failed at line $LINENO: $BASH_COMMAND" | tee -a /run/failures >&2' ERR

says Spillway sg_inq $disk
says "Maximum transfer length: 2048" sg_vpd --page=bl $disk
says "lbpme=1, lbprz=1" sg_readcap --16 $disk
says "Write atomic(16)" sg_opcodes $disk
says "Logical unit reset" sg_opcodes --tmf $disk
says "Caching" sg_modes --all $disk
says "Good" sg_raw -r 4 $disk 37 0 18 0 0 0 0 0 4 0
says "Good" sg_raw $disk 34 0 0 0 0 0 0 0 8 0

head -c 512 /dev/urandom >a
head -c 512 /dev/urandom >b
head -c 512 /dev/zero >zero
tr '\0' '\377' <zero >ones
cat a b >ab
for size in 6 10 12 16; do
    sg_dd blk_sgio=1 cdbsz=$size bs=512 if=ab of=$disk seek=$((size * 8))
    sg_dd blk_sgio=1 cdbsz=$size bs=512 if=$disk of=back skip=$((size * 8)) count=2
    cmp ab back
done
sg_write_verify --lba=0 --num=1 --in=a $disk
holds 0 a
sg_verify --lba=0 --count=1 --ndo=512 --in=a $disk
says iscompare sg_verify -v --lba=0 --count=1 --ndo=512 --in=b $disk
sg_compare_and_write --lba=0 --in=ab $disk
says "iscompare at byte offset" sg_compare_and_write --lba=0 --in=ab $disk
holds 0 b
sg_write_x --or --16 --lba=0 --num=1 --in=ones $disk
holds 0 ones
sg_write_x --atomic=0 --16 --lba=256 --num=2 --in=ab $disk
holds 256 ab
sg_write_same --16 --lba=4096 --num=4096 --in=a $disk
holds 8191 a
mkdir /dev/block && ln -s $disk /dev/block/8:0 # as udev would
sg_xcopy if=$disk of=$disk bs=512 skip=256 seek=1001 count=2 list_id=7
holds 1001 ab
says "completed without errors" sg_copy_results --status --list_id=7 $disk
sg_unmap --force --lba=4096 --num=2048 $disk
holds 4096 zero
[ "$(provisioning 6143) $(provisioning 6144)" = "1 0" ]
sg_sync $disk
sg_reset --device $disk

echo "grow it"
eventually says "apacity data has changed" sg_turs -v $disk 2>/dev/null
echo 1 >/sys/block/sda/device/rescan
[ "$(blockdev --getsize64 $disk)" = $((512 << 20)) ]
echo "add one"
eventually says "eported luns data has changed" sg_turs -v $disk 2>/dev/null
iscsiadm -m session --rescan
eventually test -b /dev/sdb
[ "$(blockdev --getss --getro /dev/sdb | xargs)" = "4096 1" ]

modprobe -a xfs ext4
for system in xfs ext4; do
    wipefs --all --quiet $disk
    mkfs.$system -q $disk
    mount $disk /mnt
    dd if=/dev/urandom of=/mnt/file bs=1M count=4 conv=fsync status=none
    lba=$((8 * $(filefrag -v /mnt/file | awk '$1 == "0:" { print $4 + 0 }')))
    [ "$(provisioning $lba)" = 0 ]
    rm /mnt/file
    mount -o remount,ro /mnt
    mount -o remount,rw /mnt
    fstrim /mnt
    [ "$(provisioning $lba)" = 1 ]
    umount /mnt
done

# A reservation keeps out NVMe, survives a crash, and can be preempted from there.
persist() { sg_persist --no-inquiry "$@" $disk; }
nvme_write() { nvme write /dev/nvme0n1 --start-block=0 --block-count=0 --data-size=512 --data=b; }
nvme_connect
persist --out --register --param-sark=abc --param-aptpl
persist --out --reserve --param-rk=abc --prout-type=1
says "Reservation Conflict" nvme_write
echo "crash now"
eventually says "Power on" sg_turs -v $disk 2>/dev/null
says "Write Exclusive" persist --read-reservation
says "$HOST_IQN" persist --read-full-status
eventually says "Reservation Conflict" nvme_write
sg_write_verify --lba=0 --num=1 --in=a $disk
nvme resv-register /dev/nvme0n1 --nrkey=5
nvme resv-acquire /dev/nvme0n1 --crkey=5 --prkey=0xabc --rtype=1 --racqa=2
says "egistrations preempted" sg_turs -v $disk
says "Reservation Conflict" sg_raw -s 512 -i ones $disk 2a 0 0 0 0 0 0 0 1 0
holds 0 a
nvme_write
holds 0 b
iscsiadm -m node -T "$IQN" --logout
[ ! -e /run/failures ]

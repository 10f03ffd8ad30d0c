#!/bin/bash
# LUN 1 and its clone, LUN 2, start alike. LUN 1 is overwritten, and restored while both protocols have it.
cd /run || exit
nvme_connect
iscsi_login
eventually test -b /dev/nvme0n2 -a -b /dev/sdb
parent=$(echo /sys/class/scsi_disk/*:1/device/block/*)
parent=${parent##*/}

# One line for each kind of identifier, with that of both LUNs.
identities() {
    paste /sys/block/nvme0n[12]/uuid
    paste /sys/block/nvme0n[12]/nguid
    paste /sys/block/sd[ab]/device/wwid
    paste <(sg_vpd --page=sn /dev/sda | tail -1) <(sg_vpd --page=sn /dev/sdb | tail -1)
}
starts_with() {
    dd if="/dev/$1" bs=1M count=1 iflag=direct status=none | cmp -s - "$2"
}
kernel_says() {
    dmesg | grep "$1"
}

identities | tee before
test "$(awk -F '\t' '$1 && $2 && $1 != $2' before | wc -l)" = 4
dd if=/dev/nvme0n2 of=old bs=1M count=1 iflag=direct status=none
starts_with "$parent" old
head -c 1M /dev/urandom >new
dd if=new of=/dev/nvme0n1 bs=1M oflag=direct status=none
starts_with "$parent" new

# The devices stay open throughout, so they must be the same ones afterwards.
exec 3</dev/nvme0n1 4<"/dev/$parent"
controller=$(</sys/class/nvme/nvme0/cntlid)
dmesg --clear
echo "restore the LUN"
eventually starts_with nvme0n1 old
starts_with "$parent" old
# Linux says these on a Namespace Attribute Changed event, and on each of the two unit attentions.
eventually kernel_says 'nvme0: rescanning namespaces'
eventually kernel_says 'Power-on or device reset occurred'
eventually kernel_says 'LUN assignments on this target have changed'
dd if=new of="/dev/$parent" bs=1M oflag=direct status=none
for descriptor in 3 4; do
    head -c 1M <&$descriptor | cmp - new
done
starts_with nvme0n2 old
identities | cmp - before
test "$(</sys/class/nvme/nvme0/cntlid)" = "$controller"

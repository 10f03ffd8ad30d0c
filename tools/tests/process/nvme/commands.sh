#!/bin/bash
# Each command through nvme-cli, with its result checked. The guest sees LUN 1 of 64 MiB, LUN 2 with
# 4096-byte sectors and the read-only LUN 3; its rival and its iSCSI initiator see LUN 1 alone.
cd /run || exit
modprobe nvme-tcp
disk=/dev/nvme0n1
fabric=(-t tcp -a "$TARGET" -s 4420)

echo "discovery"
says nvme discover "${fabric[@]}" -q "$HOST_NQN" -g -G -- "subnqn: +$NQN" "traddr: +$TARGET" "treq: +not specified"
says nvme discover "${fabric[@]}" -q nqn.2026-12.local.spillway:stranger -- "Number of Records 0"
refused "." nvme connect "${fabric[@]}" -n "$NQN" -q nqn.2026-12.local.spillway:stranger
says dmesg -- "hostnqn .*stranger.* is not allowed|subsystem .* is not allowed, hostnqn: .*stranger"
nvme connect-all "${fabric[@]}" -q "$HOST_NQN"
says nvme disconnect -n "$NQN" -- "disconnected 1 controller"
nvme_connect -I 11111111-1111-4111-8111-111111111111 -g -G
eventually test -b /dev/nvme0n3

echo "identify and logs"
says nvme id-ctrl /dev/nvme0 -- "^mn +: Spillway" "^ver +: 0x10400" "^oncs +: 0x1bd" "^fuses +: 0x1" "^mdts +: 8"
says nvme id-ns $disk -- "^nsze +: 0x20000" "lbads:9 .*in use" "^nguid +: 0*[1-9a-f]"
says nvme ns-descs $disk -- "^uuid" "^nguid"
says nvme list-ns /dev/nvme0 -- "0\]:0x1" "2\]:0x3"
says nvme ana-log /dev/nvme0 -- "nnsids.*3" "state.*optimized"
says nvme fw-log /dev/nvme0 -- "^afi +: 0x1"
says nvme effects-log /dev/nvme0 --csi=0 -- "Keep Alive" "Reservation Acquire"
holds /sys/block/nvme0n1/queue/minimum_io_size 4096
holds /sys/block/nvme0n1/queue/physical_block_size 4096
holds /sys/block/nvme0n2/queue/logical_block_size 4096
holds /sys/block/nvme0n3/ro 1
refused "Write Protected" nvme write-zeroes /dev/nvme0n3 -s 0 -c 0

echo "features and abort"
for feature in 1 2 4 6 7 0xa 0xb 0xf; do
    says nvme get-feature /dev/nvme0 -f $feature -- "Current value"
done
nvme set-feature $disk -f 5 -v 70
says nvme get-feature $disk -f 5 -- "value: ?0x0*46"
says nvme admin-passthru /dev/nvme0 -o 8 --cdw10=$((999 << 16 | 1)) -- "result: 0x00000001"

echo "data"
head -c 1M /dev/urandom >data
for device in $disk /dev/nvme0n2; do
    dd if=data of="$device" bs=1M oflag=direct status=none
    dd if="$device" bs=1M count=1 iflag=direct status=none | cmp - data
done
nvme flush $disk
nvme verify $disk -s 0 -c 2047
nvme compare $disk -s 0 -c 511 -z 256K -d data
refused "Compare Failure" nvme compare $disk -s 1 -c 7 -z 4096 -d data
refused "LBA Out of Range" nvme read $disk -s 131072 -c 0 -z 512 -d /dev/null
says nvme error-log /dev/nvme0 -e 1 -- "^lba.*0x20000" "LBA Out of Range"
nvme copy $disk --sdlba=4099 --slbs=0,1000 --blocks=999,1047
nvme write-zeroes $disk -s 4100 -c 2
nvme dsm $disk --ad --slbs=4200,5000 --blocks=100,9
cp data expected
for range in 1:3 101:100 901:9; do
    dd if=/dev/zero of=expected seek=${range%:*} count=${range#*:} conv=notrunc status=none
done
dd if=$disk bs=1M count=1 skip=$((4099 * 512)) iflag=direct,skip_bytes status=none | cmp - expected
# Two writes and a copy of 1 MiB each are 6.1 units of 512,000 bytes.
says nvme smart-log /dev/nvme0 -o json -- '"data_units_written": ?"?7\b' '"media_errors": ?"?0'

echo "reservations"
# nvme-cli 2.3 takes a second host on the same address for a duplicate, so this asks the kernel itself.
identity=hostnqn=nqn.2026-12.local.spillway:rival,hostid=22222222-2222-4222-8222-222222222222
echo "transport=tcp,traddr=$TARGET,trsvcid=4420,nqn=$NQN,$identity,reconnect_delay=1" >/dev/nvme-fabrics
eventually test -d /sys/class/nvme/nvme1/nvme0c1n1
rival=(/dev/nvme1 -n 1)
nvme resv-register "${rival[@]}" --nrkey=0xb --cptpl=3
nvme resv-acquire "${rival[@]}" --crkey=0xb --rtype=1
node_restarts
eventually holds /sys/class/nvme/nvme1/state live
says nvme resv-report "${rival[@]}" --eds -- "rtype +: 1" "ptpls +: 1" "rkey +: b" "hostid +: 22222222"
nvme write-zeroes "${rival[@]}" -s 0 -c 0
nvme disconnect -d nvme1
nvme read $disk -s 0 -c 0 -z 512 -d /dev/null
refused "Reservation Conflict" nvme write $disk -s 0 -c 0 -z 512 -d data
nvme resv-register $disk --nrkey=0xa
nvme resv-acquire $disk --crkey=0xa --prkey=0xb --rtype=2 --racqa=2
says nvme resv-report $disk --eds -- "rtype +: 2" "regctl +: 1" "rkey +: a"
nvme write $disk -s 0 -c 0 -z 512 -d data
iscsi_login
refused "Reservation Conflict" sg_raw --request=512 /dev/sda 28 0 0 0 0 0 0 0 1 0
says sg_persist --read-reservation /dev/sda -- "Key=0xa" "type: Exclusive Access"
nvme resv-release $disk --crkey=0xa --rrela=1
says nvme resv-report $disk --eds -- "rtype +: 0" "regctl +: 0"
eventually sg_turs /dev/sda
sg_persist --out --register --param-sark=0xc /dev/sda
sg_persist --out --reserve --param-rk=0xc --prout-type=1 /dev/sda
refused "Reservation Conflict" nvme write $disk -s 0 -c 0 -z 512 -d data
says nvme resv-report $disk --eds -- "rtype +: 1" "rkey +: c"
nvme disconnect -n "$NQN"

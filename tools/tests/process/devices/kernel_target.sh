#!/bin/bash
# Exports two namespaces through the kernel's NVMe/TCP target, and restarts its port when the test says so.

modprobe -a nvmet-tcp loop
mount -t configfs configfs /sys/kernel/config
subsystem=/sys/kernel/config/nvmet/subsystems/$NQN
port=/sys/kernel/config/nvmet/ports/1

mkdir "$subsystem" "$port"
echo 1 >"$subsystem/attr_allow_any_host"
for id in 1 2; do
    truncate --size 256M "/run/disk$id"
    mkdir "$subsystem/namespaces/$id"
    losetup --find --show --sector-size $((id == 1 ? 512 : 4096)) "/run/disk$id" >"$subsystem/namespaces/$id/device_path"
    echo 1 >"$subsystem/namespaces/$id/enable"
done
echo tcp >"$port/addr_trtype"
echo ipv4 >"$port/addr_adrfam"
echo 192.0.2.2 >"$port/addr_traddr"
echo 4420 >"$port/addr_trsvcid"
ln -s "$subsystem" "$port/subsystems/"

exec 3<>"/dev/tcp/$TARGET/$ORDERS_PORT"
echo listening
while read -r order <&3 && [ "$order" = restart ]; do
    rm "$port/subsystems/$NQN"
    ln -s "$subsystem" "$port/subsystems/"
    echo restarted >&3
done

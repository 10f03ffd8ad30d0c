#!/bin/bash
# Serves from three emulated controllers, one alone and two as a mirror, to the guest's own NVMe/TCP host.

cd /run || exit
trap 'cat log' EXIT
touch log

spillway() {
    "$SPILLWAY" --config node.yaml "$@"
}

serve() {
    : >printed
    "$SPILLWAY" --config node.yaml serve --verbose >printed 2>>log &
    node=$!
    eventually grep -q ^ready printed
}

stop_and_check() {
    kill "$node"
    wait "$node"
    spillway check
}

# refused PATTERN COMMAND...
refused() {
    if "${@:2}" 2>refusal; then
        return 1
    fi
    grep "$1" refusal || { cat refusal && false; }
}

# configure DEVICE DEVICE DEVICE
configure() {
    cat >node.yaml <<YAML
nvme_tcp: { name: $NQN }
aggregates:
  - { name: alone, devices: [$1], volumes: [v0, v1] }
  - { name: pair, layout: mirror, devices: [$2, $3], volumes: [v2] }
luns:
  - { name: one, id: 1, size: 8MiB, volume: v0 }
  - { name: two, id: 2, size: 8MiB, volume: v2 }
YAML
}

# disk NUMBER: the kernel's block device for a controller.
disk() {
    local folders=("/sys/bus/pci/devices/${address[$1]}"/nvme/*/nvme*n1)
    [ -b "/dev/${folders[0]##*/}" ] && echo "/dev/${folders[0]##*/}"
}

# lun ID: the kernel's block device for a LUN.
lun() {
    local folders=("$(dirname "$(grep -lx "$NQN" /sys/class/nvme-subsystem/*/subsysnqn)")"/nvme*n"$1")
    [ -b "/dev/${folders[0]##*/}" ] && echo "/dev/${folders[0]##*/}"
}

# Each pass puts new data in the next place of each LUN, and of the file that says what it should hold.
keep_writing() {
    local sizes=(4k 1M 7680 64k) id
    for ((pass = 0; ; pass++)); do
        for id in 1 2; do
            head --bytes $((pass % 4 == 1 ? 1 << 20 : 120 << 10)) /dev/urandom >data
            local place=(if=data "bs=${sizes[pass % 4]}" "seek=$((pass % 56 << 17))" status=none conv=notrunc)
            dd "${place[@]}" of="${luns[id]}" oflag=direct,seek_bytes
            dd "${place[@]}" of="expected$id" oflag=seek_bytes
        done
        echo >>passes
        [ ! -e enough ] || return 0
    done
}

has_passed() {
    [ "$(wc -l <passes)" -ge "$1" ]
}

await_writes() {
    eventually has_passed $(($(wc -l <passes) + 2))
}

verify() {
    for id in 1 2; do
        dd if="${luns[id]}" bs=1M iflag=direct status=none | cmp - "expected$id"
    done
    spillway status --json >status.json
    if grep -E 'degraded|fail(ed|ing)|rebuilding' status.json; then
        return 1
    fi
}

modprobe -a nvme nvme-tcp crc32c_generic
mapfile -t address < <(spillway device list | awk 'NR > 1 { print $1 }')
[ ${#address[@]} = 3 ]
for number in 0 1 2; do
    eventually disk "$number"
done
configure "pci: ${address[0]}" "pci: ${address[1]}" "pci: ${address[2]}"

echo "== refusals, at $SECONDS s"
refused "driver is nvme.*spillway device bind ${address[0]}" spillway serve
refused 'no NVMe controller.*spillway device list' spillway device bind 0000:00:00.0
mkfs.ext4 -q "$(disk 0)" 8M
mount "$(disk 0)" /mnt
refused 'in use by a mount' spillway device bind "${address[0]}"
umount /mnt
exec 3<"$(disk 0)"
refused 'in use by process' spillway device bind "${address[0]}"
exec 3<&-
# In QEMU's list of formats, 1 has metadata and 4 has sectors of 4096 bytes.
nvme format --force --lbaf 1 "$(disk 0)"
spillway device bind "${address[0]}"
refused 'has metadata.*nvme format' spillway serve
refused 'ulimit -l unlimited' prlimit --memlock=65536 setpriv --bounding-set -ipc_lock "$SPILLWAY" --config node.yaml serve
spillway device unbind "${address[0]}"
eventually disk 0
nvme format --force --lbaf 0 "$(disk 0)"
nvme format --force --lbaf 4 "$(disk 1)"
for number in 0 1 2; do
    spillway device bind "${address[number]}"
done
spillway device list

echo "== serving, at $SECONDS s"
serve
refused "in use by process $node" spillway device unbind "${address[0]}"
grep -v nvme_tcp node.yaml >other.yaml
refused "in use by process $node" "$SPILLWAY" serve --force --config other.yaml --state-dir other
nvme connect -t tcp -a 127.0.0.1 -s 4420 -n "$NQN" -q "$HOST_NQN" --reconnect-delay 1
eventually lun 2
luns=(none "$(lun 1)" "$(lun 2)")
truncate --size 8M expected1 expected2
touch passes
keep_writing &
writer=$!
await_writes
spillway lun move one --to v2
spillway lun move two --to v1
await_writes
# The pools reserve about 1 GiB, of which only what is used may be pinned.
[ "$(awk '/^VmLck/ { print $2 }' "/proc/$node/status")" -lt $((128 << 10)) ]

echo "== a controller loses its state, at $SECONDS s"
kill -STOP "$node"
echo 1 >"/sys/bus/pci/devices/${address[1]}/reset"
kill -CONT "$node"
await_writes
grep 'resetting the controller' log

echo "== kill -9, at $SECONDS s"
kill -KILL "$node"
serve
await_writes
touch enough
wait "$writer"
verify
stop_and_check
[ "$(grep -c 'has shut down' log)" = 3 ]

echo "== through the kernel, at $SECONDS s"
for number in 0 1 2; do
    spillway device unbind "${address[number]}"
    eventually disk "$number"
done
configure "path: $(disk 0)" "path: $(disk 1)" "path: $(disk 2)"
serve
verify
nvme disconnect -n "$NQN"
stop_and_check
echo "== done, at $SECONDS s"

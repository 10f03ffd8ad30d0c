#!/bin/bash
# Runs in the guest before each test's script, with TARGET, IQN and NQN set. Any failure ends the script.
set -Eeuo pipefail
trap 'echo "failed: $BASH_COMMAND" >&2' ERR

HOST_IQN=iqn.2026-12.local.spillway:guest
HOST_NQN=nqn.2026-12.local.spillway:guest

# eventually COMMAND...: repeats it until it succeeds, for a minute or more.
eventually() {
    for _ in {1..300}; do
        "$@" && return
        sleep 0.2
    done
    return 1
}

# nvme_connect [OPTION...]: namespace N becomes /dev/nvme0nN, counting those that the guest may see.
nvme_connect() {
    modprobe -a nvme-tcp crc32c_generic
    nvme connect -t tcp -a "$TARGET" -s 4420 -n "$NQN" -q "$HOST_NQN" --reconnect-delay 1 "$@"
    eventually test -b /dev/nvme0n1
}

# iscsi_start: does what a booted system would have done for open-iscsi.
iscsi_start() {
    modprobe -a iscsi_tcp sd_mod crc32c_generic
    mkdir -p /etc/iscsi /run/lock/iscsi
    echo "InitiatorName=$HOST_IQN" >/etc/iscsi/initiatorname.iscsi
    [ -s /run/iscsid.pid ] || iscsid
}

# iscsi_login [SETTING VALUE]...: the first LUN becomes /dev/sda.
iscsi_login() {
    iscsi_start
    iscsiadm -m discovery -t sendtargets -p "$TARGET"
    while [ $# -gt 0 ]; do
        iscsiadm -m node -T "$IQN" -o update -n "$1" -v "$2"
        shift 2
    done
    iscsiadm -m node -T "$IQN" --login
    eventually test -b /dev/sda
}

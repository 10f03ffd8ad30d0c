#!/bin/bash
# Checks that the NVMe scripts share.

# says COMMAND... -- PATTERN...: the command succeeds, and a line of its output matches each pattern.
says() {
    local command=() output pattern
    while [ "$1" != -- ]; do command+=("$1") && shift; done
    shift
    output=$("${command[@]}" 2>&1) || { echo "${command[*]} failed: $output" && return 1; }
    for pattern; do
        grep -Eq -- "$pattern" <<<"$output" || { echo "${command[*]} should say '$pattern': $output" && return 1; }
    done
}

# refused PATTERN COMMAND...: the command fails, and says why.
refused() {
    local pattern=$1 output
    shift
    output=$("$@" 2>&1) && { echo "$* should fail: $output" && return 1; }
    grep -Eq -- "$pattern" <<<"$output" || { echo "$* should say '$pattern': $output" && return 1; }
}

# holds FILE TEXT: for the attributes in /sys.
holds() {
    [ "$(<"$1")" = "$2" ]
}

# is_new_controller NAME OLD_ID: it has reconnected.
is_new_controller() {
    holds "/sys/class/nvme/$1/state" live && ! holds "/sys/class/nvme/$1/cntlid" "$2"
}

# node_restarts: asks the test to kill the node, and waits until nvme0 is back.
node_restarts() {
    local id
    id=$(</sys/class/nvme/nvme0/cntlid)
    echo "restart the node"
    eventually is_new_controller nvme0 "$id"
}

#!/bin/bash
# Turns the write cache off on both protocols, and write protection on, and sees that they stay so.
nvme_connect
iscsi_login

# mode PAGE BYTE: that byte of the page, in hexadecimal.
mode() { sg_modes --dbd --page="$1" --raw /dev/sda | od -An -tx1 -j $((8 + $2)) -N1 | xargs; }
# bits_are WCE SWP
bits_are() { sg_turs /dev/sda && [ "$((0x$(mode 8 2) >> 2 & 1)) $((0x$(mode 10 4) >> 3 & 1))" = "$1 $2" ]; }
all_stays() {
    says nvme get-feature /dev/nvme0 -f 6 -- "value: ?(0x)?0+$"
    eventually bits_are 0 1
    refused "software write protected" sg_raw -s 512 -i /dev/zero /dev/sda 2a 0 0 0 0 0 0 0 1 0
}

eventually bits_are 1 0
nvme set-feature /dev/nvme0 -f 6 -v 0
sg_wr_mode --page=8 --contents=0,0,0 --mask=0,0,4 /dev/sda
sg_wr_mode --page=0xa --contents=0,0,0,0,8 --mask=0,0,0,0,8,0 /dev/sda
all_stays
nvme reset /dev/nvme0
sg_reset --device /dev/sda
all_stays
for _ in crash recovery; do
    node_restarts
    all_stays
done

echo "reset the modes"
eventually bits_are 1 0
for _ in forgotten "turned on"; do
    nvme reset /dev/nvme0
    says nvme get-feature /dev/nvme0 -f 6 -- "value: ?(0x)?0*1$"
    nvme set-feature /dev/nvme0 -f 6 -v 0
    nvme set-feature /dev/nvme0 -f 6 -v 1
done

nvme disconnect -n "$NQN"
iscsiadm -m node -T "$IQN" --logout

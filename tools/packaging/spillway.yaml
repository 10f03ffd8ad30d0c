# The configuration of the spillway service. As installed, it serves a demo LUN to this machine alone.
#
# /usr/share/doc/spillway/docs/configuration.md describes every key, and service.md how to add devices.
# After a change, `systemctl reload spillway` applies luns, stripe_sets and rebalance; the rest needs a restart.
node: demo
state_dir: /var/lib/spillway

# To serve other machines, listen on an address that they reach, and give each LUN its `hosts`.
iscsi: { listen: ["127.0.0.1:3260"], name: "iqn.2026-12.local.spillway:demo" }
nvme_tcp: { listen: ["127.0.0.1:4420"], name: "nqn.2026-12.local.spillway:demo" }
metrics: { listen: "127.0.0.1:9420" }

aggregates:
  - { name: demo0, devices: [{ path: /var/lib/spillway/demo0.img, size: 4GiB }], volumes: [v0] }
  - { name: demo1, devices: [{ path: /var/lib/spillway/demo1.img, size: 4GiB }], volumes: [v1] }

luns:
  - { name: demo, id: 1, size: 1GiB, volume: v0 }

# What `spillway serve` runs when it is given no configuration. Paths start from the state folder.
node: demo
state_dir: .
iscsi: { listen: ["127.0.0.1:3260"], name: "iqn.2026-12.local.spillway:demo" }
nvme_tcp: { listen: ["127.0.0.1:4420"], name: "nqn.2026-12.local.spillway:demo" }
metrics: { listen: "127.0.0.1:9420" }
aggregates:
  - { name: demo0, devices: [{ path: demo0.img, size: 4GiB }], volumes: [v0] }
  - { name: demo1, devices: [{ path: demo1.img, size: 4GiB }], volumes: [v1] }
luns:
  - { name: demo, id: 1, size: 1GiB, volume: v0 }

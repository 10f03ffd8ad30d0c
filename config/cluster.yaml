# Node a of a cluster of three on one machine, as `make cluster` runs it.
# The other two differ in their name, their state folder and their address.
node: a
state_dir: a
iscsi: { listen: ["127.0.0.11:3260"], name: "iqn.2026-12.local.spillway:demo" }
nvme_tcp: { listen: ["127.0.0.11:4420"], name: "nqn.2026-12.local.spillway:demo" }
cluster:
  etcd: ["http://127.0.0.1:12379"]
  listen: "127.0.0.11:7420"
  secret_file: cluster.key

# Every node lists what it can reach, so any of them can take any aggregate over.
aggregates:
  - { name: ssd_a, owner: a, devices: [{ path: a.img, size: 4GiB }], volumes: [va] }
  - { name: ssd_b, owner: b, devices: [{ path: b.img, size: 4GiB }], volumes: [vb] }
  - { name: ssd_c, owner: c, devices: [{ path: c.img, size: 4GiB }], volumes: [vc] }
stripe_sets:
  - { name: wide, volumes: [va, vb, vc] }
luns:
  - { name: db, id: 1, size: 1GiB, volume: va }
  - { name: logs, id: 2, size: 4GiB, stripe_set: wide }

# One node with both front ends. docs/configuration.md describes every key.
node: a
state_dir: state # the catalog and the control socket; relative paths start from this file's folder
poll: adaptive
cache: 256MiB

iscsi:
  listen: ["127.0.0.1:3260"]
  name: "iqn.2026-12.local.spillway:a"
nvme_tcp:
  listen: ["127.0.0.1:4420"]
  name: "nqn.2026-12.local.spillway:a"
metrics:
  listen: "127.0.0.1:9420" # /metrics, and the status page

aggregates:
  - name: ssd0
    devices:
      - { path: ssd0.img, size: 4GiB } # a sparse file, created if missing
    volumes: [v0, v1] # equal shares
  - name: ssd1
    devices:
      - { path: ssd1.img, size: 4GiB, max_iops: 5000, max_bandwidth: 200MiB }
    volumes:
      - { name: v2, size: 1GiB } # the rest of the device is left for `spillway volume grow`

stripe_sets:
  - { name: wide, volumes: [v0, v1], width: 2MiB, algorithm: permuted }

luns:
  - { name: db, id: 1, size: 1GiB, volume: v0, pinned: true } # no hosts: loopback peers only
  - { name: logs, id: 2, size: 8GiB, stripe_set: wide, hosts: any }
  - name: web
    size: 2GiB
    sector_size: 4096
    max_iops: 2000
    max_bandwidth: 100MiB
    hosts: ["iqn.2026-12.com.example:web", "nqn.2026-12.com.example:web"]

rebalance: { enabled: true, window: 30s }

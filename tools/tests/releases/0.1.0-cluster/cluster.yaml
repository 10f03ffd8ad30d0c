aggregates:
  - { name: a, owner: a, devices: [{ path: $SHARED/a.img, size: 160MiB }], volumes: [v0, v1] }
  - { name: b, owner: b, layout: mirror, devices: [{ path: $SHARED/b.img, size: 96MiB }, { path: $SHARED/c.img, size: 96MiB }], volumes: [v2] }
stripe_sets: [{ name: wide, volumes: [v0, v1, v2] }]
luns:
  - { name: plain, id: 1, size: 1TiB, volume: v0, hosts: any, max_iops: 50000, pinned: true }
  - { name: striped, id: 2, size: 8MiB, stripe_set: wide, sector_size: 4096 }
  - { name: moving, id: 3, size: 8MiB, volume: v1 }

# Example alert rules for Prometheus. They take the scrape job to be named "spillway".
groups:
  - name: spillway
    rules:
      - alert: SpillwayDown
        expr: up{job="spillway"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer." }

      - alert: SpillwayVolumeNotOnline
        expr: spillway_volume_state{state="online"} == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "Volume {{ $labels.volume }} is not serving; `spillway status` shows why." }

      - alert: SpillwayAggregateOffline
        expr: spillway_aggregate_state{state="offline"} == 1
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "No node serves aggregate {{ $labels.aggregate }}; `spillway status` shows why." }

      - alert: SpillwayMirrorDegraded
        expr: spillway_aggregate_state{state="degraded"} == 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "Mirror {{ $labels.aggregate }} lacks a device; use `spillway aggregate replace`." }

      - alert: SpillwayDataDamaged
        expr: spillway_scrub_problems > 0
        labels: { severity: critical }
        annotations: { summary: "A scrub of {{ $labels.aggregate }} found what it cannot repair." }

      - alert: SpillwayDeviceErrors
        expr: increase(spillway_volume_device_errors_total[15m]) > 0
        labels: { severity: warning }
        annotations: { summary: "A device under volume {{ $labels.volume }} has failed commands." }

      - alert: SpillwayVolumeFilling
        expr: spillway_volume_used_bytes / spillway_volume_size_bytes > 0.85
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Volume {{ $labels.volume }} is {{ $value | humanizePercentage }} full." }

      - alert: SpillwayVolumeFull
        expr: spillway_volume_low_in_space == 1 or spillway_volume_used_bytes / spillway_volume_size_bytes > 0.98
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "Volume {{ $labels.volume }} is out of space; free some, or grow it." }

      - alert: SpillwayQueueLatencyHigh
        expr: histogram_quantile(0.9, rate(spillway_volume_queue_latency_seconds_bucket[5m])) > 0.025
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Volume {{ $labels.volume }} stays a bottleneck; see `spillway rebalance explain`." }

      - alert: SpillwayMoveStalled
        expr: spillway_moves_stalled > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "A move on {{ $labels.instance }} makes no progress; `spillway status` shows why." }

      - alert: SpillwayCatalogSuspended
        expr: spillway_catalog_suspended == 1
        labels: { severity: critical }
        annotations: { summary: "The catalog has gone back; `spillway status` on {{ $labels.instance }} gives the remedy." }

      - alert: SpillwayOrphans
        expr: spillway_orphans > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Volumes hold data that the catalog does not know; see `spillway orphan list`." }

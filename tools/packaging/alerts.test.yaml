# For `promtool test rules`: each alert fires for the object in trouble, and not for the sound one.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="spillway", instance="bad"}', values: 0x30 }
      - { series: 'up{job="spillway", instance="good"}', values: 1x30 }
      - { series: 'spillway_volume_state{volume="bad", state="online"}', values: 0x30 }
      - { series: 'spillway_volume_state{volume="good", state="online"}', values: 1x30 }
      - { series: 'spillway_aggregate_state{aggregate="bad", state="degraded"}', values: 1x30 }
      - { series: 'spillway_aggregate_state{aggregate="good", state="degraded"}', values: 0x30 }
      - { series: 'spillway_aggregate_state{aggregate="bad", state="offline"}', values: 1x30 }
      - { series: 'spillway_aggregate_state{aggregate="good", state="offline"}', values: 0x30 }
      - { series: 'spillway_scrub_problems{aggregate="bad"}', values: 2x30 }
      - { series: 'spillway_scrub_problems{aggregate="good"}', values: 0x30 }
      - { series: 'spillway_volume_device_errors_total{volume="bad"}', values: 0+1x30 }
      - { series: 'spillway_volume_device_errors_total{volume="good"}', values: 3x30 }
      - { series: 'spillway_volume_size_bytes{volume="bad"}', values: 100x30 }
      - { series: 'spillway_volume_used_bytes{volume="bad"}', values: 99x30 }
      - { series: 'spillway_volume_size_bytes{volume="good"}', values: 100x30 }
      - { series: 'spillway_volume_used_bytes{volume="good"}', values: 80x30 }
      - { series: 'spillway_volume_queue_latency_seconds_bucket{volume="bad", le="0.025"}', values: 0+10x30 }
      - { series: 'spillway_volume_queue_latency_seconds_bucket{volume="bad", le="0.05"}', values: 0+100x30 }
      - { series: 'spillway_volume_queue_latency_seconds_bucket{volume="bad", le="+Inf"}', values: 0+100x30 }
      - { series: 'spillway_volume_queue_latency_seconds_bucket{volume="good", le="0.025"}', values: 0+99x30 }
      - { series: 'spillway_volume_queue_latency_seconds_bucket{volume="good", le="+Inf"}', values: 0+100x30 }
      - { series: 'spillway_moves_stalled{instance="bad"}', values: 1x30 }
      - { series: 'spillway_moves_stalled{instance="good"}', values: 0x30 }
      - { series: 'spillway_catalog_suspended{instance="bad"}', values: 1x30 }
      - { series: 'spillway_catalog_suspended{instance="good"}', values: 0x30 }
      - { series: 'spillway_orphans{instance="bad"}', values: 1x30 }
      - { series: 'spillway_orphans{instance="good"}', values: 0x30 }
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: [{ labels: "{}", value: 12 }]
      - expr: ALERTS{volume="good"} or ALERTS{aggregate="good"} or ALERTS{instance="good"}
        eval_time: 25m
        exp_samples: []

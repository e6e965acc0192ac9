# promtool test rules alerts.test.yml
#
# In each test, only the series labelled "bad" may fire.
rule_files: [alerts.yml]

tests:
  - name: no worker, as soon as the last one is gone
    interval: 1m
    input_series:
      - {series: 'up{job="stream-agg", instance="a"}', values: 0x20}
      - {series: 'up{job="stream-agg", instance="b"}', values: 1x10 stale}
    promql_expr_test:
      - {expr: &firing 'count by (alertname, job) (ALERTS{alertstate="firing"})', eval_time: 10m}
      - expr: *firing
        eval_time: 14m
        exp_samples: [{labels: '{alertname="StreamAggNoWorker"}', value: 1}]

  - name: not ready, but not for a rebalance
    interval: 1m
    input_series:
      - &up {series: 'up{job="stream-agg", instance="a"}', values: 1x90}
      - {series: 'stream_agg_ready{job="bad", instance="a"}', values: 0x10}
      - {series: 'stream_agg_ready{job="good", instance="b"}', values: 1x8 0 0}
    alert_rule_test:
      - alertname: StreamAggNotReady
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: bad, instance: a, severity: critical}
            exp_annotations: {summary: a is not working. Its /readyz says what it waits for.}

  - name: input lost within the hour, also by a worker that has only just started
    interval: 1m
    input_series:
      - *up
      - {series: 'stream_agg_input_lost_total{job="bad", instance="a"}', values: 0x70 90x20}
      - {series: 'stream_agg_input_lost_total{job="bad", instance="b"}', values: _x70 90x20}
      - {series: 'stream_agg_input_lost_total{job="good", instance="c"}', values: 0x5 90x85}
      - {series: 'stream_agg_input_lost_total{job="good", instance="d"}', values: _x70 0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 80m
        exp_samples: [{labels: '{alertname="StreamAggInputLost", job="bad"}', value: 2}]

  - name: restarting, but not for one upgrade
    interval: 1m
    input_series:
      - *up
      - {series: 'process_start_time_seconds{job="stream-agg", instance="bad"}', values: 0+60x10}
      - {series: 'process_start_time_seconds{job="stream-agg", instance="good"}', values: 0x5 300x5}
    alert_rule_test:
      - alertname: StreamAggRestarting
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: stream-agg, instance: bad, severity: warning}
            exp_annotations: {summary: bad keeps restarting. Read the end of its last log.}

  - name: falling behind, but not while a backlog drains
    interval: 1m
    input_series:
      - *up
      - {series: 'stream_agg_lag_records{job="bad"}', values: 200000+1000x30}
      - {series: 'stream_agg_lag_records{job="draining"}', values: 9000000-100000x30}
      - {series: 'stream_agg_lag_records{job="small"}', values: 0+10x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="StreamAggFallingBehind", job="bad"}', value: 1}]

  - name: slow
    interval: 1m
    input_series:
      - *up
      - {series: 'stream_agg_latency_seconds_bucket{job="bad", le="2.5"}', values: 0+900x30}
      - {series: 'stream_agg_latency_seconds_bucket{job="bad", le="10"}', values: 0+1000x30}
      - {series: 'stream_agg_latency_seconds_bucket{job="bad", le="+Inf"}', values: 0+1000x30}
      - {series: 'stream_agg_latency_seconds_bucket{job="good", le="2.5"}', values: 0+995x30}
      - {series: 'stream_agg_latency_seconds_bucket{job="good", le="10"}', values: 0+1000x30}
      - {series: 'stream_agg_latency_seconds_bucket{job="good", le="+Inf"}', values: 0+1000x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="StreamAggSlow", job="bad"}', value: 1}]

  - name: rejecting, also when no event gets through
    interval: 1m
    input_series:
      - *up
      - {series: 'stream_agg_rejected_total{job="bad", reason="invalid"}', values: 0+5x30}
      - {series: 'stream_agg_rejected_total{job="bad", reason="limit"}', values: 0x30}
      - {series: 'stream_agg_events_total{job="bad"}', values: 0x30}
      - {series: 'stream_agg_rejected_total{job="good", reason="invalid"}', values: 0+5x30}
      - {series: 'stream_agg_events_total{job="good"}', values: 0+1000x30}
      - {series: 'stream_agg_checkpoints_total{job="good", result="written"}', values: 0+8x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="StreamAggRejecting", job="bad"}', value: 1}]

  - name: a million rejected in four minutes, also before the first scrape, but not a trickle
    interval: 1m
    input_series:
      - *up
      - {series: 'stream_agg_rejected_total{job="bad", reason="invalid"}', values: 0x70 0+250000x4 1000000x15}
      - {series: 'stream_agg_rejected_total{job="bad", reason="limit"}', values: _x70 1000000x20}
      - {series: 'stream_agg_events_total{job="bad"}', values: 0x90}
      - {series: 'stream_agg_rejected_total{job="good", reason="invalid"}', values: 0+5x90}
      - {series: 'stream_agg_rejected_total{job="good", reason="limit"}', values: 0x5 1000000x85}
    promql_expr_test:
      - expr: *firing
        eval_time: 90m
        exp_samples: [{labels: '{alertname="StreamAggRejectedMany", job="bad"}', value: 2}]

  - name: forecasts late in a busy, a quiet and a new domain, but not a few, or long ago
    interval: 5m
    input_series:
      - {series: 'up{job="stream-agg", instance="a"}', values: 1x300}
      - {series: 'stream_agg_domain_forecasts{job="bad", domain="busy"}', values: 0+1000x300}
      - {series: 'stream_agg_domain_late_forecasts{job="bad", domain="busy"}', values: 0x289 0+1000x10}
      - {series: 'stream_agg_domain_forecasts{job="bad", domain="quiet"}', values: 900+0.1x300}
      - {series: 'stream_agg_domain_late_forecasts{job="bad", domain="quiet"}', values: 0+0.1x300}
      - {series: 'stream_agg_domain_forecasts{job="bad", domain="new"}', values: _x297 50x3}
      - {series: 'stream_agg_domain_late_forecasts{job="bad", domain="new"}', values: _x297 50x3}
      - {series: 'stream_agg_domain_forecasts{job="good", domain="some"}', values: 0+1000x300}
      - {series: 'stream_agg_domain_late_forecasts{job="good", domain="some"}', values: 0+50x300}
      - {series: 'stream_agg_domain_forecasts{job="good", domain="few"}', values: 0x290 3x9}
      - {series: 'stream_agg_domain_late_forecasts{job="good", domain="few"}', values: 0x290 3x9}
      - {series: 'stream_agg_domain_forecasts{job="good", domain="mended"}', values: 900+1x300}
      - {series: 'stream_agg_domain_late_forecasts{job="good", domain="mended"}', values: 900x300}
    promql_expr_test:
      - expr: *firing
        eval_time: 25h
        exp_samples: [{labels: '{alertname="StreamAggForecastsLate", job="bad"}', value: 3}]

  - name: no checkpoints, from the start or any more, but not while no events come
    interval: 1m
    input_series:
      - *up
      - {series: 'stream_agg_events_total{job="bad", instance="off"}', values: _x70 500x20}
      - {series: 'stream_agg_checkpoints_total{job="bad", instance="off", result="written"}', values: _x70 0x20}
      - {series: 'stream_agg_events_total{job="bad", instance="stuck"}', values: 0+9x90}
      - {series: 'stream_agg_checkpoints_total{job="bad", instance="stuck", result="written"}', values: 0+8x5 40x85}
      - {series: 'stream_agg_events_total{job="good", instance="busy"}', values: 0+9x90}
      - {series: 'stream_agg_checkpoints_total{job="good", instance="busy", result="written"}', values: 0+8x90}
      - {series: 'stream_agg_events_total{job="good", instance="idle"}', values: 500x90}
      - {series: 'stream_agg_checkpoints_total{job="good", instance="idle", result="written"}', values: 8x90}
      - {series: 'stream_agg_events_total{job="good", instance="new"}', values: _x70 500x20}
      - {series: 'stream_agg_checkpoints_total{job="good", instance="new", result="written"}', values: _x70 8x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 90m
        exp_samples: [{labels: '{alertname="StreamAggNoCheckpoints", job="bad"}', value: 2}]

  - name: fenced often, but not for one failover
    interval: 1m
    input_series:
      - *up
      - {series: 'stream_agg_fenced_total{job="bad"}', values: 0+1x30}
      - {series: 'stream_agg_fenced_total{job="good"}', values: 0x27 8x3}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="StreamAggFencedOften", job="bad"}', value: 1}]

  - name: a clock ahead within the hour, also as a worker starts
    interval: 1m
    input_series:
      - *up
      - {series: 'stream_agg_events_ahead_total{job="bad", instance="a"}', values: 0x70 1x20}
      - {series: 'stream_agg_events_ahead_total{job="bad", instance="b"}', values: _x70 1x20}
      - {series: 'stream_agg_events_ahead_total{job="good", instance="c"}', values: 0x5 90x85}
    promql_expr_test:
      - expr: *firing
        eval_time: 80m
        exp_samples: [{labels: '{alertname="StreamAggClockAhead", job="bad"}', value: 2}]

  - name: checkpoints failing, but not once
    interval: 1m
    input_series:
      - *up
      - {series: 'stream_agg_checkpoints_total{job="bad", result="failed"}', values: 0+1x60}
      - {series: 'stream_agg_checkpoints_total{job="good", result="written"}', values: 0+8x60}
      - {series: 'stream_agg_checkpoints_total{job="good", result="failed"}', values: 0x25 1x35}
    promql_expr_test:
      - expr: *firing
        eval_time: 35m
        exp_samples: [{labels: '{alertname="StreamAggCheckpointsFailing", job="bad"}', value: 1}]

  - name: settings that differ, but not for a rolling restart
    interval: 1m
    input_series:
      - *up
      - {series: 'stream_agg_settings_differ{job="bad"}', values: 1x40}
      - {series: 'stream_agg_settings_differ{job="good"}', values: 0x25 1x15}
    promql_expr_test:
      - expr: *firing
        eval_time: 35m
        exp_samples: [{labels: '{alertname="StreamAggSettingsDiffer", job="bad"}', value: 1}]

  - name: refits failing, but not for want of evidence
    interval: 1m
    input_series:
      - *up
      - {series: 'stream_agg_refits_total{job="bad", result="timed_out"}', values: 0+0.2x60}
      - {series: 'stream_agg_refits_total{job="good", result="too_little_evidence"}', values: 0+9x60}
      - {series: 'stream_agg_refits_total{job="good", result="failed"}', values: 0x40 1x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 60m
        exp_samples: [{labels: '{alertname="StreamAggRefitsFailing", job="bad"}', value: 1}]

  - name: lately worse than the mean, beyond doubt and by enough to matter
    interval: 1m
    input_series:
      - *up
      - {series: 'stream_agg_loss_ratio{job="bad", pool="mean"}', values: 0.8x70}
      - {series: 'stream_agg_recent_loss_ratio{job="bad", pool="mean", estimate="value"}', values: 1.2x70}
      - {series: 'stream_agg_recent_loss_ratio{job="bad", pool="mean", estimate="low"}', values: 1.05x70}
      - {series: 'stream_agg_recent_questions{job="bad"}', values: 500x70}
      - {series: 'stream_agg_recent_loss_ratio{job="unsure", pool="mean", estimate="value"}', values: 1.5x70}
      - {series: 'stream_agg_recent_loss_ratio{job="unsure", pool="mean", estimate="low"}', values: 0.9x70}
      - {series: 'stream_agg_recent_questions{job="unsure"}', values: 500x70}
      - {series: 'stream_agg_recent_loss_ratio{job="slight", pool="mean", estimate="value"}', values: 1.05x70}
      - {series: 'stream_agg_recent_loss_ratio{job="slight", pool="mean", estimate="low"}', values: 1.02x70}
      - {series: 'stream_agg_recent_questions{job="slight"}', values: 500x70}
      - {series: 'stream_agg_recent_loss_ratio{job="young", pool="mean", estimate="value"}', values: 1.2x70}
      - {series: 'stream_agg_recent_loss_ratio{job="young", pool="mean", estimate="low"}', values: 1.05x70}
      - {series: 'stream_agg_recent_questions{job="young"}', values: 5x70}
      - {series: 'stream_agg_recent_loss_ratio{job="other pool", pool="median", estimate="value"}', values: 1.2x70}
      - {series: 'stream_agg_recent_loss_ratio{job="other pool", pool="median", estimate="low"}', values: 1.05x70}
      - {series: 'stream_agg_recent_questions{job="other pool"}', values: 500x70}
      - {series: 'stream_agg_recent_loss_ratio{job="mended", pool="mean", estimate="value"}', values: 1.2x65 0.9x5}
      - {series: 'stream_agg_recent_loss_ratio{job="mended", pool="mean", estimate="low"}', values: 1.05x65 0.8x5}
      - {series: 'stream_agg_recent_questions{job="mended"}', values: 500x70}
      - {series: 'stream_agg_loss_ratio{job="mended", pool="mean"}', values: 1.3x70}
    promql_expr_test:
      - expr: *firing
        eval_time: 70m
        exp_samples: [{labels: '{alertname="StreamAggWorseThanMean", job="bad"}', value: 1}]

groups:
  - name: stream-agg
    rules:
      - alert: StreamAggNoWorker
        expr: absent(up{job="stream-agg"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker answers. Events wait in Kafka; the last line of a worker's log says why it stopped.

      - alert: StreamAggNotReady
        expr: stream_agg_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not working. Its /readyz says what it waits for."

      - alert: StreamAggRestarting
        expr: changes(process_start_time_seconds{job="stream-agg"}[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting. Read the end of its last log."

      - alert: StreamAggFallingBehind
        expr: |
          sum by (job) (stream_agg_lag_records) > 100000
          and deriv(sum by (job) (stream_agg_lag_records)[10m:1m]) >= 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The backlog is large and not shrinking. Add workers, up to the number of shards.

      # A worker that finds the loss as it starts has counted it before the first scrape.
      - alert: StreamAggInputLost
        expr: |
          increase(stream_agg_input_lost_total[1h]) > 0
          or (stream_agg_input_lost_total > 0 unless stream_agg_input_lost_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: Retention removed input before it was read. The log of {{ $labels.instance }} gives the offsets to send again.

      - alert: StreamAggSlow
        expr: histogram_quantile(0.99, sum by (job, le) (rate(stream_agg_latency_seconds_bucket[5m]))) > 2.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The slowest 1% of batches take over 2.5 s. Look at the workers' CPU and at Redis.

      - alert: StreamAggRejecting
        expr: |
          sum by (job, reason) (rate(stream_agg_rejected_total[10m]))
          > on (job) group_left 0.01 * sum by (job) (rate(stream_agg_events_total[10m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of events are rejected. Run `stream-agg dead-letters list --reason {{ $labels.reason }}`.

      # A burst is over before the alert above can fire, and may be over before the first scrape.
      - alert: StreamAggRejectedMany
        expr: |
          sum by (job, reason) (
            (stream_agg_rejected_total unless stream_agg_rejected_total offset 1h)
            or increase(stream_agg_rejected_total[1h])
          ) > 10000
        labels: {severity: warning}
        annotations:
          summary: Over 10,000 events were rejected within an hour. Run `stream-agg dead-letters list --reason {{ $labels.reason }}`.

      # Over half of the last hour's forecasts, or of all that a domain has had since a day ago.
      - alert: StreamAggForecastsLate
        expr: |
          (
            max by (job, domain) (stream_agg_domain_late_forecasts)
            - max by (job, domain) (stream_agg_domain_late_forecasts offset 1h)
          ) > clamp_min(0.5 * (
            max by (job, domain) (stream_agg_domain_forecasts)
            - max by (job, domain) (stream_agg_domain_forecasts offset 1h)
          ), 9)
          or (
            max by (job, domain) (stream_agg_domain_late_forecasts)
            - max by (job, domain) (stream_agg_domain_late_forecasts offset 1d or stream_agg_domain_late_forecasts * 0)
          ) > clamp_min(0.5 * (
            max by (job, domain) (stream_agg_domain_forecasts)
            - max by (job, domain) (stream_agg_domain_forecasts offset 1d or stream_agg_domain_forecasts * 0)
          ), 9)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Most forecasts in {{ $labels.domain }} are dated after their question's cutoff, and do not count. Check the producers' times and the questions' `closes`.

      - alert: StreamAggNoCheckpoints
        expr: |
          (
            increase(stream_agg_events_total[1h]) > 0
            or (stream_agg_events_total > 0 unless stream_agg_events_total offset 1h)
          ) unless on (job, instance) (
            increase(stream_agg_checkpoints_total{result="written"}[1h]) > 0
            or (
              stream_agg_checkpoints_total{result="written"} > 0
              unless stream_agg_checkpoints_total{result="written"} offset 1h
            )
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes events but writes no checkpoint, so a lost Redis may not be rebuilt whole. Check checkpoint_seconds and its log."

      - alert: StreamAggClockAhead
        expr: |
          increase(stream_agg_events_ahead_total[1h]) > 0
          or (stream_agg_events_ahead_total > 0 unless stream_agg_events_ahead_total offset 1h)
        labels: {severity: warning}
        annotations:
          summary: A producer dates events ahead of the clock, so they count as dated at their arrival. The log of {{ $labels.instance }} names the topic and partition.

      - alert: StreamAggCheckpointsFailing
        expr: sum by (job) (increase(stream_agg_checkpoints_total{result="failed"}[10m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Checkpoints keep failing, so a lost Redis may not be rebuilt whole. The workers' logs say why.

      - alert: StreamAggFencedOften
        expr: sum by (job) (increase(stream_agg_fenced_total[5m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Workers keep losing shards. Look for long pauses, Redis failovers, or two deployments under one prefix.

      - alert: StreamAggSettingsDiffer
        expr: max by (job) (stream_agg_settings_differ) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The workers' settings differ, so new ones are not in effect. Their logs say which.

      - alert: StreamAggRefitsFailing
        expr: sum by (job) (increase(stream_agg_refits_total{result=~"failed|timed_out"}[30m])) > 3
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Refits keep failing, and the last good model stays in use. The workers' logs name the domain.

      # Over 10% worse, and the whole 95% interval says worse. A few questions may agree by chance.
      - alert: StreamAggWorseThanMean
        expr: |
          max by (job, domain, kind, method) (stream_agg_recent_loss_ratio{pool="mean", estimate="value"}) > 1.1
          and max by (job, domain, kind, method) (stream_agg_recent_loss_ratio{pool="mean", estimate="low"}) > 1
          and max by (job, domain, kind, method) (stream_agg_recent_questions) >= 30
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "In {{ $labels.domain }}, {{ $labels.method }} has lately lost over 10% more than the plain mean. Compare methods with `stream-agg backtest`."

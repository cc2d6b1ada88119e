# The monitor decides what fires, with hysteresis, and these rules pass that on. They drop the
# instance and keep firing for a while, so a symbol that moves to another worker pages nobody twice.
groups:
  - name: risk
    rules:
      - alert: TailgaugeDrift
        expr: max by (symbol, model, level) (tailgauge_alarm{alarm="drift"}) == 1
        keep_firing_for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.symbol }}: {{ $labels.model }} understates the risk at level {{ $labels.level }}."

      # It has the severity of its limit.
      - alert: TailgaugeLimit
        expr: |
          max by (symbol, model, level, measure, severity) (tailgauge_alarm{alarm="limit", measure="var"})
            * on (symbol, model, level) group_left () max by (symbol, model, level) (tailgauge_var_ratio)
          or max by (symbol, model, level, measure, severity) (tailgauge_alarm{alarm="limit", measure="es"})
            * on (symbol, model, level) group_left () max by (symbol, model, level) (tailgauge_es_ratio)
          or max by (symbol, model, level, measure, severity) (tailgauge_alarm{alarm="limit"}) * NaN
        keep_firing_for: 2m
        annotations:
          summary: >-
            {{ $labels.symbol }}: the {{ if eq $labels.measure "es" }}ES{{ else }}VaR{{ end }} of {{ $labels.model }}
            at level {{ $labels.level }} went above its limit{{ if eq $value $value }}, and is {{ humanizePercentage $value }}{{ end }}.

      - alert: TailgaugeBreach
        # A correction can lower the count, which increase() would take for a reset.
        expr: max by (symbol, model, level) (delta(tailgauge_breaches_total{level=~"0\\.99.*"}[5m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: a loss was beyond the VaR of {{ $labels.model }} at level {{ $labels.level }}."

      - alert: TailgaugeBacktest
        expr: max by (symbol, model, level, alarm) (tailgauge_alarm{alarm=~"kupiec|christoffersen|traffic_light"}) == 1
        keep_firing_for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: {{ $labels.model }} fails {{ $labels.alarm }} at level {{ $labels.level }}. Correct models do so too, now and then."

      - alert: TailgaugeStaleFeed
        expr: max by (symbol) (tailgauge_alarm{alarm="stale_feed"}) == 1
        keep_firing_for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: prices have stopped, so VaR and ES may be out of date."

      - alert: TailgaugeStalePosition
        expr: max by (symbol) (tailgauge_alarm{alarm="stale_position"}) == 1
        keep_firing_for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: a position lacks prices, so VaR and ES may be too low."

      # A correct model's correction stays within a few percent of 1.
      - alert: TailgaugeLargeCorrection
        expr: max by (symbol, model, level) (tailgauge_correction_ratio) > 1.25
        keep_firing_for: 2m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.symbol }}: {{ $labels.model }} has scaled itself by {{ printf "%.2f" $value }} to hold its breach rate at level {{ $labels.level }}.'

      - alert: TailgaugeBadPrice
        expr: max by (symbol) (tailgauge_alarm{alarm="bad_price"}) == 1
        keep_firing_for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: an unusable price was left out. VaR and ES do not reflect it."

      - alert: TailgaugeSuspectPrice
        expr: max by (symbol) (tailgauge_alarm{alarm="suspect_price"}) == 1
        keep_firing_for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.symbol }}: a close is probably wrong, and VaR and ES rest on it. Correct it or accept it."

      - alert: TailgaugeFrozenPrice
        expr: max by (symbol) (tailgauge_alarm{alarm="frozen_price"}) == 1
        keep_firing_for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: the price has stopped moving, so VaR and ES may be too low."

      - alert: TailgaugeModelFailing
        expr: max by (symbol, model) (tailgauge_alarm{alarm="model_failing"}) == 1
        keep_firing_for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: {{ $labels.model }} misses forecasts, or cannot be fitted."

      - alert: TailgaugeSymbolHalted
        expr: max by (symbol) (tailgauge_alarm{alarm="symbol_halted"}) == 1
        keep_firing_for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.symbol }} is halted after an error, and has no VaR or ES."

  - name: pipeline
    rules:
      - alert: TailgaugeWorkerDown
        expr: up{job="tailgauge"} == 0 or absent(up{job="tailgauge"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ or $labels.instance "No worker is known, so tailgauge" }} cannot be scraped. Its alarms are not seen here.'

      - alert: TailgaugeNotReady
        expr: tailgauge_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is still recovering, is cut off from its broker, or has a full disk."

      - alert: TailgaugeModelDown
        expr: tailgauge_model_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.model }} hangs or does not answer on {{ $labels.instance }}. The worker's log says where."

      - alert: TailgaugeSubscriberDown
        expr: min by (subscriber) (tailgauge_subscriber_up) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Subscriber {{ $labels.subscriber }} is not getting its alerts. They are kept, and the worker's log says why."

      - alert: TailgaugeLagging
        expr: sum by (instance) (tailgauge_consumer_lag_messages) > 10000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is {{ humanize $value }} messages behind, so its figures are late."

      # Every worker reports the same lag.
      - alert: TailgaugeSourceLagging
        expr: max by (source) (tailgauge_source_lag_messages) > 10000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The source {{ $labels.source }} is {{ humanize $value }} messages behind, so its figures are late."

      - alert: TailgaugeTicksRejected
        expr: |
          sum by (reason) (rate(tailgauge_ticks_rejected_total[5m]))
            > 0.01 * scalar(sum(rate(tailgauge_ticks_total[5m])))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of ticks are rejected as {{ $labels.reason }}. The reject topic says which."

      - alert: TailgaugeTicksLost
        expr: tailgauge_messages_missed_total - (tailgauge_messages_missed_total offset 1h or 0 * tailgauge_messages_missed_total) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} found that ticks had expired before it read them."

      - alert: TailgaugeSymbolsRefused
        expr: sum(increase(tailgauge_ticks_rejected_total{reason="too_many_symbols"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "New symbols are rejected, since max_symbols has been reached."

      - alert: TailgaugeOverloaded
        expr: sum by (instance, reason) (rate(tailgauge_requests_refused_total{reason=~"busy|connections"}[2m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps refusing requests ({{ $labels.reason }})."

      - alert: TailgaugeSeriesCapped
        expr: |
          max by (instance) (tailgauge_symbols{exported="none"} or tailgauge_alarms_unexported) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has symbols or alarms with no series. Raise max_series, or add workers."

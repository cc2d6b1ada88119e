# The monitor decides what needs a person, and these rules pass on what nobody has acknowledged or
# silenced. Alertmanager sends only what still fires when its group is next due. So each rule's
# keep_firing_for is five minutes longer than the group_interval of its route.
groups:
  - name: risk
    rules:
      # With no instance, a symbol that moves to another worker pages nobody twice. With the id,
      # a later alert on the same symbol is a new one to Alertmanager.
      - record: tailgauge:open_alert
        expr: |
          max by (symbol, of, alarm, severity, status, id, model, level, window, measure)
            (tailgauge_actionable_alert{state="open"})

      - alert: TailgaugeDrift
        expr: tailgauge:open_alert{alarm="drift"}
        keep_firing_for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.symbol }}: {{ $labels.model }} understates the risk at level {{ $labels.level }}."

      # It has the severity of its limit. Its value is the figure now, or NaN where no series has
      # that: a limit under stress may cover only some of the scenarios.
      - alert: TailgaugeLimit
        expr: |
          tailgauge:open_alert{alarm="limit", measure="var"}
            * on (symbol, model, level) group_left () max by (symbol, model, level) (tailgauge_var_ratio)
          or tailgauge:open_alert{alarm="limit", measure="es"}
            * on (symbol, model, level) group_left () max by (symbol, model, level) (tailgauge_es_ratio)
          or tailgauge:open_alert{alarm="limit", measure="var_money"}
            * on (symbol, model, level) group_left () max by (symbol, model, level) (tailgauge_var_money)
          or tailgauge:open_alert{alarm="limit", measure="es_money"}
            * on (symbol, model, level) group_left () max by (symbol, model, level) (tailgauge_es_money)
          or tailgauge:open_alert{alarm="limit", measure="loss_money"}
            * on (symbol) group_left () max by (symbol) (-tailgauge_pnl_money > 0)
          or tailgauge:open_alert{alarm="limit"} * NaN
        keep_firing_for: 10m
        annotations:
          summary: >-
            {{ $labels.symbol }}: the
            {{ if eq $labels.measure "loss_money" }}loss within a bar
            {{- else if eq $labels.measure "stress_money" }}loss under stress
            {{- else }}{{ if eq $labels.measure "es" "es_money" }}ES{{ else }}VaR{{ end }}
            {{- if eq $labels.measure "var_money" "es_money" }} in money{{ end }}
            of {{ $labels.model }} at level {{ $labels.level }}{{ end }}
            went above its limit{{ if eq $value $value }}, and is
            {{ if eq $labels.measure "var" "es" }}{{ humanizePercentage $value }}
            {{- else }}{{ printf "%.0f" $value }}{{ end }}{{ end }}.

      - alert: TailgaugeBreach
        expr: tailgauge:open_alert{alarm="breach"}
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $labels.symbol }}: a loss was beyond the VaR of {{ $labels.model }} at level {{ $labels.level }}
            {{- if eq $labels.status "provisional" }}, while the bar was still open{{ end }}.

      - alert: TailgaugeBacktest
        expr: tailgauge:open_alert{alarm=~"kupiec|christoffersen|traffic_light"}
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: {{ $labels.model }} fails {{ $labels.alarm }} at level {{ $labels.level }}. Correct models do so too, now and then."

      - alert: TailgaugeChallenger
        expr: tailgauge:open_alert{alarm="challenger"}
        keep_firing_for: 35m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.symbol }}: {{ $labels.model }} has been clearly better than the primary model at level {{ $labels.level }}."

      - alert: TailgaugeStaleFeed
        expr: tailgauge:open_alert{alarm="stale_feed"}
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: prices have stopped, so VaR and ES may be out of date."

      - alert: TailgaugeStalePosition
        expr: tailgauge:open_alert{alarm="stale_position"}
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: a position lacks prices, so VaR and ES may be too low."

      # A correct model's correction stays within a few percent of 1. The monitor has no such alarm,
      # so this one is silenced in Alertmanager.
      - alert: TailgaugeLargeCorrection
        expr: |
          max by (symbol, model, level) (
            tailgauge_correction_ratio > 1.25
              and on (instance, model, level) tailgauge_model_primary == 1
              unless on (symbol) tailgauge_symbol_held == 1
          )
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.symbol }}: {{ $labels.model }} has scaled itself by {{ printf "%.2f" $value }} to hold its breach rate at level {{ $labels.level }}.'

      - alert: TailgaugeBadPrice
        expr: tailgauge:open_alert{alarm="bad_price"}
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: an unusable price was left out. VaR and ES do not reflect it."

      - alert: TailgaugeSuspectPrice
        expr: tailgauge:open_alert{alarm="suspect_price"}
        keep_firing_for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.symbol }}: a close is probably wrong, and VaR and ES rest on it. Correct it or accept it."

      - alert: TailgaugeFrozenPrice
        expr: tailgauge:open_alert{alarm="frozen_price"}
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: the price has stopped moving, so VaR and ES may be too low."

      - alert: TailgaugeCloseCorrected
        expr: tailgauge:open_alert{alarm="correction"}
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: a past close has been corrected, so figures given since then may have been wrong."

      - alert: TailgaugeModelFailing
        expr: tailgauge:open_alert{alarm="model_failing"}
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.symbol }}: {{ $labels.model }} misses forecasts, or cannot be fitted."

      - alert: TailgaugeSymbolHalted
        expr: tailgauge:open_alert{alarm="symbol_halted"}
        keep_firing_for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.symbol }} is halted after an error, and has no VaR or ES."

  - name: pipeline
    rules:
      - alert: TailgaugeWorkerDown
        expr: up{job="tailgauge"} == 0 or absent(up{job="tailgauge"})
        for: 2m
        keep_firing_for: 10m
        labels: { severity: critical }
        annotations:
          summary: '{{ or $labels.instance "No worker is known, so tailgauge" }} cannot be scraped. Its alarms are not seen here.'

      - alert: TailgaugeNotReady
        expr: tailgauge_ready == 0
        for: 5m
        keep_firing_for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is still recovering, is cut off from its broker, or has a full disk."

      # Any model that hangs holds up every symbol. A batched one, which alone has pending
      # forecasts, holds up nothing, and so counts only if it is the primary.
      - alert: TailgaugeModelDown
        expr: |
          tailgauge_model_up == 0 unless on (instance, model)
            (tailgauge_pending_forecasts unless on (instance, model) tailgauge_model_primary == 1)
        for: 2m
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.model }} hangs or does not answer on {{ $labels.instance }}. The worker's log says where."

      - alert: TailgaugeSubscriberDown
        expr: min by (subscriber) (tailgauge_subscriber_up) == 0
        for: 5m
        keep_firing_for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Subscriber {{ $labels.subscriber }} is not getting its alerts. They are kept, and the worker's log says why."

      - alert: TailgaugeLagging
        expr: sum by (instance) (tailgauge_consumer_lag_messages) > 10000
        for: 5m
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is {{ humanize $value }} messages behind, so its figures are late."

      # Every worker reports the same lag.
      - alert: TailgaugeSourceLagging
        expr: max by (source) (tailgauge_source_lag_messages) > 10000
        for: 5m
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "The source {{ $labels.source }} is {{ humanize $value }} messages behind, so its figures are late."

      - alert: TailgaugeTicksRejected
        expr: |
          sum by (reason) (rate(tailgauge_ticks_rejected_total[5m]))
            > 0.01 * scalar(sum(rate(tailgauge_ticks_total[5m])))
        for: 5m
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of ticks are rejected as {{ $labels.reason }}. The reject topic says which."

      - alert: TailgaugeTicksLost
        expr: tailgauge_messages_missed_total - (tailgauge_messages_missed_total offset 1h or 0 * tailgauge_messages_missed_total) > 0
        keep_firing_for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} found that ticks had expired before it read them."

      - alert: TailgaugeSymbolsRefused
        expr: sum(increase(tailgauge_ticks_rejected_total{reason="too_many_symbols"}[10m])) > 0
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "New symbols are rejected, since max_symbols has been reached."

      - alert: TailgaugeOverloaded
        expr: sum by (instance, reason) (rate(tailgauge_requests_refused_total{reason=~"busy|connections"}[2m])) > 0
        for: 5m
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps refusing requests ({{ $labels.reason }})."

      - alert: TailgaugeSeriesCapped
        expr: |
          max by (instance) (tailgauge_symbols{exported="none"} or tailgauge_alarms_unexported) > 0
        for: 5m
        keep_firing_for: 35m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has symbols or alarms with no series. Raise max_series, or add workers."

rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 1m

tests:
  - name: drift pages once, though its symbol moves to another worker, and then resolves
    interval: 1m
    input_series:
      - series: tailgauge_alarm{alarm="drift", symbol="A", model="m", level="0.99", instance="1"}
        values: 0 1 1 stale
      - series: tailgauge_alarm{alarm="drift", symbol="A", model="m", level="0.99", instance="2"}
        values: _ _ _ _ 1 0x9
    alert_rule_test:
      - { alertname: TailgaugeDrift, eval_time: 0m }
      - alertname: TailgaugeDrift
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, symbol: A, model: m, level: "0.99" }
            exp_annotations: { summary: "A: m understates the risk at level 0.99." }
      - { alertname: TailgaugeDrift, eval_time: 9m }

  - name: a limit has its own severity and figure, and fires even if the figure has no series
    interval: 1m
    input_series:
      - series: tailgauge_alarm{alarm="limit", symbol="A", model="m", level="0.99", measure="var", severity="warning"}
        values: "1"
      - series: tailgauge_alarm{alarm="limit", symbol="A", model="m", level="0.99", measure="es", severity="critical"}
        values: "1"
      - series: tailgauge_alarm{alarm="limit", symbol="B", model="m", level="0.99", measure="var", severity="critical"}
        values: "1"
      - { series: 'tailgauge_var_ratio{symbol="A", model="m", level="0.99"}', values: "0.061" }
      - { series: 'tailgauge_es_ratio{symbol="A", model="m", level="0.99"}', values: "0.072" }
    alert_rule_test:
      - alertname: TailgaugeLimit
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: warning, symbol: A, model: m, level: "0.99", measure: var }
            exp_annotations: { summary: "A: the VaR of m at level 0.99 went above its limit, and is 6.1%." }
          - exp_labels: { severity: critical, symbol: A, model: m, level: "0.99", measure: es }
            exp_annotations: { summary: "A: the ES of m at level 0.99 went above its limit, and is 7.2%." }
          - exp_labels: { severity: critical, symbol: B, model: m, level: "0.99", measure: var }
            exp_annotations: { summary: "B: the VaR of m at level 0.99 went above its limit." }

  - name: only a new breach at 99% or more warns
    interval: 1m
    input_series:
      - { series: 'tailgauge_breaches_total{symbol="A", model="m", level="0.99"}', values: 7 7 7 8x9 }
      - { series: 'tailgauge_breaches_total{symbol="A", model="m", level="0.9"}', values: 0+1x12 }
      - { series: 'tailgauge_breaches_total{symbol="CORRECTED", model="m", level="0.99"}', values: 7 7 5x10 }
    alert_rule_test:
      - { alertname: TailgaugeBreach, eval_time: 2m }
      - alertname: TailgaugeBreach
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, symbol: A, model: m, level: "0.99" }
            exp_annotations: { summary: "A: a loss was beyond the VaR of m at level 0.99." }
      - { alertname: TailgaugeBreach, eval_time: 10m }

  - name: the other alarms warn
    interval: 1m
    input_series:
      - series: tailgauge_alarm{alarm="kupiec", symbol="A", model="m", level="0.9", window="all"}
        values: "1"
      - series: tailgauge_alarm{alarm="kupiec", symbol="A", model="m", level="0.9", window="rolling"}
        values: "1"
      - series: tailgauge_alarm{alarm="traffic_light", symbol="A", model="m", level="0.9", window="all"}
        values: "0"
      - { series: 'tailgauge_alarm{alarm="stale_feed", symbol="A"}', values: "1" }
      - { series: 'tailgauge_alarm{alarm="stale_position", symbol="P"}', values: "1" }
      - { series: 'tailgauge_correction_ratio{symbol="A", model="m", level="0.9"}', values: "1.3" }
      - { series: 'tailgauge_correction_ratio{symbol="B", model="m", level="0.9"}', values: "1.1" }
      - { series: 'tailgauge_alarm{alarm="bad_price", symbol="B"}', values: "1" }
      - { series: 'tailgauge_alarm{alarm="suspect_price", symbol="D"}', values: "1" }
      - { series: 'tailgauge_alarm{alarm="frozen_price", symbol="E"}', values: "1" }
      - { series: 'tailgauge_alarm{alarm="model_failing", symbol="C", model="m"}', values: "1" }
    alert_rule_test:
      - alertname: TailgaugeBacktest
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: warning, symbol: A, model: m, level: "0.9", alarm: kupiec }
            exp_annotations: { summary: "A: m fails kupiec at level 0.9. Correct models do so too, now and then." }
      - alertname: TailgaugeStaleFeed
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: warning, symbol: A }
            exp_annotations: { summary: "A: prices have stopped, so VaR and ES may be out of date." }
      - alertname: TailgaugeStalePosition
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: warning, symbol: P }
            exp_annotations: { summary: "P: a position lacks prices, so VaR and ES may be too low." }
      - alertname: TailgaugeLargeCorrection
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: warning, symbol: A, model: m, level: "0.9" }
            exp_annotations: { summary: "A: m has scaled itself by 1.30 to hold its breach rate at level 0.9." }
      - alertname: TailgaugeBadPrice
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: warning, symbol: B }
            exp_annotations: { summary: "B: an unusable price was left out. VaR and ES do not reflect it." }
      - alertname: TailgaugeSuspectPrice
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, symbol: D }
            exp_annotations: { summary: "D: a close is probably wrong, and VaR and ES rest on it. Correct it or accept it." }
      - alertname: TailgaugeFrozenPrice
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: warning, symbol: E }
            exp_annotations: { summary: "E: the price has stopped moving, so VaR and ES may be too low." }
      - alertname: TailgaugeModelFailing
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: warning, symbol: C, model: m }
            exp_annotations: { summary: "C: m misses forecasts, or cannot be fitted." }

  - name: a fault of the pipeline fires if it lasts
    interval: 1m
    input_series:
      - { series: 'up{job="tailgauge", instance="1"}', values: 0x9 }
      - { series: 'up{job="tailgauge", instance="2"}', values: 1x9 }
      - { series: 'tailgauge_ready{instance="2"}', values: 0x9 }
      - { series: 'tailgauge_ready{instance="3"}', values: 0 0 0 1x6 }
      - { series: 'tailgauge_model_up{instance="2", model="mine"}', values: 0x9 }
      - { series: 'tailgauge_model_up{instance="3", model="mine"}', values: 1 0 1x7 }
      - { series: 'tailgauge_subscriber_up{subscriber="desk"}', values: 0x9 }
      - { series: 'tailgauge_consumer_lag_messages{instance="2", partition="0"}', values: 6000x9 }
      - { series: 'tailgauge_consumer_lag_messages{instance="2", partition="1"}', values: 6000x9 }
      - { series: 'tailgauge_source_lag_messages{instance="2", source="v"}', values: 11000x9 }
      - { series: 'tailgauge_source_lag_messages{instance="3", source="v"}', values: 11000x9 }
      - { series: 'tailgauge_ticks_total{instance="2"}', values: 0+1000x9 }
      - { series: 'tailgauge_ticks_rejected_total{reason="late"}', values: 0+20x9 }
      - { series: 'tailgauge_ticks_rejected_total{reason="future"}', values: 0+2x9 }
      - { series: 'tailgauge_symbols{instance="2", exported="none"}', values: 0x9 }
      - { series: 'tailgauge_symbols{instance="3", exported="figures"}', values: 5x9 }
      - { series: 'tailgauge_alarms_unexported{instance="2"}', values: 3x9 }
    alert_rule_test:
      - { alertname: TailgaugeWorkerDown, eval_time: 1m }
      - alertname: TailgaugeWorkerDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: tailgauge, instance: "1" }
            exp_annotations: { summary: "1 cannot be scraped. Its alarms are not seen here." }
      - alertname: TailgaugeNotReady
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical, instance: "2" }
            exp_annotations: { summary: "2 is still recovering, is cut off from its broker, or has a full disk." }
      - alertname: TailgaugeModelDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, instance: "2", model: mine }
            exp_annotations: { summary: "mine hangs or does not answer on 2. The worker's log says where." }
      - alertname: TailgaugeSubscriberDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: critical, subscriber: desk }
            exp_annotations: { summary: "Subscriber desk is not getting its alerts. They are kept, and the worker's log says why." }
      - alertname: TailgaugeLagging
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, instance: "2" }
            exp_annotations: { summary: "2 is 12k messages behind, so its figures are late." }
      - alertname: TailgaugeSourceLagging
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, source: v }
            exp_annotations: { summary: "The source v is 11k messages behind, so its figures are late." }
      - alertname: TailgaugeTicksRejected
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, reason: late }
            exp_annotations: { summary: "Over 1% of ticks are rejected as late. The reject topic says which." }
      - alertname: TailgaugeSeriesCapped
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, instance: "2" }
            exp_annotations: { summary: "2 has symbols or alarms with no series. Raise max_series, or add workers." }

  - name: a halt, lost ticks and the limits, and lost ticks that were found before the first scrape
    interval: 1m
    input_series:
      - { series: 'tailgauge_alarm{alarm="symbol_halted", symbol="A"}', values: 1x9 }
      - { series: 'tailgauge_messages_missed_total{instance="1"}', values: 0x99 }
      - { series: 'tailgauge_messages_missed_total{instance="2"}', values: 40x99 }
      - { series: 'tailgauge_ticks_rejected_total{reason="too_many_symbols"}', values: 0 0 1x30 }
      - { series: 'tailgauge_requests_refused_total{instance="1", reason="busy"}', values: 0+3x9 }
      - { series: 'tailgauge_requests_refused_total{instance="1", reason="resent"}', values: 0+3x9 }
    alert_rule_test:
      - alertname: TailgaugeSymbolHalted
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, symbol: A }
            exp_annotations: { summary: "A is halted after an error, and has no VaR or ES." }
      - alertname: TailgaugeTicksLost
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, instance: "2" }
            exp_annotations: { summary: "2 found that ticks had expired before it read them." }
      - { alertname: TailgaugeTicksLost, eval_time: 70m }
      - alertname: TailgaugeSymbolsRefused
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "New symbols are rejected, since max_symbols has been reached." }
      - { alertname: TailgaugeSymbolsRefused, eval_time: 20m }
      - alertname: TailgaugeOverloaded
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, instance: "1", reason: busy }
            exp_annotations: { summary: "1 keeps refusing requests (busy)." }

  - name: no target at all is not silence
    interval: 1m
    alert_rule_test:
      - alertname: TailgaugeWorkerDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: tailgauge }
            exp_annotations: { summary: "No worker is known, so tailgauge cannot be scraped. Its alarms are not seen here." }

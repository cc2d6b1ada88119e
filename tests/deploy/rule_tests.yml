rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 1m

tests:
  - name: drift pages once, though its symbol moves to another worker, and resolves once acknowledged
    interval: 1m
    input_series:
      - series: tailgauge_actionable_alert{alarm="drift", symbol="A", id="a", severity="critical", of="symbol", status="firing", model="m", level="0.99", instance="1", state="open"}
        values: _ 1 1 stale
      - series: tailgauge_actionable_alert{alarm="drift", symbol="A", id="a", severity="critical", of="symbol", status="firing", model="m", level="0.99", instance="2", state="open"}
        values: _ _ _ _ 1 stale
      - series: tailgauge_actionable_alert{alarm="drift", symbol="A", id="a", severity="critical", of="symbol", status="firing", model="m", level="0.99", instance="2", state="acknowledged"}
        values: _ _ _ _ _ 1x20
      - series: tailgauge_actionable_alert{alarm="drift", symbol="B", id="b", severity="critical", of="symbol", status="firing", model="m", level="0.99", state="silenced"}
        values: 1x25
      - series: tailgauge_alarm{alarm="drift", symbol="A", model="challenger", level="0.99"}
        values: 1x25
    alert_rule_test:
      - { alertname: TailgaugeDrift, eval_time: 0m }
      - alertname: TailgaugeDrift
        eval_time: 3m
        exp_alerts:
          - exp_labels: { alarm: drift, symbol: A, id: a, severity: critical, of: symbol, status: firing, model: m, level: "0.99" }
            exp_annotations: { summary: "A: m understates the risk at level 0.99." }
      - { alertname: TailgaugeDrift, eval_time: 16m }

  - name: a limit has its own severity, measure and figure, and fires even if the figure has no series
    interval: 1m
    input_series:
      - series: tailgauge_actionable_alert{alarm="limit", symbol="A", id="a", severity="warning", of="symbol", measure="var", model="m", level="0.99", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="limit", symbol="A", id="b", severity="critical", measure="es", model="m", level="0.99", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="limit", symbol="B", id="c", severity="critical", measure="var", model="m", level="0.99", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="limit", symbol="P", id="d", severity="warning", measure="var_money", model="m", level="0.99", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="limit", symbol="P", id="e", severity="warning", measure="es_money", model="m", level="0.99", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="limit", symbol="P", id="f", severity="warning", measure="loss_money", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="limit", symbol="Q", id="g", severity="warning", measure="loss_money", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="limit", symbol="P", id="h", severity="warning", measure="stress_money", state="open"}
        values: "1"
      - { series: 'tailgauge_var_ratio{symbol="A", model="m", level="0.99"}', values: "0.061" }
      - { series: 'tailgauge_es_ratio{symbol="A", model="m", level="0.99"}', values: "0.072" }
      - { series: 'tailgauge_var_money{symbol="P", model="m", level="0.99"}', values: "1250000" }
      - { series: 'tailgauge_es_money{symbol="P", model="m", level="0.99"}', values: "1500000.7" }
      - { series: 'tailgauge_pnl_money{symbol="P"}', values: "-42000" }
      - { series: 'tailgauge_pnl_money{symbol="Q"}', values: "300" }
    alert_rule_test:
      - alertname: TailgaugeLimit
        eval_time: 0m
        exp_alerts:
          - exp_labels: { alarm: limit, symbol: A, id: a, severity: warning, of: symbol, measure: var, model: m, level: "0.99" }
            exp_annotations: { summary: "A: the VaR of m at level 0.99 went above its limit, and is 6.1%." }
          - exp_labels: { alarm: limit, symbol: A, id: b, severity: critical, measure: es, model: m, level: "0.99" }
            exp_annotations: { summary: "A: the ES of m at level 0.99 went above its limit, and is 7.2%." }
          - exp_labels: { alarm: limit, symbol: B, id: c, severity: critical, measure: var, model: m, level: "0.99" }
            exp_annotations: { summary: "B: the VaR of m at level 0.99 went above its limit." }
          - exp_labels: { alarm: limit, symbol: P, id: d, severity: warning, measure: var_money, model: m, level: "0.99" }
            exp_annotations: { summary: "P: the VaR in money of m at level 0.99 went above its limit, and is 1250000." }
          - exp_labels: { alarm: limit, symbol: P, id: e, severity: warning, measure: es_money, model: m, level: "0.99" }
            exp_annotations: { summary: "P: the ES in money of m at level 0.99 went above its limit, and is 1500001." }
          - exp_labels: { alarm: limit, symbol: P, id: f, severity: warning, measure: loss_money }
            exp_annotations: { summary: "P: the loss within a bar went above its limit, and is 42000." }
          - exp_labels: { alarm: limit, symbol: Q, id: g, severity: warning, measure: loss_money }
            exp_annotations: { summary: "Q: the loss within a bar went above its limit." }
          - exp_labels: { alarm: limit, symbol: P, id: h, severity: warning, measure: stress_money }
            exp_annotations: { summary: "P: the loss under stress went above its limit." }

  - name: a breach warns while its bar is open, and again when it is confirmed
    interval: 1m
    input_series:
      - series: tailgauge_actionable_alert{alarm="breach", symbol="P", id="a", severity="warning", status="provisional", of="portfolio", model="m", level="0.99", state="open"}
        values: 1 stale
      - series: tailgauge_actionable_alert{alarm="breach", symbol="P", id="b", severity="warning", status="confirmed", of="portfolio", model="m", level="0.99", state="open"}
        values: _ 1 stale
    alert_rule_test:
      - alertname: TailgaugeBreach
        eval_time: 30m
        exp_alerts:
          - exp_labels: { alarm: breach, symbol: P, id: a, severity: warning, status: provisional, of: portfolio, model: m, level: "0.99" }
            exp_annotations: { summary: "P: a loss was beyond the VaR of m at level 0.99, while the bar was still open." }
          - exp_labels: { alarm: breach, symbol: P, id: b, severity: warning, status: confirmed, of: portfolio, model: m, level: "0.99" }
            exp_annotations: { summary: "P: a loss was beyond the VaR of m at level 0.99." }
      - { alertname: TailgaugeBreach, eval_time: 40m }

  - name: the other alarms are passed on
    interval: 1m
    input_series:
      - series: tailgauge_actionable_alert{alarm="kupiec", symbol="A", id="kupiec", severity="warning", of="symbol", model="m", level="0.99", window="all", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="christoffersen", symbol="A", id="christoffersen", severity="warning", of="symbol", model="m", level="0.99", window="all", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="traffic_light", symbol="A", id="traffic_light", severity="warning", of="symbol", model="m", level="0.99", window="all", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="challenger", symbol="A", id="a", severity="info", of="symbol", model="m", level="0.99", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="stale_feed", symbol="A", id="b", severity="warning", of="symbol", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="stale_position", symbol="P", id="c", severity="warning", of="portfolio", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="bad_price", symbol="B", id="d", severity="warning", of="symbol", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="suspect_price", symbol="D", id="e", severity="critical", of="symbol", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="frozen_price", symbol="E", id="f", severity="warning", of="symbol", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="correction", symbol="D", id="g", severity="warning", of="symbol", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="model_failing", symbol="C", id="h", severity="warning", of="symbol", model="m", state="open"}
        values: "1"
      - series: tailgauge_actionable_alert{alarm="symbol_halted", symbol="A", id="i", severity="critical", of="symbol", state="open"}
        values: "1"
    alert_rule_test:
      - alertname: TailgaugeBacktest
        eval_time: 0m
        exp_alerts:
          - exp_labels: { alarm: kupiec, symbol: A, id: kupiec, severity: warning, of: symbol, model: m, level: "0.99", window: all }
            exp_annotations: { summary: "A: m fails kupiec at level 0.99. Correct models do so too, now and then." }
          - exp_labels: { alarm: christoffersen, symbol: A, id: christoffersen, severity: warning, of: symbol, model: m, level: "0.99", window: all }
            exp_annotations: { summary: "A: m fails christoffersen at level 0.99. Correct models do so too, now and then." }
          - exp_labels: { alarm: traffic_light, symbol: A, id: traffic_light, severity: warning, of: symbol, model: m, level: "0.99", window: all }
            exp_annotations: { summary: "A: m fails traffic_light at level 0.99. Correct models do so too, now and then." }
      - alertname: TailgaugeChallenger
        eval_time: 0m
        exp_alerts:
          - exp_labels: { alarm: challenger, symbol: A, id: a, severity: info, of: symbol, model: m, level: "0.99" }
            exp_annotations: { summary: "A: m has been clearly better than the primary model at level 0.99." }
      - alertname: TailgaugeStaleFeed
        eval_time: 0m
        exp_alerts:
          - exp_labels: { alarm: stale_feed, symbol: A, id: b, severity: warning, of: symbol }
            exp_annotations: { summary: "A: prices have stopped, so VaR and ES may be out of date." }
      - alertname: TailgaugeStalePosition
        eval_time: 0m
        exp_alerts:
          - exp_labels: { alarm: stale_position, symbol: P, id: c, severity: warning, of: portfolio }
            exp_annotations: { summary: "P: a position lacks prices, so VaR and ES may be too low." }
      - alertname: TailgaugeBadPrice
        eval_time: 0m
        exp_alerts:
          - exp_labels: { alarm: bad_price, symbol: B, id: d, severity: warning, of: symbol }
            exp_annotations: { summary: "B: an unusable price was left out. VaR and ES do not reflect it." }
      - alertname: TailgaugeSuspectPrice
        eval_time: 0m
        exp_alerts:
          - exp_labels: { alarm: suspect_price, symbol: D, id: e, severity: critical, of: symbol }
            exp_annotations: { summary: "D: a close is probably wrong, and VaR and ES rest on it. Correct it or accept it." }
      - alertname: TailgaugeFrozenPrice
        eval_time: 0m
        exp_alerts:
          - exp_labels: { alarm: frozen_price, symbol: E, id: f, severity: warning, of: symbol }
            exp_annotations: { summary: "E: the price has stopped moving, so VaR and ES may be too low." }
      - alertname: TailgaugeCloseCorrected
        eval_time: 0m
        exp_alerts:
          - exp_labels: { alarm: correction, symbol: D, id: g, severity: warning, of: symbol }
            exp_annotations: { summary: "D: a past close has been corrected, so figures given since then may have been wrong." }
      - alertname: TailgaugeModelFailing
        eval_time: 0m
        exp_alerts:
          - exp_labels: { alarm: model_failing, symbol: C, id: h, severity: warning, of: symbol, model: m }
            exp_annotations: { summary: "C: m misses forecasts, or cannot be fitted." }
      - alertname: TailgaugeSymbolHalted
        eval_time: 0m
        exp_alerts:
          - exp_labels: { alarm: symbol_halted, symbol: A, id: i, severity: critical, of: symbol }
            exp_annotations: { summary: "A is halted after an error, and has no VaR or ES." }

  - name: a large correction warns only of the primary model at the alert level, on a symbol that is not held
    interval: 1m
    input_series:
      - { series: 'tailgauge_model_primary{model="m", level="0.99"}', values: "1" }
      - { series: 'tailgauge_model_primary{model="m", level="0.9"}', values: "0" }
      - { series: 'tailgauge_model_primary{model="other", level="0.99"}', values: "0" }
      - { series: 'tailgauge_symbol_held{symbol="A"}', values: "0" }
      - { series: 'tailgauge_symbol_held{symbol="HELD"}', values: "1" }
      - { series: 'tailgauge_correction_ratio{symbol="A", model="m", level="0.99"}', values: "1.3" }
      - { series: 'tailgauge_correction_ratio{symbol="A", model="m", level="0.9"}', values: "1.3" }
      - { series: 'tailgauge_correction_ratio{symbol="A", model="other", level="0.99"}', values: "1.3" }
      - { series: 'tailgauge_correction_ratio{symbol="B", model="m", level="0.99"}', values: "1.1" }
      - { series: 'tailgauge_correction_ratio{symbol="HELD", model="m", level="0.99"}', values: "1.3" }
    alert_rule_test:
      - alertname: TailgaugeLargeCorrection
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: warning, symbol: A, model: m, level: "0.99" }
            exp_annotations: { summary: "A: m has scaled itself by 1.30 to hold its breach rate at level 0.99." }

  - name: a fault of the pipeline fires if it lasts
    interval: 1m
    input_series:
      - { series: 'up{job="tailgauge", instance="1"}', values: 0x9 }
      - { series: 'up{job="tailgauge", instance="2"}', values: 1x9 }
      - { series: 'tailgauge_ready{instance="2"}', values: 0x9 }
      - { series: 'tailgauge_ready{instance="3"}', values: 0 0 0 1x6 }
      - { series: 'tailgauge_model_up{instance="2", model="mine"}', values: 0x9 }
      - { series: 'tailgauge_model_up{instance="3", model="mine"}', values: 1 0 1x7 }
      - { series: 'tailgauge_model_up{instance="2", model="llm"}', values: 0x9 }
      - { series: 'tailgauge_model_up{instance="3", model="llm"}', values: 0x9 }
      - { series: 'tailgauge_pending_forecasts{instance="2", model="llm"}', values: 0x9 }
      - { series: 'tailgauge_pending_forecasts{instance="3", model="llm"}', values: 0x9 }
      - { series: 'tailgauge_model_primary{instance="2", model="mine"}', values: 0x9 }
      - { series: 'tailgauge_model_primary{instance="2", model="llm"}', values: 0x9 }
      - { series: 'tailgauge_model_primary{instance="3", model="llm"}', values: 1x9 }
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
          - exp_labels: { severity: warning, instance: "3", model: llm }
            exp_annotations: { summary: "llm hangs or does not answer on 3. The worker's log says where." }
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

  - name: lost ticks and the limits, and lost ticks that were found before the first scrape
    interval: 1m
    input_series:
      - { series: 'tailgauge_messages_missed_total{instance="1"}', values: 0x99 }
      - { series: 'tailgauge_messages_missed_total{instance="2"}', values: 40x99 }
      - { series: 'tailgauge_ticks_rejected_total{reason="too_many_symbols"}', values: 0 0 1x30 }
      - { series: 'tailgauge_requests_refused_total{instance="1", reason="busy"}', values: 0+3x9 }
      - { series: 'tailgauge_requests_refused_total{instance="1", reason="resent"}', values: 0+3x9 }
    alert_rule_test:
      - alertname: TailgaugeTicksLost
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, instance: "2" }
            exp_annotations: { summary: "2 found that ticks had expired before it read them." }
      - { alertname: TailgaugeTicksLost, eval_time: 75m }
      - alertname: TailgaugeSymbolsRefused
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "New symbols are rejected, since max_symbols has been reached." }
      - { alertname: TailgaugeSymbolsRefused, eval_time: 50m }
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

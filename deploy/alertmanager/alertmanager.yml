# As shipped, both receivers are empty: alerts show at http://127.0.0.1:9093 and go no further.
# Before you lengthen a group_interval, lengthen keep_firing_for in ../prometheus/rules.yml. An
# alert that ends before its group is next due is never sent.
route:
  receiver: desk
  # Not by symbol, so that a crash of the whole market is one message of each kind. `of` keeps
  # portfolios apart from symbols.
  group_by: [alertname, of]
  group_wait: 30s
  group_interval: 30m
  repeat_interval: 24h
  routes:
    - matchers: ['severity="critical"']
      receiver: pager
      group_interval: 5m
      repeat_interval: 12h
      routes:
        # A fault of the pipeline has no id. In a group with others that still fire, its next
        # occurrence could be taken for the one that has been sent.
        - &each_on_its_own
          matchers: ['symbol=""']
          group_by: ["..."]
    - *each_on_its_own
    - matchers: ['of="portfolio"']
      group_interval: 5m
    - matchers: ['alertname="TailgaugeLimit"']
      group_interval: 5m

inhibit_rules:
  - source_matchers: ['alertname="TailgaugeDrift"']
    target_matchers: ['alertname="TailgaugeBacktest"']
    equal: [symbol, model, level]

receivers:
  - name: pager
    # pagerduty_configs:
    #   - routing_key_file: /etc/alertmanager/pagerduty.secret
  - name: desk
    # slack_configs:
    #   - api_url_file: /etc/alertmanager/slack.secret
    #     send_resolved: true
    #     text: "{{ len .Alerts.Firing }} firing, such as {{ (index .Alerts 0).Annotations.summary | html }}"

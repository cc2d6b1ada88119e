# As shipped, both receivers are empty: alerts show at http://127.0.0.1:9093 and go no further.
route:
  receiver: desk
  # Not by symbol, so that a crash of the whole market is one message of each kind.
  group_by: [alertname]
  group_wait: 30s
  group_interval: 1h
  repeat_interval: 24h
  routes:
    - matchers: ['severity="critical"']
      receiver: pager
      group_interval: 10m
      repeat_interval: 12h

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
    #     text: "{{ len .Alerts.Firing }} firing, such as {{ (index .Alerts 0).Annotations.summary | html }}"

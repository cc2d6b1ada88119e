global:
  scrape_interval: 30s
  # With max_series raised, a busy worker can come near the default of ten seconds.
  # docs/deploy.md has the figures.
  scrape_timeout: 30s
  evaluation_interval: 15s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: tailgauge
    authorization:
      credentials_file: /secrets/read/token
    static_configs:
      - targets: ["worker-1:8750", "worker-2:8750"]
    # Found by name, so that it is not a target that is down when its profile is off.
    dns_sd_configs:
      - { names: [worker-gpu], type: A, port: 8750 }

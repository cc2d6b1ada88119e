apiVersion: 1
providers:
  - name: tailgauge
    folder: tailgauge
    type: file
    options: { path: /etc/grafana/dashboards }

apiVersion: 1
providers:
  - name: Midstream
    type: file
    options:
      path: /etc/grafana/dashboards

apiVersion: 1
providers:
  - name: kextd
    type: file
    options:
      path: /etc/grafana/dashboards

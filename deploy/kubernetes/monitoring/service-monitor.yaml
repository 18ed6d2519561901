apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: kextd
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: kextd}
  endpoints:
    - {port: http, path: /metrics, interval: 15s}

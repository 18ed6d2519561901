apiVersion: v1
kind: Service
metadata:
  name: kextd
  labels: {app.kubernetes.io/name: kextd}
spec:
  clusterIP: None
  publishNotReadyAddresses: true # a replica that is restoring has metrics too
  selector: {app.kubernetes.io/name: kextd}
  ports:
    - {name: http, port: 9464, targetPort: http}

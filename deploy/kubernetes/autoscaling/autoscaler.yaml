apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: kextd
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: kextd}
  minReplicas: 2
  maxReplicas: 6 # the input's partitions: further replicas would get no work
  metrics:
    - type: Pods
      pods:
        metric: {name: kextd_consumer_lag}
        target: {type: AverageValue, averageValue: 100k}
    # Replicas that just keep up have no lag. Without this they would be taken away, and the lag would come back.
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 70}
  # Each change moves shards, and a shard that is being restored adds to the lag.
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 120
      policies:
        - {type: Percent, value: 100, periodSeconds: 120}
    scaleDown:
      stabilizationWindowSeconds: 600
      policies:
        - {type: Pods, value: 1, periodSeconds: 300}

# The monitoring overlay, and an autoscaler that follows the lag. It needs metrics-server and prometheus-adapter.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../monitoring, autoscaler.yaml]
patches:
  - path: deployment.yaml

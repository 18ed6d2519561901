apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, service.yaml, disruption-budget.yaml]
configMapGenerator:
  - name: kextd
    files: [kextd.toml]
images:
  - name: kextd
    newName: kextd # where you pushed the image
    newTag: 0.1.0

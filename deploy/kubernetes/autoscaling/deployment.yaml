apiVersion: apps/v1
kind: Deployment
metadata:
  name: kextd
spec:
  replicas: null # or each apply would undo the autoscaler's work
  template:
    spec:
      containers:
        - name: kextd
          env:
            # Or keyed. In layout topic, more replicas only stand by. This wins over kextd.toml.
            - {name: KEXTD_KAFKA__LAYOUT, value: spread}
            # It counts for each shard, and one replica may be left with all six: a sixth of the base's.
            - {name: KEXTD_LIMITS__MAX_STATE_BYTES, value: "80000000"}

apiVersion: kubernetes.dask.org/v1
kind: DaskWorkerGroup
metadata:
  name: cec-spot
spec:
  cluster: cec
  worker:
    replicas: 2
    spec:
      # Each cloud labels its spot nodes differently; these are GKE's.
      nodeSelector:
        cloud.google.com/gke-spot: "true"
      tolerations:
        - {key: cloud.google.com/gke-spot, operator: Exists, effect: NoSchedule}
      containers:
        - name: worker
          image: dask-cec:local
          args:
            - dask
            - worker
            # The operator deletes pods by this name, so there is one process in each.
            - --name
            - $(DASK_WORKER_NAME)
            - --nworkers
            - "1"
            - --nthreads
            - "4"
            - --memory-limit
            - 16GiB
            # How many shards this worker holds, and that the autoscaler must leave it alone.
            - --resources
            - CEC_SHARDS=2,CEC_KEEP=1
          env:
            # A node's pods go together, so the margin must cover the whole node.
            - name: DASK_CEC__DOMAIN
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
          envFrom:
            - secretRef:
                name: cec-store
                optional: true
          resources:
            requests: {cpu: "4", memory: 16Gi}
            limits: {memory: 16Gi}

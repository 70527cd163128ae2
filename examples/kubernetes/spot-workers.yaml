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
      # Each worker is a Deployment of its own, so nothing else spreads them over the nodes.
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {dask.org/workergroup-name: cec-spot}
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
            - --dashboard-address
            - ":8788"
            # How many shards this worker holds, and that the autoscaler must leave it alone.
            - --resources
            - CEC_SHARDS=2,CEC_KEEP=1
          env:
            # A node's pods go together, so the margin must cover the whole node.
            - name: DASK_CEC__DOMAIN
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
          ports:
            - {name: http-dashboard, containerPort: 8788, protocol: TCP}
          # Ready while every matrix has its margin. The disruption budget goes by this.
          readinessProbe:
            httpGet: {port: http-dashboard, path: /cec/ready}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 1
          envFrom:
            - secretRef:
                name: cec-store
                optional: true
          resources:
            requests: {cpu: "4", memory: 16Gi}
            limits: {memory: 16Gi}

apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: cec
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: dask-cec:local
          args: [dask, scheduler, --preload, dask_cec]
          env:
            # Dask's default routes, and last the API that the operator scales through.
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: >-
                ["distributed.http.scheduler.prometheus",
                "distributed.http.scheduler.info",
                "distributed.http.scheduler.json",
                "distributed.http.health",
                "distributed.http.proxy",
                "distributed.http.statics",
                "distributed.http.scheduler.api"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 5
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
    service:
      # The API has no authentication, so the service stays inside the cluster.
      type: ClusterIP
      selector:
        dask.org/cluster-name: cec
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      # Each worker is a Deployment of its own, so nothing else spreads them over the nodes.
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {dask.org/workergroup-name: cec-default}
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
            - "2"
            - --memory-limit
            - 8GiB
            - --dashboard-address
            - ":8788"
            # How many shards this worker holds.
            - --resources
            - CEC_SHARDS=1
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
            requests: {cpu: "2", memory: 8Gi}
            limits: {memory: 8Gi}

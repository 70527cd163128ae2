# A drain evicts one worker at a time. The workers' readiness probes hold back the next eviction
# until every matrix has its margin again.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cec-workers
spec:
  # At most the least `tolerate` of your matrices.
  maxUnavailable: 1
  selector:
    matchLabels:
      dask.org/cluster-name: cec
      dask.org/component: worker

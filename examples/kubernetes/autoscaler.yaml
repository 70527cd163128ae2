apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: cec
spec:
  cluster: cec
  # These bound the DaskCluster's own workers. CEC_KEEP keeps the spot group out of it.
  minimum: 0
  maximum: 12

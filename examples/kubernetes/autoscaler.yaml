apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: cec
spec:
  cluster: cec
  # These bound the DaskCluster's own workers. The spot group keeps its size.
  minimum: 0
  maximum: 12

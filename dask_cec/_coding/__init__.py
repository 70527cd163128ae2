"""The erasure code over the reals. Knows nothing of Dask or Zarr."""

"""Runs on clients and workers: what a step computes. It knows nothing of who computes it.

It is arithmetic alone, and may import neither Dask nor Zarr.
"""

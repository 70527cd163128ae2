"""Runs on clients and workers, and in a thread on the scheduler: the erasure code.

It is arithmetic alone, and may import neither Dask nor Zarr.
"""

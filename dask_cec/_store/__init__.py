"""Runs on clients and in workers' threads: the Zarr layout, checksums and repair.

Its calls block, so the scheduler may only pass its records on. It may not import Dask.
"""

"""Runs in every process: what they tell each other, how, and what leans on Dask's internals.

It may keep no state about a matrix, and may import no process's own side.
"""

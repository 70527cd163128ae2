"""Runs in every process: who computes which rows.

It may not wait, talk to a process, read the clock or import Dask. Time is an argument.
"""

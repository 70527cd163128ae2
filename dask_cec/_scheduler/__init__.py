"""Runs on the scheduler's event loop: who holds which shard, and where our tasks go.

It may never block, read a store or do arithmetic on a matrix. It may touch no task outside the
graph of a product that is waiting.
"""

"""Runs wherever people look: the table and the picture on a client or a scheduler, and the CLI.

It only shows snapshots. It may change nothing, on the cluster or in a store.
"""

"""Runs on the client, and in its tasks: what people pass, turned into arrays or refused.

It knows nothing of shards.
"""

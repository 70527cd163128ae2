"""Runs on workers: the plugin that keeps shards, the kernel, and the functions that are tasks.

It may not import the client's or the scheduler's side. Loads and all but tiny jobs run in threads,
never on the worker's event loop.
"""

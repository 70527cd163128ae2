"""Runs in the user's process: `encode` and `open_coded`, which pin a matrix and return its handle.

Calls here may block, so none may run on an event loop. No function from here may go into a task.
"""

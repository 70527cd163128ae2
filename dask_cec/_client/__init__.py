"""Runs in the user's process: `encode`, `open_coded`, the handles and their task graphs.

Calls here may block, so none may run on an event loop. Nothing else in the package may import this,
and no function from here may go into a task.
"""

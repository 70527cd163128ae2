"""Runs in the user's process: the handles, their views, steps and task graphs.

Calls here may block, so none may run on an event loop. No function from here may go into a task.
"""

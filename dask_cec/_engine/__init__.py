"""Runs in whichever process wants a product: a client, or a worker in a task.

Arithmetic stays in the calling thread, and the event loop only moves messages. It may not assume
which kind of process it is in.
"""

"""What we need of Dask and distributed, and they do not promise. A test checks each assumption.

`on_scheduler`, `on_worker` and `on_client` each lean on one kind of process, `comms` on the
connections between them, and `pages` on their HTTP servers. `graphs` and `row_order` lean on task
graphs and collections.
"""

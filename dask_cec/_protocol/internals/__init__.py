"""What we need of Dask and distributed, and they do not promise. A test checks each assumption.

`on_scheduler`, `on_worker` and `on_client` each lean on one kind of process, and `comms` on the
connections between them. `graphs` and `row_order` lean on task graphs and collections.
"""

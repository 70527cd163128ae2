"""Finding the Dask client that a call should use."""

from distributed import Client, get_client


def find_client(client: Client | None) -> Client:
    """Return ``client``, or else the default one. Raise if blocking calls cannot use it."""
    if client is None:
        try:
            client = get_client()
        except ValueError:
            raise ValueError(
                "No Dask client is running, and shards live on a cluster's workers. Start one "
                "with dask.distributed.Client(), or pass client=."
            ) from None
    if not isinstance(client, Client):
        raise TypeError(f"client must be a dask.distributed.Client; got {type(client).__name__}.")
    if client.asynchronous:
        raise TypeError("dask-cec's calls block; use a Client without asynchronous=True.")
    if client.status != "running":
        raise ValueError(f"The client is {client.status}. Pass a running dask.distributed.Client.")
    return client

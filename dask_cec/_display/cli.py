"""``dask cec``."""

import asyncio
import json

import click
import dask
from dask.utils import parse_timedelta
from distributed import Security
from distributed.core import ConnectionPool

from dask_cec._blocking import HUNG_SECONDS
from dask_cec._display.status import Status
from dask_cec._errors import CorruptShardError
from dask_cec._protocol import rpc
from dask_cec._protocol.messages import Snapshot
from dask_cec._schemes import reader_of
from dask_cec._store.location import Location
from dask_cec._store.manifests import read_manifest


class _CannotCheck(click.ClickException):
    """A failure to find out. It exits with 2, since 1 means damage."""

    exit_code = 2


async def _snapshots(address: str) -> list[Snapshot]:
    """Ask a scheduler for the state of each of its matrices."""
    connect_timeout = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    pool = ConnectionPool(connection_args=Security().get_connection_args("client"))
    async with pool, asyncio.timeout(min(connect_timeout, HUNG_SECONDS)):
        if not await rpc.is_served(pool, address):
            return []
        await rpc.require_same_release(pool, address)
        snapshots: list[Snapshot] = await rpc.call(pool, address, "snapshots")
    return snapshots


@click.group()
def cec() -> None:
    """Inspect coded matrices and their stores."""


@cec.command()
@click.argument("address")
def status(address: str) -> None:
    """Print the status of every coded matrix on the scheduler at ADDRESS.

    TLS settings come from Dask's configuration.
    """
    try:
        snapshots = asyncio.run(_snapshots(address))
    except RuntimeError as error:
        raise _CannotCheck(str(error)) from None
    except (OSError, ValueError, TypeError) as error:
        raise _CannotCheck(
            f"Cannot reach a scheduler at {address}: {str(error) or 'no answer'}. "
            "Give the scheduler's own address, like tcp://host:8786, not its dashboard's."
        ) from None
    tables = [repr(Status.of(snapshot)) for snapshot in snapshots]
    click.echo("\n\n".join(tables) or "No coded matrix is on this cluster.")


@cec.command()
@click.argument("store")
@click.option("--storage-options", metavar="JSON", help="fsspec options for a URL.")
def verify(store: str, storage_options: str | None) -> None:
    """Check every checksum in STORE.

    Exits with 0 if it is intact, 1 if it is damaged, and 2 if some of it cannot be read.
    """
    try:
        options = json.loads(storage_options or "{}")
    except ValueError:
        options = None
    if not isinstance(options, dict):
        raise _CannotCheck('--storage-options must be a JSON object, like {"anon": true}.')
    try:
        location = Location(store, options)
        reader = reader_of(location, read_manifest(location))
        summary = reader.check()
    except CorruptShardError as error:
        raise click.ClickException(str(error)) from None
    except (OSError, ValueError) as error:
        raise _CannotCheck(str(error)) from None

    for what, problem in reader.problems.items():
        click.echo(f"{what} {problem}")
    if reader.unread:
        unread = "\n".join(
            f"{what} could not be read. {why}" for what, why in reader.unread.items()
        )
        if reader.problems:
            raise click.ClickException(f"{unread}\nSo {location} is damaged, perhaps beyond this.")
        raise _CannotCheck(f"{unread}\nNo damage was found in the rest. Try again.")
    if reader.problems:
        raise click.ClickException(f"{location} is damaged: {summary}; encode it again.")
    click.echo(f"{location} is intact: {summary}.")

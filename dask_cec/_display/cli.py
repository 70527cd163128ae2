"""``dask cec``."""

import asyncio
import json

import click
import dask
import numpy as np
from dask.utils import parse_timedelta
from distributed import Security
from distributed.core import ConnectionPool

from dask_cec._blocking import HUNG_SECONDS
from dask_cec._display.status import Status
from dask_cec._errors import CorruptShardError
from dask_cec._kernels import native
from dask_cec._kernels.dense import unrolled_width
from dask_cec._kernels.rows import RowType, loop_dtype
from dask_cec._protocol import rpc
from dask_cec._protocol.messages import Snapshot
from dask_cec._schemes import reader_of
from dask_cec._store.extras_io import check_extras
from dask_cec._store.location import Location
from dask_cec._store.manifests import read_manifest
from dask_cec._worker import loop_cache

_USUAL_TYPES = (
    "float64",
    "float32",
    "int8",
    "gapped-int8",
    "sparse-float64",
    "sparse-float32",
    "table-float64",
    "table-float32",
)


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
    """Inspect coded matrices and their stores, and compile the workers' loops."""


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
        manifest = read_manifest(location)
        reader = reader_of(location, manifest)
        summary = reader.check()
        check_extras(reader, manifest)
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


@cec.command(name="compile")
@click.argument("types", nargs=-1)
@click.option("--columns", type=click.IntRange(1), multiple=True, help="A dense matrix's width.")
@click.option("--native", "is_native", is_flag=True, help="For this processor alone.")
def compile_loops(types: tuple[str, ...], columns: tuple[int, ...], is_native: bool) -> None:
    """Compile the workers' loops ahead of time, as in an image.

    TYPES are those of the matrices, such as float32 or sparse-float64. By default they are the
    usual ones. The loops go to $NUMBA_CACHE_DIR, or else to the user's cache.
    """
    row_types = dict.fromkeys(
        t for name in types or _USUAL_TYPES for t in _row_types(name, columns)
    )
    processors = native.usable_processors()[:1] if is_native else native.portable_processors()
    folder = loop_cache.shared_folder()
    if loop_cache.writable_folder() != folder:
        raise click.ClickException(f"Cannot write to {folder}. Set NUMBA_CACHE_DIR to a full path.")
    try:
        for processor in processors:
            for row_type in None, *row_types:
                loop_cache.compile_loops(row_type, processor)
            click.echo(f"Compiled for {processor.name}, in {folder}.")
    except RuntimeError as error:
        raise click.ClickException(f"Numba failed: {error}") from None


def _row_types(name: str, widths: tuple[int, ...]) -> list[RowType]:
    """Return what to compile for matrices of one type: of any width, and of these."""
    form, _, dtype_name = name.rpartition("-")
    try:
        dtype = np.dtype(dtype_name)
    except TypeError:
        dtype = np.dtype(object)
    is_float = dtype in (np.float32, np.float64)
    has_loops = {
        "": is_float or dtype.kind in "biu",
        "sparse": is_float or dtype.kind in "biu",
        "table": is_float,
        "gapped": dtype.kind in "iu" and dtype.itemsize <= 2,
    }
    if not has_loops.get(form):
        raise click.BadParameter(
            f"{name!r} has no loops. Give types like {', '.join(_USUAL_TYPES)}."
        )
    if form == "sparse":
        return [RowType(loop_dtype(dtype), "uint32")]
    if form == "gapped":
        return [RowType(dtype.name, None, 0, form)]
    unrolled = [0, *map(unrolled_width, widths)]
    if form == "table":
        return [RowType(dtype.name, c, n, form) for c in ("uint16", "uint32") for n in unrolled]
    return [RowType(loop_dtype(dtype), None, width) for width in unrolled]

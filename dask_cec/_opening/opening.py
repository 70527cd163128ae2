"""`encode` and `open_coded`."""

import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

from distributed import Client
from numpy.typing import DTypeLike

from dask_cec._client.handles import CodedMatrix
from dask_cec._client.lookup import find_client
from dask_cec._client.matrix import ClientMatrix, schema_in
from dask_cec._client.pinned import name_the_pinned, release_once_unused
from dask_cec._client.view_spec import ViewSpec
from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._errors import StoreUnreachableError, warn, whole_number
from dask_cec._inputs import arguments, frames, measuring
from dask_cec._inputs.contents import Wanted, read_contents
from dask_cec._inputs.gaps import GapRule
from dask_cec._inputs.grid import Cluster
from dask_cec._inputs.joint import JointRows
from dask_cec._inputs.order import EncodedOrder, order_of
from dask_cec._opening import encodings
from dask_cec._opening.reservation import ClientReservation, install_plugin
from dask_cec._placement.sizing import Sigma
from dask_cec._protocol.messages import MatrixSpec
from dask_cec._protocol.settings import Settings
from dask_cec._schemes import completed, reader_of, scheme_of
from dask_cec._schemes.scheme import Scheme
from dask_cec._store.checks import NonFiniteError
from dask_cec._store.draft import Draft
from dask_cec._store.location import Location, StoreLike
from dask_cec._store.manifests import Manifest, read_manifest
from dask_cec._store.schema import Schema


def encode(
    A: Any,
    store: StoreLike | None = None,
    *,
    row_data: Sequence[str] | Mapping[str, Any] | None = None,
    categorical: Sequence[str] | None = None,
    drop_first: bool = False,
    impute: str | float | None = None,
    missing: float | str | None = None,
    dtype: DTypeLike | None = None,
    scheme: str | None = None,
    tolerate: int = 1,
    data_shards: int | None = None,
    sigma: int | Mapping[Any, int] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    timeout: float | str | timedelta | None = None,
    client: Client | None = None,
) -> CodedMatrix:
    """Write a matrix to a Zarr store, coded or replicated, and pin its shards to the workers.

    Parameters
    ----------
    A
        A two-dimensional array: NumPy, Dask, Zarr, sparse, or anything array-like. Or a pandas or
        Dask frame, whose text columns are categories, with a column of the matrix for each level.
        What has a shape, a dtype and slicing, as an HDF5 dataset does, is never loaded whole.
    store
        A path, URL or Zarr store that the client and every worker can reach. By default a
        temporary folder, which `CodedMatrix.release` removes.
    row_data
        Labels, weights or offsets to store beside the matrix, for `CodedMatrix.row_data`. Either
        the names of some of a frame's columns, which are then no features, or a mapping from name
        to an array with an entry for each row.
    categorical
        The names of more columns to take as categories: numbers, or text that would be refused.
    drop_first
        Leave out the column of each category's first level.
    impute
        What fills a gap in a column of numbers: "mean", or a number. By default gaps are refused.
        A gap in a category is a level of its own.
    missing
        A value that marks a gap, besides NaN, NA and a mask.
    dtype
        The type to keep the matrix in: float32, float64, complex64 or complex128. ``A`` is
        converted a stripe at a time. By default it is the smallest of them that holds ``A``'s
        floats, and float64 for integers. Replicas keep integers as they are, and may be given any
        integer type that holds every value exactly.
    scheme
        "coded" keeps erasure-coded shards. "replicated" keeps ``tolerate`` + 1 copies of blocks of
        rows, which stay sparse, and keep integers at their own width. By default a dense matrix
        is coded. Replicas are for a sparse one, for categories, and for small integers with
        ``impute``.
    tolerate
        How many workers may be lost at once. Healing and scale-down keep this margin. Unless
        it is 0, they also cover the loss of ``cec.tolerate-domains`` hosts or other domains.
    data_shards
        How many shards decode the matrix. By default the most that those margins allow.
        For replicas, how many blocks the rows are cut into; by default several for each worker.
    sigma
        How many shards a worker holds: one count, or a mapping from worker name to count. By
        default the worker's ``CEC_SHARDS`` resource, or else a count that follows its memory.
        For replicas it is the most that a worker holds.
    overwrite
        Replace a coded store. The old one stays usable until the new one is whole.
    storage_options
        Options for a URL's fsspec file system. They are never saved or logged.
    timeout
        How long a product waits for enough shards. By default the setting ``cec.timeout``.
    client
        By default the current client.

    Returns
    -------
    CodedMatrix
        Ready to use: the workers present hold their shards.

    Raises
    ------
    MemoryError
        If the shards would not fit in the workers' memory. Nothing has been written then.
    FileExistsError
        If ``store`` holds anything that may not be replaced.

    Examples
    --------
    >>> X = cec.encode(np.ones((1000, 10)), "ones.zarr", tolerate=2)
    >>> X.status().tolerates
    2
    """
    tolerate = whole_number("tolerate", tolerate, minimum=0)
    if data_shards is not None:
        data_shards = whole_number("data_shards", data_shards, minimum=1)
    given_sigma = arguments.check_sigma(sigma)
    gaps = GapRule.checked(impute, missing)
    wanted = Wanted.checked(dtype, scheme, gaps, categorical, drop_first, row_data)
    settings = Settings.read(timeout)
    if store is None and storage_options:
        raise ValueError("storage_options apply only to a URL; pass one as the store.")
    client = find_client(client)
    order = order_of(A)
    options = encodings.Options(wanted, tolerate, data_shards, given_sigma, settings, order)
    attempt = partial(_encode, A, store, storage_options, overwrite, options, client)
    # Joint rows have been measured already, and only whoever did that can start again.
    return attempt(False) if isinstance(A, JointRows) else measuring.retrying(attempt)


def _encode(
    A: Any,
    store: StoreLike | None,
    storage_options: Mapping[str, Any] | None,
    overwrite: bool,
    options: encodings.Options,
    client: Client,
    keep: bool,
) -> CodedMatrix:
    """Make one attempt at `encode`. See `measuring.retrying` for ``keep``."""
    tolerate = options.tolerate
    data_shards = options.data_shards
    given_sigma = options.sigma
    settings = options.settings
    cluster = Cluster(client, settings.timeout)
    with _naming_columns(A), ExitStack() as held, ExitStack() as on_failure:
        contents = read_contents(
            A, options.wanted, options.order, cluster, settings.stripe_bytes, held, keep=keep
        )
        encoding = encodings.choose_encoding(contents, options)
        install_plugin(client)
        remove_folder = None
        if store is None:
            store = os.path.join(tempfile.gettempdir(), f"dask-cec-{uuid.uuid4().hex}")
            # Tied to the client, not the handle: a lazy product may outlive its handle.
            remove_folder = weakref.finalize(client, _remove_temporary, store, os.getpid())
            on_failure.callback(remove_folder)
            os.mkdir(store, 0o700)  # last, so that no Ctrl-C can leave it behind
        draft = Draft(Location(store, storage_options), overwrite=overwrite)
        on_failure.push(lambda _, error, __: _discard_draft(draft, client, error))
        draft.begin()

        reservation = _reserve(on_failure, client, draft.location, draft.generation, settings)
        survey, sigma_rule, sizing = reservation.size_for_workers(
            given_sigma, data_shards, tolerate, encoding.footprint, encoding.sizer
        )
        reservation.warn_once(survey.left_out)
        extras = encodings.write_beside(contents, draft, reservation, survey, sizing)
        manifest = encoding.write(draft, reservation, survey, sigma_rule, sizing, extras)
        release_once_unused(client, draft.location)
        try:
            draft.remove_older()
        except StoreUnreachableError as error:
            warn(f"The new matrix is whole, but the old one's files remain. {error}")
        spec = _spec(draft.location, manifest, sigma_rule, settings)
        order = EncodedOrder.of(A, options.order, has_changed=keep)
        handle = _pin(on_failure, reservation, spec, scheme_of(manifest, settings), remove_folder)
        handle._matrix.order = order
        handle._matrix.schema = contents.schema or Schema()
        return handle


@contextmanager
def _naming_columns(A: Any) -> Iterator[None]:
    """Have an error about a NaN in a frame of numbers give its column's name."""
    try:
        yield
    except NonFiniteError as error:
        frame = A.matrix if isinstance(A, JointRows) else A
        if frames.is_frame(frame):
            value, row, column = error.args
            error.args = value, row, list(frame.columns)[column]
        raise


def open_coded(
    store: StoreLike,
    *,
    sigma: int | Mapping[Any, int] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    timeout: float | str | timedelta | None = None,
    client: Client | None = None,
) -> CodedMatrix:
    """Pin the shards of a store that `encode` wrote, from any client and on any cluster.

    If the cluster holds them already, the new handle shares them.

    Parameters
    ----------
    store
        The path, URL or Zarr store that was given to `encode`.
    sigma
        How many shards a worker holds: one count, or a mapping from worker name to count.
    storage_options
        Options for a URL's fsspec file system. They are never saved or logged.
    timeout
        How long to wait for workers, and how long a product waits for enough shards.
    client
        By default the current client.

    Returns
    -------
    CodedMatrix
        Ready to use: the workers present hold their shards.

    Raises
    ------
    CorruptShardError
        If the store is damaged beyond what its parity can repair.

    Examples
    --------
    >>> cec.encode(np.eye(4), "eye.zarr").release()
    >>> cec.open_coded("eye.zarr").shape
    (4, 4)
    """
    given_sigma = arguments.check_sigma(sigma)
    settings = Settings.read(timeout)
    location = Location(store, storage_options)
    manifest = completed(location, read_manifest(location))
    schema = schema_in(location, manifest)
    client = find_client(client)
    install_plugin(client)

    layout = manifest.layout
    scheme = scheme_of(manifest, settings)
    spec = _spec(location, manifest, Sigma(given_sigma), settings)
    with ExitStack() as on_failure:
        reservation = _reserve(on_failure, client, location, layout.generation, settings)
        if not reservation.link.call("is_pinned", spec):
            survey, sigma_rule, _ = reservation.size_for_workers(
                given_sigma,
                layout.data_shards,
                manifest.tolerate,
                lambda _: (layout.shard_bytes, layout.exponent_bytes),
                scheme.sizer,
            )
            reservation.warn_once(survey.left_out)
            spec = replace(spec, sigma=sigma_rule)
        handle = _pin(on_failure, reservation, spec, scheme)
        handle._matrix.schema = schema
        return handle


def _reserve(
    on_failure: ExitStack, client: Client, location: Location, generation: str, settings: Settings
) -> ClientReservation:
    """Begin a reservation, which ``on_failure`` will end."""
    reservation = ClientReservation(client, location, generation, settings)
    on_failure.callback(reservation.end)
    on_failure.push(lambda _, error, __: name_the_pinned(client, error))
    reservation.begin()
    return reservation


def _spec(location: Location, manifest: Manifest, sigma: Sigma, settings: Settings) -> MatrixSpec:
    """Describe a matrix for the scheduler, under a new id."""
    return MatrixSpec(uuid.uuid4().hex[:16], location, manifest, sigma, settings)


def _pin(
    on_failure: ExitStack,
    reservation: ClientReservation,
    spec: MatrixSpec,
    scheme: Scheme,
    on_release: Callable[[], object] | None = None,
) -> CodedMatrix:
    """Have the shards loaded, and return the handle.

    ``on_failure`` is emptied only when nothing more can fail.
    """
    reader = reader_of(spec.location, spec.manifest)
    parity = reader.parity()
    planner = scheme.planner(reader)
    handle = uuid.uuid4().hex
    client = reservation.client
    on_failure.callback(reservation.link.give_back, "release", handle)
    pinned: MatrixSpec = reservation.link.call("attach", spec, parity, handle, client.id)
    reservation.warn_once(reader.notices())
    reservation.wait_for_shards(pinned, handle)
    reservation.end()
    matrix = ClientMatrix(replace(spec, id=pinned.id), handle, on_release)
    matrix.own(client, scheme, planner)
    on_failure.pop_all()
    return CodedMatrix(ViewSpec(matrix))


def _remove_temporary(folder: str, owner: int) -> None:
    """Remove a temporary store, if this is the process ``owner`` that made it."""
    # A forked child inherits the finalizer, and runs it when it exits.
    if os.getpid() != owner:
        return
    try:
        shutil.rmtree(folder, ignore_errors=True)
    except KeyboardInterrupt:
        # A finalizer runs only once, so nothing else would remove the rest.
        shutil.rmtree(folder, ignore_errors=True)
        raise
    if os.path.lexists(folder):
        warn(f"The temporary store {folder} could not be removed. Remove it yourself.")


def _discard_draft(draft: Draft, client: Client, cause: BaseException | None) -> None:
    """Leave nothing of a failed encode. The error that caused this is the one to report."""
    try:
        if draft.withdraw():
            with suppress(OSError, RuntimeError, AttributeError):
                SchedulerLink(client).call("drain", draft.generation)
            draft.discard()
    except StoreUnreachableError as error:
        if cause is not None:
            cause.add_note(f"The failed encode's files may remain. {error}")

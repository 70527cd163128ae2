"""Bringing shards into memory: read where the store has them, made from the rest where not."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from dask_cec._coding import blocks
from dask_cec._store.coded.layout import generator_row
from dask_cec._store.coded.reading import CodedReader
from dask_cec._store.coded.writing import ParitySaver
from dask_cec._store.drivers import REQUESTS_AT_ONCE
from dask_cec._types import Array


@dataclass(frozen=True)
class Loaded:
    """Shards in memory, and which new parity was added to the store, or why none was."""

    shards: dict[int, Array]
    saved: list[int]
    not_saved_because: str | None


def load_shards(
    reader: CodedReader,
    shards: Sequence[int],
    parity: Array,
    exponents: Array,
    *,
    save_below: int,
    cancelled: threading.Event,
) -> Loaded:
    """Return ``shards``, contiguous and with rows scaled, using about one stripe of buffer.

    New parity shards numbered below ``save_below`` are added to the store.
    """
    layout = reader.layout
    coefficients = {shard: generator_row(parity, shard) for shard in shards}
    records = {shard: reader.record(shard) for shard in shards}
    # Another cluster may have saved a different row under the same number.
    stored = {
        n for n, record in records.items() if record and record.coefficients == coefficients[n]
    }
    new = {n for n in shards if records[n] is None and reader.manifest.shards <= n < save_below}
    resident = {shard: np.empty(layout.shard_shape, layout.dtype) for shard in shards}
    to_make = {stripe: sorted(set(shards) - stored) for stripe in range(layout.stripes)}

    def put(shard: int, stripe: int, chunk: Array) -> None:
        """Put a stored chunk in its place in memory, scaled if it is data."""
        rows = layout.shard_rows(stripe)
        target = resident[shard][rows]
        if shard < layout.data_shards:
            blocks.scale_rows(chunk[: len(target)], exponents[shard, rows], out=target)
        elif not np.may_share_memory(chunk, target):
            target[:] = chunk[: len(target)]

    wanted = []
    for shard, stripe in product(sorted(stored), range(layout.stripes)):
        _raise_if_cancelled(cancelled)
        target = resident[shard][layout.shard_rows(stripe)]
        if reader.read_into(shard, stripe, target):
            put(shard, stripe, target)
        else:
            wanted.append((shard, stripe))
    # Never more than one stripe's worth at once.
    step = min(REQUESTS_AT_ONCE, layout.data_shards)
    for first in range(0, len(wanted), step):
        _raise_if_cancelled(cancelled)
        batch = wanted[first : first + step]
        for (shard, stripe), chunk in zip(batch, reader.chunks(batch), strict=True):
            if chunk is None:
                to_make[stripe].append(shard)
            else:
                put(shard, stripe, chunk)

    # Make what the store lacks, or has damaged, from the rest of each stripe.
    saver = ParitySaver(reader.location, layout, parity)
    for stripe, lacking in to_make.items():
        if lacking:
            _raise_if_cancelled(cancelled)
            scaled = reader.stripe(stripe, scaled=True)
            for shard in lacking:
                (chunk,) = blocks.mix(np.array([coefficients[shard]]), scaled)
                target = resident[shard][layout.shard_rows(stripe)]
                target[:] = chunk[: len(target)]
                if shard in new:
                    saver.add(shard, stripe, chunk)
            del scaled
    return Loaded(resident, saver.finish(), saver.refusal)


def scaled_chunk(
    reader: CodedReader, shard: int, stripe: int, exponents: Array, out: Array | None = None
) -> Array:
    """Return one chunk of a data shard, as it would be in memory."""
    layout = reader.layout
    rows = reader.layout.shard_rows(stripe)
    if out is None:
        out = np.empty((rows.stop - rows.start, layout.shard_shape[1]), layout.dtype)
    chunk = out if reader.read_into(shard, stripe, out) else reader.chunks([(shard, stripe)])[0]
    if chunk is None:
        out[:] = reader.stripe(stripe, scaled=True)[shard, : len(out)]
        return out
    return blocks.scale_rows(chunk[: len(out)], exponents[shard, rows], out=out)


def scaled_rows(reader: CodedReader, shard: int, start: int, stop: int, exponents: Array) -> Array:
    """Return some rows of a data shard. New pages cost more than the read, so it takes few."""
    layout = reader.layout
    height = reader.layout.chunk_rows
    out = np.empty((stop - start, layout.shard_shape[1]), layout.dtype)
    for stripe in range(start // height, -(-stop // height)):
        rows = layout.shard_rows(stripe)
        target = out[max(0, rows.start - start) : rows.stop - start]
        if len(target) == rows.stop - rows.start:
            scaled_chunk(reader, shard, stripe, exponents, target)
        else:
            chunk = scaled_chunk(reader, shard, stripe, exponents)
            target[:] = chunk[max(0, start - rows.start) : stop - rows.start]
    return out


def _raise_if_cancelled(cancelled: threading.Event) -> None:
    if cancelled.is_set():
        raise InterruptedError("The load was cancelled.")

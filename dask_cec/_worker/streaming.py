"""Jobs on shards that no live worker holds: their rows come from the store, a chunk at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from dask_cec._planning.products import Job, Pieces
from dask_cec._protocol.messages import Answer
from dask_cec._store.coded.loading import scaled_chunk
from dask_cec._store.coded.reading import CodedReader
from dask_cec._types import Array

Multiply = Callable[[Mapping[int, Array], Job], Answer]


def multiply(
    shards: Mapping[int, Array], job: Job, reader: CodedReader, exponents: Array, kernel: Multiply
) -> Answer:
    """Do all of ``job``, keeping nothing. Its time says nothing of the worker's speed."""
    layout = reader.layout

    def runs(shard: int, start: int, stop: int) -> Iterator[Array]:
        if shard in shards:
            yield shards[shard][start:stop]
            return
        for stripe in range(start // layout.chunk_rows, -(-stop // layout.chunk_rows)):
            first = stripe * layout.chunk_rows
            yield scaled_chunk(reader, shard, stripe, exponents)[
                max(0, start - first) : stop - first
            ]

    if any(n >= layout.data_shards and n not in shards for n in job.spans[:, 0]):
        return Answer(None)  # parity that this worker has handed over
    values: list[Array] = []
    done = 0
    for shard, start, stop in job.spans.tolist():
        for rows in runs(shard, job.first + start, job.first + stop):
            operand = job.operand[done : done + len(rows)] if job.attempt else job.operand
            part = replace(job, spans=np.array([[0, 0, len(rows)]]), operand=operand, first=0)
            pieces = kernel({0: rows}, part).pieces
            assert pieces is not None
            with np.errstate(all="ignore"):
                values.append(
                    values.pop() + pieces.values if job.attempt and done else pieces.values
                )
            done += len(rows)
    return Answer(Pieces(job.spans, np.concatenate(values), job.attempt))

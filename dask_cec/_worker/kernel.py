"""BLAS on slices of resident shards."""

import time
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import cache
from itertools import pairwise

import numpy as np
from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

from dask_cec._planning.products import Job, Pieces
from dask_cec._planning.speed import work
from dask_cec._protocol.messages import Answer
from dask_cec._types import Array

# A thread is worth waking for this many elements of shard times columns of operand.
ELEMENTS_PER_THREAD = 1 << 18


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def calls_at_once(threads: int) -> int:
    """Return how many BLAS calls fill ``threads``, given the threads that each starts itself.

    BLAS's setting is only read: it is the whole process's, and the user's tasks share it.
    """
    each: int = max((library.num_threads or 1 for library in _blas().lib_controllers), default=1)
    return max(1, threads // each)


def multiply(shards: Mapping[int, Array], job: Job, helpers: Executor, threads: int) -> Answer:
    """Do the spans of ``job`` whose shards are here, on up to ``threads`` threads."""
    spans = job.spans.tolist()
    here = [span for span in spans if span[0] in shards]
    transposed = job.attempt is not None
    if not here or (transposed and len(here) < len(spans)):
        return Answer(None)

    began = time.perf_counter()
    # BLAS is skipped for a misaligned array, and a network buffer can be one.
    operand = job.operand if job.operand.flags.aligned else job.operand.copy()
    blocks = [shards[shard][start:stop] for shard, start, stop in here]
    rows, columns = sum(map(len, blocks)), operand.shape[1]
    shard_rows, width = shards[here[0][0]].shape
    parts = max(1, min(threads, rows, rows * width * columns // ELEMENTS_PER_THREAD))
    values = np.zeros((parts, columns, width), operand.dtype) if transposed else None
    out = np.empty((0 if transposed else rows, columns), operand.dtype)

    def run(part: int, first: int, last: int) -> None:
        offset = 0
        with np.errstate(all="ignore"):
            for block in blocks:
                start, stop = max(first, offset), min(last, offset + len(block))
                if start < stop:
                    own = block[start - offset : stop - offset]
                    if values is None:
                        np.matmul(own, operand, out=out[start:stop])
                    else:
                        values[part] += operand[start:stop].T @ own
                offset += len(block)

    ranges = list(enumerate(pairwise(rows * part // parts for part in range(parts + 1))))
    others = [helpers.submit(run, part, *edges) for part, edges in ranges[1:]]
    run(0, *ranges[0][1])
    for other in others:
        other.result()
    if values is not None:
        with np.errstate(all="ignore"):
            out = np.ascontiguousarray(values.sum(axis=0).T)

    done = job.spans if len(here) == len(spans) else np.array(here)
    seconds = time.perf_counter() - began
    return Answer(Pieces(done, out, job.attempt), work(rows / shard_rows, columns), seconds)

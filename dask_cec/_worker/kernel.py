"""BLAS on slices of resident shards."""

import time
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import cache
from itertools import accumulate, pairwise

import numpy as np
from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

from dask_cec._planning.products import Job, Pieces
from dask_cec._planning.speed import work
from dask_cec._protocol.messages import Answer
from dask_cec._types import Array

# A thread is worth waking for this many elements of shard times columns of operand.
ELEMENTS_PER_THREAD = 1 << 18
# For bits to repeat, the work is cut by this size alone, and not by the number of threads.
_REPEATABLE_ELEMENTS = 1 << 21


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
    blocks = [shards[shard][job.first + start : job.first + stop] for shard, start, stop in here]
    rows, columns = sum(map(len, blocks)), operand.shape[1]
    shard_rows, width = shards[here[0][0]].shape
    parts = max(1, min(threads, rows, rows * width * columns // ELEMENTS_PER_THREAD))
    if job.repeatable:
        height = max(_REPEATABLE_ELEMENTS // width, 64)
        ends = pairwise(accumulate(map(len, blocks), initial=0))
        cuts = [
            (at, min(at + height, end)) for start, end in ends for at in range(start, end, height)
        ]
    else:
        cuts = list(pairwise(rows * part // parts for part in range(parts + 1)))
    count = len(blocks) if job.repeatable else 1
    out = (
        np.zeros((count, width, columns), operand.dtype)
        if transposed
        else np.empty((rows, columns), operand.dtype)
    )

    def run(cut: tuple[int, int]) -> list[tuple[int, Array]]:
        offset, sums = 0, []
        with np.errstate(all="ignore"):
            for number, block in enumerate(blocks):
                start, stop = max(cut[0], offset), min(cut[1], offset + len(block))
                if start < stop:
                    own = block[start - offset : stop - offset]
                    if transposed:
                        sums.append((number % count, operand[start:stop].T @ own))
                    elif len(operand):
                        np.matmul(own, operand, out=out[start:stop])
                    else:
                        out[start:stop] = own  # `Operand.identity`
                offset += len(block)
        return sums

    for first in range(0, len(cuts), parts):
        others = [helpers.submit(run, cut) for cut in cuts[first + 1 : first + parts]]
        for sums in run(cuts[first]), *(other.result() for other in others):
            with np.errstate(all="ignore"):
                for number, part in sums:
                    out[number] += part.T

    done = job.spans if len(here) == len(spans) else np.array(here)
    seconds = time.perf_counter() - began
    measure = work(rows / shard_rows, columns) if len(operand) else 0.0
    return Answer(Pieces(done, out, job.attempt), measure, seconds)

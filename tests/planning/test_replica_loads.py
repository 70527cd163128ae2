"""Blocks of equal work, and loads among their holders."""

import numpy as np
import pytest
from scipy.optimize import linprog

from dask_cec._planning.replicated.blocks import Profile, RowBlocks
from dask_cec._planning.replicated.products import ReplicatedPlanningMatrix
from dask_cec._planning.workers import LiveWorker


def planner(lengths, blocks, **options):
    profile = Profile.sparse(np.concatenate([[0], np.cumsum(lengths)]))
    cut = RowBlocks.cut(profile, blocks)
    return ReplicatedPlanningMatrix(cut, (len(lengths), 9), np.dtype(float), **options)


def holders(rng, count, blocks, copies, spread=4):
    held = [[] for _ in range(count)]
    for block in range(blocks):
        for worker in rng.choice(count, min(count, rng.choice(copies)), replace=False):
            held[worker].append(block)
    speeds = np.exp(rng.uniform(0, np.log(spread), count))
    return [LiveWorker(f"w{n}", tuple(own), speeds[n]) for n, own in enumerate(held) if own]


def optimum(workers, sizes):
    pairs = [(n, block) for n, worker in enumerate(workers) for block in worker.shards]
    does, is_done = np.zeros((len(workers), len(pairs) + 1)), np.zeros((len(sizes), len(pairs) + 1))
    for column, (n, block) in enumerate(pairs):
        does[n, column] = is_done[block, column] = 1
    does[:, -1] = [-worker.speed for worker in workers]
    return linprog([0] * len(pairs) + [1], does, np.zeros(len(workers)), is_done, sizes).fun


def assert_each_row_once(matrix, workers, plan):
    counts, held = np.zeros(matrix.shape[0], int), {w.address: w.shards for w in workers}
    for address, spans in plan.items():
        for block, start, stop in spans.tolist():
            assert block in held[address]
            assert matrix.blocks.bounds[block] <= start < stop <= matrix.blocks.bounds[block + 1]
            counts[start:stop] += 1
    assert (counts == 1).all()


@pytest.mark.parametrize("seed", range(40))
def test_loads_are_the_linear_programs_optimum(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 14))
    blocks = int(rng.integers(1, 4 * count + 1))
    matrix = planner(rng.integers(0, 20, 200_000), blocks)
    workers = holders(rng, count, blocks, [[2], [1, 2], [1, 2, 3]][seed % 3], 10 ** (1 + seed % 2))
    sizes = matrix.blocks.work_in(np.array([matrix.blocks.span(n) for n in range(blocks)]))
    loads = loads_of(matrix, workers)
    assert sum(loads) == pytest.approx(blocks)
    # A row is not cut, and a slow worker may get few.
    row = 2 * blocks / matrix.shape[0]
    late = max(
        (load - row * len(w.shards)) / w.speed for load, w in zip(loads, workers, strict=True)
    )
    assert late <= optimum(workers, sizes) * (1 + 1e-6)
    assert_each_row_once(matrix, workers, matrix.spans_for(workers))


def test_workers_that_are_no_bottleneck_share_evenly():
    matrix = planner([1] * 6000, 6)
    workers = [LiveWorker("a", (0, 1, 2, 3), 1), *(LiveWorker(n, (3, 4, 5), 1) for n in "bcd")]
    assert loads_of(matrix, workers) == pytest.approx([3, 1, 1, 1], abs=0.01)
    assert matrix.complete([], workers[1:], ()) is None


@pytest.mark.parametrize("repeatable", [False, True])
def test_hundreds_of_workers(rng, repeatable):
    matrix = planner(rng.integers(0, 9, 100_000), 1200, repeatable=repeatable)
    workers = holders(rng, 300, 1200, [2])
    plan = matrix.spans_for(workers)
    assert_each_row_once(matrix, workers, plan)
    assert (sum(map(len, plan.values())) == 1200) == repeatable


def test_blocks_and_their_parts_are_cut_by_work():
    lengths = (20_000 / np.arange(20, 50_020) ** 0.7).astype(int)
    matrix, work = planner(lengths, 8), np.concatenate([[0], np.cumsum(lengths + 6)])
    heights = np.diff(matrix.blocks.bounds)
    assert heights[-1] > 20 * heights[0]
    assert np.diff(work[list(matrix.blocks.bounds)]) == pytest.approx(work[-1] / 8, rel=0.01)
    plan = matrix.spans_for([LiveWorker("a", (0,), 1), LiveWorker("b", tuple(range(8)), 19)])
    assert np.diff(work[plan["a"][0, 1:]]) == pytest.approx(work[-1] / 20, rel=0.03)


@pytest.mark.parametrize(
    "lengths", [[10**6, 0, 0, 0], [0, 0, 0, 10**6], [0, 10**6, 0, 0, 0], [0] * 4]
)
def test_a_very_long_row_leaves_no_block_empty(lengths):
    for blocks in range(1, 7):
        bounds = planner(lengths, blocks).blocks.bounds
        assert (bounds[0], bounds[-1], len(bounds) - 1) == (
            0,
            len(lengths),
            min(blocks, len(lengths)),
        )
        assert (np.diff(bounds) > 0).all()


def loads_of(matrix, workers):
    return matrix.share(matrix.geometry.spans(), workers).loads(matrix.geometry, workers)

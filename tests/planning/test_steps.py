import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_cec._coding.code import Code
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.coded.steps import CodedStep
from dask_cec._planning.products import Pieces
from dask_cec._planning.steps import PackedFold, Sum
from dask_cec._planning.workers import LiveWorker


def step(rows, columns, data_shards):
    exponents = np.broadcast_to(np.int16(0), (data_shards, -(-rows // data_shards)))
    code = Code.empty(data_shards, np.dtype(float))
    matrix = CodedPlanningMatrix(code, exponents, (rows, columns), np.dtype(float))
    return CodedStep(matrix, PackedFold("id", b""), np.ones(columns), None, 1)


def workers(speeds):
    return [LiveWorker(f"w{n}", (n,), speed) for n, speed in enumerate(speeds)]


@pytest.mark.parametrize(
    ("columns", "speeds", "busy"),
    [
        (1000, [10] * 6, 5),
        (1000, [10, 7, 7, 10, 7, 7], 5),
        (1000, [10, 10, 3, 10, 10, 10], 6),
        (20, [10, 10, 3, 10, 10, 10], 5),
        (1000, [10] * 15, 15),
        (20, [10] * 15, 5),
    ],
)
def test_ranges_are_chosen_only_where_balance_outweighs_their_traffic(columns, speeds, busy):
    jobs = step(240_000_000 // columns, columns, 5).needs(workers(speeds), [])
    assert len(jobs) == busy
    assert {len(job.spans) for job in jobs.values()} == {1 if busy == 5 else 5}


def test_the_sums_of_other_data_shards_outlast_a_loss():
    product, live = step(1_000_000, 100, 5), workers([10] * 6)
    jobs = product.needs(live, [])
    del jobs["w2"], live[2]
    again = product.needs(live, list(jobs.values()))
    assert len(again) == 5
    assert {int(n) for job in again.values() for n in job.spans[:, 0]} == {2}
    assert product.needs(live[1:], list(jobs.values())) is None


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.integers(0, 2**32), st.integers(1, 5), st.integers(1, 3))
def test_each_row_counts_once_whatever_is_lost_or_late(seed, data_shards, spare):
    rng = np.random.default_rng(seed)
    product = step(int(rng.integers(1, 30_000)), 3, data_shards)
    everyone, late = workers(rng.uniform(1, 5, data_shards + spare)), []

    def answer(job):
        counts = np.zeros((data_shards, product.matrix.rows), int)
        for block, start, stop in job.spans:
            counts[block, start:stop] += 1
        product.pieces.append(Pieces(job.spans, [(tuple(job.spans[0, :2]), Sum(counts))]))

    while not product.is_complete():
        live = [
            everyone[n] for n in rng.permutation(len(everyone))[: data_shards + rng.integers(2)]
        ]
        late += product.needs(live, late[:1]).values()
        rng.shuffle(late)
        while late and rng.random() < 0.7:
            answer(late.pop())
    assert (product.result().summary == 1).all()

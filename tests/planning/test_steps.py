import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_cec._coding.code import Code
from dask_cec._ops.gradients import GramProduct
from dask_cec._ops.hessians import GramMatrix
from dask_cec._ops.step import RowChoice, Step
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.coded.steps import CodedStep
from dask_cec._planning.jobs import Pieces
from dask_cec._planning.steps import StepValue
from dask_cec._planning.workers import LiveWorker


def step(rows, columns, data_shards, op=None, chosen=None):
    exponents = np.broadcast_to(np.int16(0), (data_shards, -(-rows // data_shards)))
    code = Code.empty(data_shards, np.dtype(float))
    matrix = CodedPlanningMatrix(code, exponents, (rows, columns), np.dtype(float))
    params = {"w": np.ones(columns), "shift": None}
    value = Step(op or GramProduct(), params, {}, RowChoice(chosen or range(rows)))
    return CodedStep(matrix, value, {}, 1)


class Counting(GramProduct):
    def add(self, values):
        return sum(values)


def workers(speeds):
    return [LiveWorker(f"w{n}", (n,), speed) for n, speed in enumerate(speeds)]


def rows_by_worker(jobs):
    return {address: job.rows for address, job in jobs.items()}


def test_a_step_is_one_round_on_shards_and_loans_by_speed():
    product, live = step(12_000, 10, 2), workers([3, 1, 2])
    assert rows_by_worker(product.needs(live, [])) == {"w0": 6000, "w1": 6000}
    live[2] = live[2]._replace(loans=((1, 1000, 6000),))
    jobs = product.needs(live, [])
    assert rows_by_worker(jobs) == {"w0": 6000, "w1": 2000, "w2": 4000}
    assert not any(job.via_parity for job in jobs.values())


def test_a_step_on_a_run_of_rows_is_planned_on_those_alone():
    jobs = step(12_000, 10, 2, chosen=range(1001, 3001)).needs(workers([1, 1, 1]), [])
    assert jobs["w0"].spans.tolist() == [[0, 500, 1501]]
    assert jobs["w1"].spans.tolist() == [[1, 500, 1501]]


def test_only_rows_that_nobody_has_go_by_ranges():
    product, live = step(1_200_000, 10, 2), workers([1, 1, 1])[1:]
    live[1] = live[1]._replace(loans=((0, 0, 500_000),))
    jobs = product.needs(live, [])
    assert jobs["w1"].spans.tolist() == [
        [0, 500_000, 550_000],
        [1, 500_000, 550_000],
        [1, 0, 500_000],
    ]
    assert jobs["w2"].spans.tolist() == [
        [0, 550_000, 600_000],
        [1, 550_000, 600_000],
        [0, 0, 500_000],
    ]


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
    product = step(
        int(rng.integers(1, 30_000)), 3, data_shards, [Counting(), GramMatrix()][seed % 2]
    )
    everyone, late = workers(rng.uniform(1, 5, data_shards + spare)), []
    for number, worker in enumerate(everyone):
        start, stop = sorted(rng.integers(product.matrix.rows + 1, size=2).tolist())
        if start < stop and (shard := int(rng.integers(data_shards))) != number:
            everyone[number] = worker._replace(loans=((shard, start, stop),))

    def answer(job):
        counts = np.zeros((data_shards, product.matrix.rows), int)
        for block, start, stop in job.spans:
            counts[block, start:stop] += 1
        product.pieces.append(Pieces(job.spans, [StepValue(tuple(job.spans[0]), counts)]))

    while not product.is_complete():
        live = [
            everyone[n] for n in rng.permutation(len(everyone))[: data_shards + rng.integers(2)]
        ]
        late += product.needs(live, late[:1]).values()
        rng.shuffle(late)
        while late and rng.random() < 0.7:
            answer(late.pop())
    assert (product.result() == 1).all()

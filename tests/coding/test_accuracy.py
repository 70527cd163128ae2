"""The code, the planner and the kernel together, with no cluster between them."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_cec._coding import blocks, generator
from dask_cec._coding.code import Code
from dask_cec._kernels.dense import Dense
from dask_cec._planning.coded.cover import Cover, complete
from dask_cec._planning.coded.products import CodedPlanningMatrix
from dask_cec._planning.jobs import ProductJob
from dask_cec._planning.workers import LiveWorker
from dask_cec._worker import products
from dask_cec._worker.jobs import JobContext
from dask_cec._worker.threads import JobThreads
from support import assert_product, within_memory


class InMemory:
    def __init__(self, A, data_shards, shards, parity=None):
        if parity is None:
            parity = generator.extend(np.empty((0, data_shards)), shards - data_shards)
        rows = -(-len(A) // data_shards)
        data = blocks.deal(A, np.zeros((data_shards, rows, A.shape[1]), A.dtype))
        exponents = blocks.row_exponents(data)
        blocks.scale_rows(data, exponents, out=data)
        self.shards = dict(enumerate([*data, *blocks.mix(parity, data)]))
        self.matrix = CodedPlanningMatrix(Code(parity, A.dtype), exponents, A.shape, A.dtype)

    def start(self, w, transposed=False):
        return self.matrix.product(self.matrix.operand(w, transposed=transposed))

    def compute(self, job, helpers=None, threads=1, here=None):
        def fetch(span):
            yield span[1], Dense(self.shards[span[0]][span[1] : span[2]])

        context = JobContext(self.matrix, fetch, False, JobThreads(helpers, threads), int)
        return products.multiply(context, job, here or [True] * len(job.spans)).pieces

    def serve(self, product, jobs):
        for job in jobs:
            product.pieces.append(self.compute(job))

    def multiply(self, w, survivors, transposed=False, speeds=None):
        product = self.start(w, transposed)
        self.serve(product, product.needs(holders(survivors, speeds), []).values())
        self.steady = product.amplification() <= self.matrix.code.amplification_limit
        self.product = product
        return product.result()


def holders(shards, speeds=None):
    speeds = np.ones(len(shards)) if speeds is None else speeds
    return [LiveWorker(f"w{n}", (int(n),), speed) for n, speed in zip(shards, speeds, strict=True)]


def wild(rng, shape, dtype, decades=6):
    A = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        A = A + 1j * rng.standard_normal(shape)
    A *= 10.0 ** rng.uniform(-decades, decades, (shape[0], 1))
    A *= 10.0 ** rng.uniform(-6, 6, shape[1])
    A[3] = 0
    return A.astype(dtype)


def assert_transposed(got, A, v):
    """The bound for a transpose: each row of A adds error in proportion to its own term."""
    tolerance = 1e-4 if np.finfo(A.dtype).bits == 32 else 1e-12
    A, v = A.astype(np.clongdouble), v.astype(np.clongdouble)
    assert np.linalg.norm(got - v @ A) <= tolerance * (np.linalg.norm(A, axis=1) @ np.abs(v))


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16", "c8"])
@pytest.mark.parametrize(("data_shards", "shards"), [(1, 3), (2, 6), (3, 6), (6, 9), (8, 12)])
def test_every_survivor_set_of_small_codes(rng, dtype, data_shards, shards):
    A = wild(rng, (53, 11), dtype)
    w, v = rng.standard_normal(11).astype(dtype), rng.standard_normal(53).astype(dtype)
    X = InMemory(A, data_shards, shards)
    for survivors in combinations(range(shards), data_shards):
        y = X.multiply(w, survivors)
        assert_product(y, A, w)
        assert y[3] == 0
        assert_transposed(X.multiply(v, survivors, transposed=True), A, v)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(
    ("data_shards", "shards"),
    [(16, 24), *(pytest.param(n, n * 3 // 2, marks=pytest.mark.slow) for n in (32, 100))],
)
def test_sampled_sets_of_large_codes(rng, dtype, data_shards, shards):
    """With exactly L survivors the bound holds unless flagged. One more shard makes it hold."""
    A = wild(rng, (3 * data_shards + 1, 17), dtype)
    w, v = rng.standard_normal(17).astype(dtype), rng.standard_normal(len(A)).astype(dtype)
    X, flagged = InMemory(A, data_shards, shards), 0
    for _ in range(200):
        survivors = rng.permutation(shards)[: data_shards + 2]
        y = X.multiply(w, survivors[:-2])
        if X.steady:
            assert_product(y, A, w)
        flagged += not X.steady
        assert_product(X.multiply(w, survivors), A, w)
        assert X.steady
        assert_transposed(X.multiply(v, survivors, transposed=True), A, v)
    assert flagged < 40


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_an_operand_along_the_rows_is_the_worst_case_and_holds(rng, dtype):
    A = (1 + rng.random((18, 4000))).astype(dtype)
    X, w = InMemory(A, 6, 9), np.ones(4000, dtype)
    for survivors in combinations(range(9), 6):
        assert_product(X.multiply(w, survivors), A, w)


@pytest.mark.parametrize(("dtype", "decades"), [("f8", 290), ("f4", 28)])
def test_rows_across_the_whole_range(rng, dtype, decades):
    A = wild(rng, (200, 9), dtype, decades)
    X = InMemory(A, 3, 6)
    w, v = rng.standard_normal(9).astype(dtype), rng.standard_normal(200).astype(dtype)
    assert_product(X.multiply(w, [1, 4, 5]), A, w)
    assert_transposed(X.multiply(v, [1, 4, 5], transposed=True), A, v)


@pytest.mark.parametrize(
    ("dtype", "row", "operand"),
    [("f4", 1, 1e200), ("f4", 1, 1e-200), ("f8", 1e-300, 1e307), ("f8", 1e300, 1e-307)],
)
def test_extreme_operands(rng, dtype, row, operand):
    A = (rng.standard_normal((30, 9)) * row).astype(dtype)
    W = rng.uniform(1, 9, (9, 2)) * [operand, 1]
    X = InMemory(A, 3, 6)
    assert_product(X.multiply(W, [0, 4, 5]), A, W)
    V = rng.uniform(1, 9, (30, 2)) * [operand, 1]
    assert_product(X.multiply(V, [0, 4, 5], transposed=True), A.T, V)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_the_adjoint_identity(rng, dtype):
    A = wild(rng, (101, 13), dtype, decades=2)
    X, w, v = InMemory(A, 4, 7), rng.standard_normal(13), rng.standard_normal(101)
    left = v @ X.multiply(w, [0, 2, 4, 5, 6])
    right = X.multiply(v, [1, 3, 5, 6], transposed=True) @ w
    assert abs(left - right) <= 1e-13 * np.linalg.norm(A) * np.linalg.norm(v) * np.linalg.norm(w)


NEARLY_SINGULAR = np.array([[0.6, 0.8], [0.6, 0.8 + 1e-9], [0.8, -0.6]])


@pytest.mark.parametrize("transposed", [False, True])
def test_an_ill_conditioned_set_gives_way_to_a_slow_spare(A, rng, transposed):
    X, B = InMemory(A, 2, 5, NEARLY_SINGULAR), A.T if transposed else A
    w = rng.standard_normal(B.shape[1])
    X.multiply(w, [2, 3], transposed)
    assert not X.steady
    assert_product(X.multiply(w, [2, 3, 4], transposed, speeds=[100, 100, 1]), B, w)
    assert X.matrix.plan(holders([2, 3, 4], [100, 100, 1])).cover.members.sum(axis=1).max() == 2


def test_ill_conditioned_pieces_are_topped_up(A, w):
    X = InMemory(A, 2, 5, NEARLY_SINGULAR)
    product = X.start(w)
    X.serve(product, product.needs(holders([2, 3]), []).values())
    assert not product.is_complete()
    assert product.needs(holders([2, 3]), []) == {}
    X.serve(product, product.needs(holders([2, 3, 4]), []).values())
    assert product.is_complete()
    assert_product(product.result(), A, w)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(0, 5), st.booleans())
def test_any_losses_are_made_up_with_no_row_computed_twice(seed, data_shards, spare, transposed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rng.integers(1, 80), 5))
    B, shards = A.T if transposed else A, data_shards + spare
    w = rng.standard_normal((B.shape[1], 2))
    X = InMemory(A, data_shards, shards)
    product, live = X.start(w, transposed), holders(range(shards), rng.uniform(1, 5, shards))
    while jobs := product.needs(live, []):
        if len(live) > data_shards and rng.random() < 0.7:
            jobs.pop(live.pop(rng.integers(len(live))).address, None)
        X.serve(product, jobs.values())
    assert_product(product.result(), B, w)
    if not transposed:
        assert sum(len(pieces.values) for pieces in product.pieces) == data_shards * X.matrix.rows
    assert X.start(w, transposed).needs(live[: data_shards - 1], []) is None


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 7), st.booleans())
def test_readers_share_just_the_rows_that_live_shards_lack(seed, data_shards, readers, transposed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rng.integers(1, 80), 5))
    B = A.T if transposed else A
    X, w = InMemory(A, data_shards, data_shards + 3), rng.standard_normal(B.shape[1])
    live = rng.permutation(data_shards + 3)[: rng.integers(data_shards)]
    product = X.start(w, transposed)
    jobs = product.needs(holders(live), [], [f"w{n}" for n in range(readers)])
    X.serve(product, jobs.values())
    assert_product(product.result(), B, w)
    read = [sum(b - a for n, a, b in job.spans.tolist() if n not in live) for job in jobs.values()]
    assert sum(read) == (data_shards - len(live)) * X.matrix.rows
    assert max(read) == -(-sum(read) // readers)


def test_the_generator_may_grow_while_a_product_is_planned(A):
    X = InMemory(A, 2, 3)
    have = Cover.of([np.array([[0, 0, 9]])], X.matrix.rows, 3)
    X.matrix.code.learn(generator.extend(X.matrix.code.parity, 4))
    assert set(complete(have, holders([1, 2]), X.matrix.code).jobs) == {"w1", "w2"}


def test_data_shards_pass_through_unchanged(A, w):
    assert np.array_equal(InMemory(A, 1, 2).multiply(w, [0]), (A @ w[:, None])[:, 0])


@pytest.mark.parametrize("transposed", [False, True])
def test_the_kernel_uses_every_thread_and_copies_no_shard(rng, transposed):
    A = rng.standard_normal((4000, 600), dtype=np.float32)
    X, B = InMemory(A, 2, 2), A.T if transposed else A
    w = rng.standard_normal(B.shape[1])
    product = X.start(w, transposed)
    (job,) = product.needs([LiveWorker("w", (0, 1), 1)], []).values()

    class Counting(ThreadPoolExecutor):
        submitted = 0

        def submit(self, *arguments):
            self.submitted += 1
            return super().submit(*arguments)

    def compute():
        with Counting(3) as helpers:
            return X.compute(job, helpers, 4), helpers.submitted

    pieces, submitted = within_memory(A.nbytes / 20, compute)
    product.pieces.append(pieces)
    assert submitted == 3
    assert product.result().dtype == np.float64
    assert_product(product.result(), B, w)


def test_the_kernel_returns_only_what_it_holds(A, w):
    X = InMemory(A, 2, 3)
    job = ProductJob(np.array([[0, 0, 5], [2, 5, 9]]), w[:, None])
    pieces = X.compute(job, here=[False, True])
    assert pieces.spans.tolist() == [[2, 5, 9]]
    np.testing.assert_allclose(pieces.values[:, 0], X.shards[2][5:9] @ w)


@pytest.mark.parametrize(("dtype", "decades"), [("f8", 6), ("f8", 290), ("f4", 28), ("c16", 6)])
def test_mixing_unscaled_rows_is_mixing_the_scaled_ones(rng, dtype, decades):
    data = wild(rng, (120, 9), dtype, decades).reshape(3, 40, 9)
    parity, exponents = generator.extend(np.empty((0, 3)), 2), blocks.row_exponents(data)
    blocks.mix_unscaled(parity, data, exponents, out := np.empty((2, 40, 9), dtype))
    expected = blocks.mix(parity, blocks.scale_rows(data, exponents, np.empty_like(data)))
    np.testing.assert_allclose(out, expected, rtol=0, atol=2 * np.finfo(dtype).eps)

"""Products and steps on replicated blocks, planned and computed with no cluster."""

import pickle
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

from dask_cec._kernels import csr, slabs
from dask_cec._ops.gradients import GramProduct
from dask_cec._ops.hessians import GramMatrix
from dask_cec._ops.statistics import ColumnMoments, RowMoments, in_row_order
from dask_cec._ops.step import RowChoice, Step
from dask_cec._ops.user_losses import UserLossGradient
from dask_cec._planning.row_vectors import RowVector
from dask_cec._planning.workers import LiveWorker
from dask_cec._worker import jobs
from replica_support import dense, open_replicas, skewed, write_replicas
from support import logistic, within_memory

HELD = (0, 1, 2), (2, 3), (3, 0), (1,)
HELPERS = ThreadPoolExecutor(2)


@pytest.fixture(autouse=True)
def _several_slabs(monkeypatch):
    for name in "_USUAL_ENTRIES", "MOST_ENTRIES":
        monkeypatch.setattr(slabs, name, 300)
    monkeypatch.setattr(jobs, "ELEMENTS_PER_THREAD", 1)


class Cluster:
    """Each round has new speeds and threads, and one worker is away. Answers are late or lost."""

    def __init__(self, A, store, balance="speed", blocks=4):
        write_replicas(A, store, blocks, max(4000, 4 * A.size))
        self.workers = [open_replicas(store, balance, threads, HELPERS) for threads in (1, 2)]
        link, self.rng = self.workers[0].link, np.random.default_rng(0)
        self.scheme, self.matrix = link.scheme, link.matrix

    def finish(self, product):
        rng, late = self.rng, []
        while not product.is_complete():
            workers = [LiveWorker(f"w{n}", own, rng.uniform(1, 5)) for n, own in enumerate(HELD)]
            del workers[rng.integers(4)]
            late += product.needs(workers, late[:1]).values()
            rng.shuffle(late)
            while late and rng.random() < 0.7:
                product.pieces.append(
                    self._answer(late.pop(), product, self.workers[rng.integers(2)])
                )
        return product.result()

    def _answer(self, job, product, worker):
        answer = worker.compute(job)
        if answer.lacking:
            answer = worker.compute(product.supplied(job, answer.lacking))
        return answer.pieces

    def multiply(self, given, transposed=False):
        operand = self.matrix.operand(given, transposed=transposed)
        return self.finish(self.matrix.product(operand))

    def step(self, op, params, user_loss=None, **row_data):
        ids = {name: uuid.uuid4().hex for name in row_data}
        spans = self.scheme.geometry.spans()
        sources = {
            ids[name]: RowVector({span: values[span[1] : span[2]] for span in spans})
            for name, values in row_data.items()
        }
        step = Step(op, params, ids, RowChoice(range(self.matrix.shape[0])))
        if user_loss is not None:
            step = step._replace(user_loss=uuid.uuid4().hex)
            sources[step.user_loss] = pickle.dumps(user_loss)
        return self.finish(self.scheme.step(self.matrix, step, sources, 1))


@pytest.mark.parametrize("form", [dense, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("dtype", "kept"),
    [("f8", "f8"), ("f4", "f4"), ("i1", "f8"), ("u8", "f8"), ("?", "f8"), ("c8", "c8")],
)  # fmt: skip
def test_whole_numbers_are_exact_whatever_is_lost_or_late(rng, store, form, dtype, kept):
    A = skewed(rng, (200, 23), dtype)
    cluster, B = Cluster(form(A), store), A.toarray().astype(kept)
    for operand, columns in ("f8", ()), ("f4", (3,)), ("c16", (2,)), ("i1", (0,)), ("c8", ()):
        unit = 1 + 2j if "c" in operand else 1
        w, v = ((rng.integers(-3, 4, (n, *columns)) * unit).astype(operand) for n in (23, 200))
        for found, expected in (cluster.multiply(w), B @ w), (cluster.multiply(v, True), B.T @ v):
            np.testing.assert_array_equal(found, expected, strict=True)
        if w.size:
            found = cluster.step(GramProduct(), {"w": w, "shift": None}).gradient.reshape(w.shape)
            np.testing.assert_array_equal(found, B.conj().T @ (B @ w))


@pytest.mark.parametrize("form", [dense, scipy.sparse.csr_array])
@pytest.mark.parametrize("dtype", [float, complex])
def test_moments_and_the_gram_matrix_beside_a_large_mean(rng, store, form, dtype):
    B, weights = skewed(rng, (200, 8), dtype).toarray(), rng.standard_normal(200)
    B[:, 1], B[:, 2], B[:, 3] = 1e9 + rng.standard_normal(200), 0.1, 0
    cluster = Cluster(form(B), store)
    columns = cluster.step(ColumnMoments(), {})[0].moments()
    rows = in_row_order(cluster.step(RowMoments(), {}), 200)
    for axis, found in enumerate([columns, rows]):
        np.testing.assert_allclose(found.mean, B.mean(axis), rtol=1e-13)
        np.testing.assert_allclose(found.squares / found.count, B.var(axis), rtol=1e-6, atol=1e-25)
    assert columns.squares[2] == columns.squares[3] == 0
    Z = B - columns.mean
    found = cluster.step(GramMatrix(), {"center": columns.mean}, weights=weights)
    np.testing.assert_allclose(found, (Z.conj().T * weights) @ Z, atol=1e-9)
    np.testing.assert_array_equal(cluster.multiply(np.eye(8)), B)


@pytest.mark.parametrize("form", [dense, scipy.sparse.csr_array])
def test_bits_can_repeat_whoever_computes(rng, store, form):
    A = skewed(rng, (300, 23)) * np.pi
    cluster, w, y = Cluster(form(A), store, "data"), rng.standard_normal(23), rng.random(300)

    def everything():
        step = cluster.step(UserLossGradient(0), {"w": w, "shift": None}, logistic, y=y)
        return np.hstack(
            [cluster.multiply(w), cluster.multiply(y, True), step.losses, *step.gradient]
        )

    losses, derivative = logistic(A @ w, y)
    first = everything()
    np.testing.assert_allclose(first, np.hstack([A @ w, y @ A, losses.sum(), derivative @ A]))
    assert {everything().tobytes() for _ in range(5)} == {first.tobytes()}


@pytest.mark.parametrize("form", ["i1", "dense"])
def test_a_block_is_neither_copied_nor_widened(rng, store, monkeypatch, form):
    monkeypatch.undo()
    # Each of two threads may hold two buffers while one grows; all four must be well under a block.
    monkeypatch.setattr(slabs, "_USUAL_ENTRIES", 50_000)
    A = rng.integers(1, 3, (2000, 2000), np.int8)
    cluster = Cluster(A if form == "dense" else scipy.sparse.csr_array(A, dtype=form), store)
    w = np.ones(2000)
    # One block's values would take 8 MB as doubles.
    within_memory(4e6, lambda: cluster.multiply(cluster.multiply(w), True))
    within_memory(4e6, cluster.step, GramProduct(), {"w": w, "shift": None})


@pytest.mark.parametrize("loops", [None, SimpleNamespace(csr_matvec=print, csc_matvecs=divmod)])
def test_sparse_products_do_without_scipys_private_loops(rng, store, monkeypatch, loops):
    monkeypatch.setitem(sys.modules, "scipy.sparse._sparsetools", loops)
    monkeypatch.setattr(csr, "_loop", csr._loop.__wrapped__)
    A = skewed(rng, (200, 23))
    cluster = Cluster(A, store)
    for W in np.ones(23), np.ones((23, 2)):
        np.testing.assert_array_equal(cluster.multiply(cluster.multiply(W), True), A.T @ (A @ W))

"""Solver steps, in one round and by ranges."""

import gc
import pickle
import threading
import traceback
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator
from scipy.special import logsumexp, softmax

import dask_cec as cec
from dask_cec._planning.row_vectors import Supplies
from rig import until
from support import assert_steps, events, holdings, logistic, row_data_bytes, states


@pytest.fixture(params=["one round", "ranges"])
def way(request):
    return request.param


def encode_for(way, encode, cluster, A):
    """Steps go by ranges while a data shard has no holder."""
    if way == "one round":
        return encode(A)
    with dask.config.set({"cec.heal-after": "1h"}):
        X = encode(A, sigma=1)
    cluster.kill(next(name for name, shards in holdings(X).items() if 0 in shards))
    until(lambda: X._matrix.link().fresh().live_shards == X.data_shards)
    return X


@pytest.fixture
def simulated(encode, sim, way):
    """Encode a matrix on the simulated cluster, so that its steps go this run's way."""
    return partial(encode_for, way, encode, sim)


@pytest.fixture
def tall(rng):
    """Tall enough for a range on each worker."""
    return rng.standard_normal((20_003, 23))


@pytest.mark.replicas("sparse", "dense", way=["one round"])
def test_steps_are_right_and_run_no_task(rig, patient, encode, way, tall):
    X = encode_for(way, encode, rig, tall)
    sent = rig.scheduler.n_tasks
    assert_steps(X, tall)
    np.testing.assert_allclose(X.std(axis=0), tall.std(axis=0), rtol=1e-12)
    assert rig.scheduler.n_tasks == sent
    assert X.status()._snapshot.recoveries == 0


@pytest.mark.replicas(way=["one round"])
def test_several_columns_with_row_data_of_any_shape(simulated, A, rng):
    labels, weights = np.eye(3)[rng.integers(3, size=len(A))], rng.random(len(A))

    def loss(z, labels, weights):
        losses = logsumexp(z, axis=1) - (z * labels).sum(axis=1)
        return weights * losses, weights[:, None] * (softmax(z, axis=1) - labels)

    W = rng.standard_normal((23, 3))
    f = simulated(A).objective(loss, da.from_array(labels, (99, 2)), list(weights))
    value, gradient = f(W)
    losses, derivative = loss(A @ W, labels, weights)
    assert value == pytest.approx(losses.sum(), rel=1e-12)
    np.testing.assert_allclose(gradient, A.T @ derivative, atol=1e-9)


@pytest.mark.parametrize(
    ("matrix", "operand", "size"),
    [("f4", "f4", 1), ("f4", "f8", 1e150), ("f8", "c16", 1), ("c16", "f8", 1), ("c8", "c8", 1e-20)],
)
@pytest.mark.replicas(way=["one round"], matrix=["f4", "c16"])
def test_gram_in_every_type(simulated, rng, matrix, operand, size):
    def draw(dtype, *shape):
        values = rng.standard_normal((2, *shape))
        return (values[0] + 1j * values[1] if "c" in dtype else values[0]).astype(dtype)

    A, weights = draw(matrix, 50, 7), rng.standard_normal(50)
    A[3] = 0
    G, expected = simulated(A).gram(weights), (A.conj().T * weights) @ A
    tolerance = 1e-3 if matrix in ("f4", "c8") else 1e-11
    assert isinstance(G, LinearOperator)
    assert G.dtype == G.toarray().dtype == matrix
    np.testing.assert_allclose(G.toarray(), expected, atol=tolerance)
    for shape in (7,), (7, 1), (7, 4), (7, 0):
        w = draw(operand, *shape) * size
        for found, wanted in (G @ w, expected @ w), (G.T @ w, expected.T @ w):
            assert (found.shape, found.dtype) == (shape, np.result_type(A, w))
            np.testing.assert_allclose(found, wanted, atol=10 * tolerance * size)


@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (0, 4), (4, 0)])
@pytest.mark.replicas(way=["one round"])
def test_the_loss_never_sees_padding(simulated, rng, shape):
    A, w = rng.standard_normal(shape), rng.standard_normal(shape[1])
    X = simulated(A)
    value, gradient = X.objective(lambda z: (np.ones(len(z)), z + 1))(w)
    assert value == len(A)
    np.testing.assert_allclose(gradient, A.T @ (A @ w + 1), atol=1e-12)
    np.testing.assert_allclose(X.gram().toarray(), A.T @ A, atol=1e-12)


def test_many_slabs_on_several_threads(new_rig, rng):
    new_rig(2, nthreads=3, memory_limit="600 MB")  # too little for Numba, so nothing is compiled
    A = rng.standard_normal((230_001, 20))
    for form in np.asarray, scipy.sparse.csr_array:
        with cec.encode(form(A)) as X:
            assert_steps(X, A)


class Unpicklable(Exception):
    def __init__(self):
        self.lock = threading.Lock()


@pytest.mark.replicas(way=["one round"])
def test_an_error_in_the_loss_is_the_callers_and_blames_nobody(rig, patient, encode, way, A, w):
    def fragile(error, z):
        raise error

    X = encode_for(way, encode, rig, A)
    for error in ZeroDivisionError, ConnectionError, SystemExit:
        with pytest.raises(error) as caught:
            X.objective(partial(fragile, error))(w)
        assert traceback.extract_tb(caught.tb)[-1].name == "fragile"
    with pytest.raises(Exception, match="Unpicklable"):
        X.objective(partial(fragile, Unpicklable))(w)
    assert_steps(X, A)
    assert set(states(X).values()) == {"live"}
    assert not events(rig, "recovered")


@pytest.mark.parametrize(
    ("loss", "error", "message"),
    [
        (lambda z, y: z - y, TypeError, "must return two arrays"),
        (lambda z, y: (z.sum(), z), ValueError, r"losses of shape \(\).*not their sum"),
        (lambda z, y: (z, z[:, None] - y), ValueError, r"derivative of shape \(5, 5\)"),
        (lambda z, y: (z, z * 1j), TypeError, "complex128 derivative"),
        (lambda z, y: (y.fill(0), z), ValueError, "read-only"),
    ],
)
def test_what_a_loss_returns_is_checked(sim, A, w, loss, error, message):
    with pytest.raises(error, match=message):
        cec.encode(A).objective(loss, A[:, 0])(w)


def test_wrong_arguments_are_named(sim, A, w):
    X, lock = cec.encode(A), threading.Lock()
    for use, error, message in [
        (lambda: X.objective(logistic, w), ValueError, r"row_data\[0\] has shape \(23,\).* 1009"),
        (lambda: X.objective(logistic, A, da.ones(5)), ValueError, r"row_data\[1\] has shape"),
        (lambda: X.objective(logistic, 2.0), ValueError, "closure"),
        (lambda: X.objective(A[:, 0], logistic), TypeError, "comes first"),
        (lambda: X.objective(lambda z: lock), TypeError, "cannot be sent"),
        (lambda: X.objective(logistic, A[:, 0])(w[1:]), ValueError, r"\(1009, 23\) and \(22,\)"),
        (lambda: X.gram(A), ValueError, r"one real number for each row; got shape \(1009, 23\)"),
        (lambda: X.gram(A[:, 0] * 1j), ValueError, "complex128"),
    ]:
        with pytest.raises(error, match=message):
            use()


def test_row_data_is_sent_once_in_parts_and_freed(sim, simulated, way, tall, w, monkeypatch):
    def held():
        return sim.run(row_data_bytes).values()

    sent, supplies = [], Supplies.of
    monkeypatch.setattr(Supplies, "of", lambda *a: sent.append(1) or supplies(*a))
    X, y = simulated(tall), tall[:, 0].copy()
    f = X.objective(logistic, y)
    first, count = f(w), len(sent)
    y[:] = 0
    assert f(w)[0] == pytest.approx(first[0], rel=1e-12)
    assert len(sent) == count
    # Each has its own shard's, and by ranges also those of its range.
    by_ranges = way == "ranges"
    assert (sum(held()) > y.nbytes) if by_ranges else (sum(held()) == y.nbytes)
    assert max(held()) <= y.nbytes / 3 * (1 + by_ranges) + 16

    copy = pickle.loads(pickle.dumps(f))
    del f
    gc.collect()
    sim.until(lambda: not any(held()))
    assert copy(w)[0] == pytest.approx(first[0], rel=1e-12)
    X.release()
    assert not any(held())
    with pytest.raises(RuntimeError, match="released"):
        copy(w)


def test_an_objective_works_in_a_task_after_its_original_has_gone(rig, A, w):
    y = A[:, 0] > 0
    f = cec.encode(A).objective(logistic, y)
    f(w)
    copy = pickle.loads(pickle.dumps(f))
    del f
    gc.collect()
    until(lambda: not any(rig.client.run(row_data_bytes).values()))
    value, _ = rig.client.submit(copy, w).result()
    assert value == pytest.approx(logistic(A @ w, y)[0].sum(), rel=1e-12)


def test_row_data_goes_with_its_handle_and_counts_against_memory(new_sim, store):
    sim, A = new_sim(2, memory=200_000_000), np.ones((10_000, 2))
    X, other = cec.encode(A, store), cec.open_coded(store)
    large = np.broadcast_to(1.0, (10_000, 600))
    kept = X.objective(lambda z, _: (z, z), large)
    assert kept(np.ones(2))[0] == 20_000
    with pytest.raises(MemoryError, match=r"row data needs 96000000 bytes .* 'w0'.* available"):
        other.objective(lambda z, _: (z, z), large)
    X.release()
    sim.until(lambda: not any(sim.run(row_data_bytes).values()))
    assert other.objective(lambda z, _: (z, z), large)(np.ones(2))[0] == 20_000
    assert len(sim.coordinator.matrices) == 1

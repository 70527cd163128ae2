"""Means, spreads, and the views that they give."""

import uuid

import dask.array as da
import numpy as np
import pytest
import zarr
from dask.base import tokenize

import dask_cec as cec
from support import logistic, resident_bytes


def close(found, expected, atol=1e-10):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


def draw(rng, dtype, *shape):
    real, imaginary = 2 + 3 * rng.standard_normal((2, *shape))
    return (real + 1j * imaginary if "c" in dtype else real).astype(dtype)


def standard(A):
    return (A - A.mean(axis=0)) / A.std(axis=0)


@pytest.mark.parametrize(
    ("dtype", "shape"),
    [*((dtype, (101, 7)) for dtype in ("f8", "f4", "c16", "c8")), ("f8", (1, 1)), ("f8", (2, 9))],
)
@pytest.mark.replicas(dtype=["f4", "c16"])
def test_moments_are_numpys(sim, encode, rng, dtype, shape):
    A = draw(rng, dtype, *shape)
    X, atol = encode(A), 20 * np.finfo(dtype).eps
    for M, B in (X, A), (X.T, A.T), (X.H, A.conj().T):
        for axis in None, 0, 1, -1, (0, 1):
            for found, expected in (M.mean(axis), B.mean(axis)), (M.std(axis), B.std(axis)):
                assert (type(found), found.dtype) == (type(expected), expected.dtype)
                close(found, expected, atol)
    if len(A) > 1:
        close(X.std(axis=0, ddof=1), A.std(axis=0, ddof=1), atol)


@pytest.mark.parametrize("shape", [(0, 4), (4, 0), (0, 0)])
@pytest.mark.replicas
def test_an_empty_matrix(sim, encode, shape):
    X = encode(np.ones(shape))
    for axis, left in (None, ()), (0, shape[1:]), (1, shape[:1]):
        close(X.mean(axis), np.full(left, np.nan))
        close(X.std(axis), np.full(left, np.nan))
    Z = X.standardized()
    close(Z.matvec(np.ones(shape[1])), np.zeros(shape[0]))
    close(Z.rmatvec(np.ones(shape[0])), np.zeros(shape[1]))
    close(Z.gram().toarray(), np.zeros((shape[1], shape[1])))


@pytest.mark.replicas
def test_a_large_mean_and_constant_columns(sim, encode, rng):
    A = 1e6 + rng.standard_normal((30_001, 5))
    A[:, 1], A[:, 2] = 0.1, 0
    X, wide = encode(A), A.astype(np.longdouble)
    deviations = wide - wide[0]
    np.testing.assert_allclose(X.mean(axis=0), wide.mean(axis=0), rtol=1e-15)
    np.testing.assert_allclose(X.std(axis=0), deviations.std(axis=0), rtol=1e-11)
    expected = (deviations - deviations.mean(axis=0)) / np.where(A[0] > 1, wide.std(axis=0), 1)
    Z = X.standardized()
    close(Z.matmat(np.eye(5)), expected, 1e-7)
    close(Z.gram().toarray(), expected.T @ expected, 1e-6)
    close(X.standardized(center=False).matvec([0, 1e3, 0, 0, 0]), np.full(len(A), 100), 1e-3)


def test_one_pass_is_remembered_and_nothing_is_copied(sim, A):
    X = cec.encode(A)
    held = sim.run(resident_bytes)
    X.mean(axis=0)[:] = X.std(axis=0)[:] = 7
    close(X.mean(axis=0), A.mean(axis=0))
    close(X.T.std(axis=1), A.std(axis=0))
    close(X.std(), A.std())
    X.standardized()
    assert X.status()._snapshot.products == 1
    assert sim.run(resident_bytes) == held


VIEWS = {
    "both": lambda X, A: (X.standardized(), standard(A)),
    "centred": lambda X, A: (X.standardized(scale=False), A - A.mean(axis=0)),
    "scaled": lambda X, A: (X.standardized(center=False), A / A.std(axis=0)),
    "neither": lambda X, A: (X.standardized(False, False), A),
    "vectors": lambda X, A: (
        X.standardized(da.from_array(A[0]), list(A[1].real)),
        (A - A[0]) / A[1].real,
    ),
    "of T": lambda X, A: (X.T.standardized(), standard(A.T)),
    "of H": lambda X, A: (X.H.standardized(), standard(A.conj().T)),
    "of H, vector": lambda X, A: (X.H.standardized(A[:, 0], False), A.conj().T - A[:, 0]),
}


@pytest.mark.parametrize(
    ("view", "dtype"),
    [*((view, "c16") for view in VIEWS), ("both", "f8"), ("centred", "f4"), ("of T", "f4")],
)
@pytest.mark.replicas(view=["both", "of H"])
def test_views(sim, encode, rng, view, dtype):
    A = draw(rng, dtype, 20, 5)
    Z, B = VIEWS[view](encode(A), A)
    atol = float(1e3 * np.finfo(dtype).eps * np.abs(B).max())
    for M, C in (Z, B), (Z.T, B.T), (Z.H, B.conj().T):
        W, weights = draw(rng, dtype, C.shape[1], 2) / 4, rng.random(len(C))
        assert (M.shape, M.dtype) == (C.shape, dtype)
        for found, expected in [
            (M.matvec(W[:, 0]), C @ W[:, 0]),
            (M.operator() @ W, C @ W),
            (M.rmatmat(C @ W), C.conj().T @ C @ W),
            (M.gram() @ W, C.conj().T @ C @ W),
            (M.gram(weights).toarray(), (C.conj().T * weights) @ C),
        ]:
            assert found.dtype == dtype
            close(found, expected, atol * np.abs(B).max())
        value, gradient = M.objective(lambda z, y: (abs(z - y) ** 2, z - y), weights)(W[:, 0])
        assert value == pytest.approx(np.linalg.norm(C @ W[:, 0] - weights) ** 2, rel=atol)
        close(gradient, C.conj().T @ (C @ W[:, 0] - weights), atol * np.abs(B).max())


@pytest.mark.parametrize(
    ("wrap", "dtype"),
    [(np.asarray, "f4"), (lambda w: da.from_array(w, len(w) - 1), "c16")],
    ids=["numpy-f4", "dask-c16"],
)
@pytest.mark.replicas(dtype=["f4"])
def test_lazy_products(rig, encode, rng, wrap, dtype):
    A = draw(rng, dtype, 20, 5)
    X, B = encode(A), standard(A)
    Z = X.standardized()
    for M, C in (Z, B), (Z.H, B.conj().T), (X.T.standardized(), standard(A.T)):
        W, v = draw(rng, dtype, C.shape[1], 2), draw(rng, dtype, len(C))
        chunked = cec.coded_matvec(M, wrap(W), chunks=len(C) - 2)
        assert chunked.chunks[0] == (len(C) - 2, 2)
        for lazy, expected in (chunked, C @ W), (wrap(v) @ M, v @ C):
            found = lazy.compute()
            assert lazy.dtype == found.dtype == dtype
            close(found, expected, 1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("kind", ["in memory", "on disk", "unknown length"])
def test_the_correction_reads_an_operand_as_the_product_does(rig, A, w, tmp_path, kind):
    Z, B = cec.encode(A).standardized(), standard(A)
    for M, C, given in (Z, B, w), (Z.T, B.T, A[:, 0]):
        place = f"{'memory://' if kind == 'in memory' else tmp_path}/{uuid.uuid4().hex}"
        operand = da.from_array(zarr.create_array(place, data=given), 600, name=False)
        operand = operand[operand != 0] if kind == "unknown length" else operand
        close((M @ operand).compute(), C @ given)


def test_views_travel_to_tasks(rig, A, w):
    X, B, y = cec.encode(A), standard(A), A[:, 0] > 0
    Z, submit = X.standardized(), rig.client.submit
    close(submit(lambda M: M.rmatvec(w), Z.T).result(), B @ w)
    close(submit(lambda op: op @ w, Z.operator()).result(), B @ w)
    close(submit(lambda M: M.standardized().matvec(w), X).result(), B @ w)
    close(submit(Z.objective(logistic, y), w).result()[1], logistic(B @ w, y)[1] @ B)
    assert len({tokenize(M) for M in (X, X.T, Z, Z.T, X.standardized(scale=False))}) == 5
    assert repr(Z.T).endswith(">.standardized().T")


def test_wrong_arguments_are_named(sim, A, w):
    X = cec.encode(A)
    for use, error, message in [
        (lambda: X.mean(axis=2), np.exceptions.AxisError, "axis 2"),
        (lambda: X.std(axis=()), ValueError, "must name an axis"),
        (lambda: X.standardized(w[1:]), ValueError, r"center .* 23 columns; got shape \(22,\)"),
        (lambda: X.standardized(scale=2.0), ValueError, "scale must be True, False, or a vector"),
        (lambda: X.standardized(w * 1j), TypeError, "center must be real"),
        (lambda: X.standardized(w * np.nan), ValueError, "center has nan for column 0"),
        (lambda: X.standardized(scale=np.arange(23) - 4), ValueError, "scale has 0 for column 4"),
        (lambda: X.standardized() @ w[1:], ValueError, "do not align"),
    ]:
        with pytest.raises(error, match=message):
            use()


@pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")
def test_a_real_operand_on_a_complex_center_casts_nothing_away(sim, rng):
    A = draw(rng, "c16", 31, 3)
    w = rng.standard_normal(3)
    B = standard(A)
    close(cec.encode(A).standardized().gram() @ w, B.conj().T @ (B @ w))

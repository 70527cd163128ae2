"""``X.operator()`` and the transposed handles, as SciPy and PyLops use them."""

import pickle
import sys

import numpy as np
import pylops
import pytest
from pylops.optimization.sparsity import fista
from scipy.linalg import expm
from scipy.sparse import linalg

import dask_cec as cec
from dask_cec._planning.coded.products import CodedPlanningMatrix
from support import assert_all_products, resident_bytes


def close(found, expected, atol=1e-9):
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


def products(X):
    return X.status()._snapshot.products


@pytest.fixture
def S(rng):
    """Symmetric, with three eigenvalues that stand out."""
    Q = np.linalg.qr(rng.standard_normal((40, 40)))[0]
    return (Q * np.append(rng.random(37) / 10, [1, 1.5, 2])) @ Q.T


def test_a_block_is_one_product(sim, A, rng):
    X, W, V = cec.encode(A), rng.standard_normal((23, 32)), rng.standard_normal((1009, 32))
    op = X.operator()
    assert linalg.aslinearoperator(op) is op
    assert (op.shape, op.dtype) == (A.shape, A.dtype)
    for use, expected in [
        (lambda: op @ W, A @ W),
        (lambda: op.rmatmat(V), A.T @ V),
        (lambda: op.H @ V, A.T @ V),
        (lambda: V.T @ op, V.T @ A),
        (lambda: (2 * op).T @ V, 2 * A.T @ V),
        (lambda: (op.H @ op) @ W, A.T @ A @ W),
    ]:
        before = products(X)
        close(use(), expected)
        assert products(X) == before + 1


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_sums_products_and_adjoints(sim, rng, imaginary):
    A, B, C = rng.standard_normal((3, 9, 9)) + imaginary * rng.standard_normal((3, 9, 9))
    op, other, plain = (
        cec.encode(A).operator(),
        cec.encode(B).operator(),
        linalg.aslinearoperator(C),
    )
    W = rng.standard_normal((9, 2)) + 1j
    for found, expected in [
        (op + plain, A + C),
        (plain - 2j * op, C - 2j * A),
        (plain @ op @ plain, C @ A @ C),
        (op.H @ other, A.conj().T @ B),
        (op.H @ op, A.conj().T @ A),
        (op @ op.H, A @ A.conj().T),
        (op.T @ op, A.T @ A),
        (op.T @ op.T.H, A.T @ A.conj()),
        (op**2, A @ A),
        (pickle.loads(pickle.dumps(op.H)), A.conj().T),
    ]:
        close(found @ W[:, 0], expected @ W[:, 0])
        close(found.H @ W, expected.conj().T @ W)
        close(found.T @ W[:, :1], expected.T @ W[:, :1])


def test_lobpcg_and_expm_multiply(sim, S, rng):
    op, B = cec.encode(S).operator(), rng.standard_normal((40, 3))
    close(np.sort(linalg.lobpcg(op, B.copy(), tol=1e-8)[0]), np.array([1, 1.5, 2]))
    close(linalg.expm_multiply(op, B, traceA=S.trace()), expm(S) @ B)
    with pytest.warns(UserWarning, match="Trace"):
        close(linalg.expm_multiply(op, B[:, 0]), expm(S) @ B[:, 0])


def test_pylops(sim, A, w):
    op, y = cec.encode(A).operator(), A @ w
    wrapped = pylops.aslinearoperator(op)
    close(wrapped @ w, y)
    close(wrapped.H @ y, A.T @ y)
    for stack, expected in [
        (pylops.VStack([op, pylops.Identity(23)]), np.vstack([A, np.eye(23)])),
        (pylops.HStack([op.T, op.T @ op]), np.hstack([A.T, A.T @ A])),
    ]:
        x = np.linspace(0, 1, stack.shape[1])
        close(stack @ x, expected @ x)
        assert pylops.utils.dottest(stack, rtol=1e-9)
    expected = fista(pylops.MatrixMult(A), y, niter=15, eps=500)[0]
    assert 0 < np.count_nonzero(expected) < 23
    for given in op, wrapped:
        close(fista(given, y, niter=15, eps=500)[0], expected)


def test_pylops_is_optional(sim, A, w, monkeypatch):
    monkeypatch.setitem(sys.modules, "pylops", None)
    monkeypatch.delitem(sys.modules, "dask_cec._client.operators", raising=False)
    op = cec.encode(A).operator()
    close(op.H @ op @ w, A.T @ A @ w)
    with pytest.raises(ImportError, match="pylops"):
        op.eigs(1)


BARE = {
    "expm_multiply": lambda X, B: linalg.expm_multiply(X, B),
    "expm_multiply with a trace": lambda X, B: linalg.expm_multiply(X, B, traceA=1.0),
    "aslinearoperator": lambda X, B: pylops.aslinearoperator(X) @ B[:, 0],
    "aslinearoperator's adjoint": lambda X, B: pylops.aslinearoperator(X).H @ B[:, 0],
    "VStack": lambda X, B: pylops.VStack([X, pylops.Identity(40)]) @ B[:, 0],
    "fista": lambda X, B: fista(X, B[:, 0], niter=2),
    "X @ op": lambda X, B: X @ X.operator(),
    "op @ X": lambda X, B: X.operator() @ X,
    "op + X": lambda X, B: X.operator() + X,
    "X.T @ X": lambda X, B: X.T @ X,
    "X / 2": lambda X, B: X / 2,
}


def test_what_cannot_take_the_bare_matrix_points_to_its_operator(sim, S, rng):
    X = cec.encode(S)
    for use in BARE.values():
        with pytest.raises((TypeError, AttributeError), match=r"X\.operator\(\)"):
            use(X, rng.standard_normal((40, 3)))


def test_what_can_take_the_bare_matrix_still_does(sim, A, w):
    X = cec.encode(A)
    assert pylops.utils.dottest(X, rtol=1e-9)
    close(pylops.optimization.basic.cgls(X, A @ w, niter=20, tol=0)[0], w)
    close(linalg.aslinearoperator(X) @ w, A @ w)
    assert not hasattr(X, "dims")


def test_transposes_are_whole_handles(rig, rng):
    A = rng.standard_normal((11, 4)) + 1j * rng.standard_normal((11, 4))
    X = cec.encode(A)
    for M, B in (X.T, A.T), (X.H, A.conj().T), (X.H.T, A.conj()), (X.H.H, A):
        assert isinstance(M, cec.CodedMatrix)
        assert (M.shape, M.data_shards, M.status().tolerates) == (B.shape, 3, 1)
        w, v = B[0] + 1, B[:, 0] + 1
        close(M.dot(w).compute(), B @ w)
        close((v @ M).compute(), v @ B)
        close(M.rmatvec(v), B.conj().T @ v)
        close(M.operator() @ w, B @ w)
        close(M.gram().toarray(), B.conj().T @ B)
        close(M.to_dask_array().compute(), B)
    assert [repr(M).rpartition(">")[2] for M in (X, X.T, X.H, X.T.H)] == ["", ".T", ".H", ".H.T"]
    with X.T as M:
        assert M.shape == (4, 11)
    assert not any(rig.client.run(resident_bytes).values())
    with pytest.raises(RuntimeError, match="released"):
        X.matvec(A[0])


def test_a_wide_matrix_sends_each_worker_only_its_part(sim, rng, monkeypatch):
    A, w = rng.standard_normal((5, 30_000)), rng.standard_normal(30_000)
    X = cec.encode(A.T).T
    sent, job = [], CodedPlanningMatrix.job
    monkeypatch.setattr(
        CodedPlanningMatrix, "job", lambda *a, **k: sent.append(a[2].nbytes) or job(*a, **k)
    )
    close(X.matvec(w), A @ w)
    assert sum(sent) == w.nbytes
    assert max(sent) <= w.nbytes / 3


def test_every_product_of_a_wide_matrix(rig, rng):
    A = rng.standard_normal((5, 30_000))
    assert_all_products(cec.encode(A.T).T, A)

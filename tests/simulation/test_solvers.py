"""SciPy's solvers against LAPACK, while one worker leaves and another joins."""

import numpy as np
import pytest
from scipy.sparse import linalg

import dask_cec as cec
from support import holdings


@pytest.fixture
def elastic(sim, monkeypatch):
    """Encode a matrix, and replace a worker in the course of its first products."""
    calls = []

    def encode(A):
        X, before = cec.encode(A, sigma=1), set(sim.workers)
        multiply = X._matrix.multiply

        def eventful(*arguments, **options):
            calls.append(1)
            if len(calls) == 3:
                sim.kill(next(iter(sim.workers)), wait=False)
            elif len(calls) == 6:
                sim.add()
                sim.until(lambda: holdings(X).keys() == sim.workers.keys())
                assert len(set(holdings(X)) - before) == 1
            return multiply(*arguments, **options)

        monkeypatch.setattr(X._matrix, "multiply", eventful)
        return X

    yield encode
    assert len(calls) > 6


@pytest.fixture
def draw(dtype, rng):
    def draw(*shape):
        real = rng.standard_normal(shape)
        return real + 1j * rng.standard_normal(shape) if dtype is complex else real

    return draw


def positive_definite(B):
    return B.conj().T @ B / len(B)


@pytest.mark.parametrize(("solver", "dtype"), [(linalg.lsqr, float), (linalg.lsmr, complex)])
def test_least_squares(elastic, draw, solver):
    A, b = draw(200, 30), draw(200)
    x = solver(elastic(A), b, atol=1e-13, btol=1e-13)[0]
    np.testing.assert_allclose(x, np.linalg.lstsq(A, b)[0], atol=1e-9)


@pytest.mark.parametrize(("solver", "dtype"), [(linalg.cg, float), (linalg.gmres, complex)])
def test_linear_systems(elastic, draw, solver):
    A, b = positive_definite(draw(200, 40)), draw(40, 1)
    x, failed = solver(elastic(A), b, rtol=1e-12)
    assert not failed
    np.testing.assert_allclose(x, np.linalg.solve(A, b)[:, 0], atol=1e-9)


@pytest.mark.parametrize("dtype", [float, complex])
def test_eigsh(elastic, draw):
    A = positive_definite(draw(200, 40))
    values = linalg.eigsh(elastic(A), k=3, return_eigenvectors=False)
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(A)[-3:], rtol=1e-10)


@pytest.mark.parametrize(("shape", "dtype"), [((120, 30), float), ((30, 120), complex)])
def test_svds(elastic, draw, shape):
    A = draw(*shape)
    u, s, vh = linalg.svds(elastic(A), k=3)
    np.testing.assert_allclose(np.sort(s)[::-1], np.linalg.svdvals(A)[:3], rtol=1e-10)
    np.testing.assert_allclose(A @ vh.conj().T, u * s, atol=1e-8)


@pytest.mark.parametrize("dtype", [complex])
def test_aslinearoperator(elastic, draw):
    A, W, V = draw(50, 8), draw(8, 3), draw(50, 3)
    operator = linalg.aslinearoperator(elastic(A))
    assert (operator.shape, operator.dtype) == (A.shape, A.dtype)
    for columns in 0, slice(0, 1), slice(None):
        np.testing.assert_allclose(operator @ W[:, columns], A @ W[:, columns], atol=1e-11)
        np.testing.assert_allclose(operator.T @ V[:, columns], A.T @ V[:, columns], atol=1e-11)
        np.testing.assert_allclose(
            operator.H @ V[:, columns], A.conj().T @ V[:, columns], atol=1e-11
        )

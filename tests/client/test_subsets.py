"""``X[rows]`` and ``X[:, columns]``, against the same subset of a NumPy array."""

import pickle
from functools import partial

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from dask.base import tokenize
from scipy.special import expit

from support import logistic

HEIGHT, WIDTH = 211, 9
ROWS = np.random.default_rng(1).permutation(HEIGHT)[:60]
MASK = np.arange(HEIGHT) % 3 == 1

SUBSETS = {
    "run": lambda M: M[17:150],
    "backwards": lambda M: M[::-1],
    "steps": lambda M: M[-5:3:-7, 1::2],
    "mask": lambda M: M[MASK],
    "unordered": lambda M: M[ROWS],
    "one row": lambda M: M[[-1]],
    "columns": lambda M: M[:, [7, -1, 0, 3]],
    "columns backwards": lambda M: M[..., ::-2],
    "column mask": lambda M: M[:, np.arange(WIDTH) % 4 > 1],
    "indices of a slice": lambda M: M[200::-2][[40, 3, 100, 7]][:, 2:][:, [4, 0]],
    "slice of indices": lambda M: M[ROWS][::-3, ::-1][1:, 2:5],
    "transposed": lambda M: M[ROWS[:12], 1:].T,
    "of the transpose": lambda M: M.T[[5, 1, 2]][:, 30:9:-2],
    "there and back": lambda M: M.T[:, MASK].T[5:, [2, 1]],
}
EMPTY = {
    "no rows": lambda M: M[5:5],
    "empty list": lambda M: M[[]],
    "empty mask": lambda M: M[np.zeros(HEIGHT, bool)],
    "before the start": lambda M: M[-999::-1],
    "no columns": lambda M: M[:, :0],
    "nothing": lambda M: M[ROWS][:0][:, []],
}

ALL = SUBSETS | EMPTY
FEW = {name: ALL[name] for name in ("steps", "indices of a slice", "of the transpose")}

close = partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-9, strict=True)
each_scheme = pytest.mark.replicas("sparse", "dense")


@pytest.fixture
def A(rng):
    shape = HEIGHT, WIDTH
    return rng.normal(0.5, np.linspace(0.5, 2, WIDTH), shape) * (rng.random(shape) < 0.7)


@pytest.fixture
def X(sim, encode, A):
    return encode(A)


def check_each(subsets, X, A, check):
    """One matrix serves them all, since encoding is most of a small test's cost."""
    for name, take in subsets.items():
        try:
            check(take(X), take(A))
        except Exception as error:
            error.add_note(f"The subset was {name!r}.")
            raise


def assert_eager(view, B):
    rng = np.random.default_rng(2)
    assert view.shape == B.shape
    w, V = rng.standard_normal(B.shape[1]), rng.standard_normal((len(B), 2))
    close(view.matvec(w), B @ w)
    close(view.rmatmat(V), B.conj().T @ V)


def assert_lazy(view, B):
    rng = np.random.default_rng(2)
    W, v = rng.standard_normal((B.shape[1], 2)), rng.standard_normal(len(B))
    products = view @ W, view.T @ da.from_array(v, 50)
    assert [p.shape for p in products] == [(len(B), 2), B.shape[1:]]
    for found, expected in zip(da.compute(*products), (B @ W, B.T @ v), strict=True):
        close(found, expected)


def assert_steps(view, B):
    rng = np.random.default_rng(2)
    w, (y, weights) = rng.standard_normal(B.shape[1] + 1), rng.random((2, len(B)))
    losses, slopes = logistic(B @ w[:-1], y)
    value, gradient = view.objective(logistic, y)(w[:-1])
    close(value, losses.sum())
    close(gradient, slopes @ B)
    close(view.gram() @ w[:-1], B.T @ (B @ w[:-1]))
    close(view.gram(weights).toarray(), (B.T * weights) @ B)

    f, C = view.objective("logistic", y, weights, intercept=True), np.c_[B, np.ones(len(B))]
    (losses, slopes), (value, gradient) = logistic(C @ w, y), f(w)
    close(value, weights @ losses)
    close(gradient, (weights * slopes) @ C)
    hessian = (C.T * weights * expit(C @ w) * expit(-C @ w)) @ C
    close(f.hessian(w) @ w, hessian @ w)
    close(f.hessian(w).toarray(), hessian)


def assert_statistics(view, B):
    for axis in 0, 1, None:
        close(view.mean(axis), B.mean(axis))
        close(view.std(axis), B.std(axis))


def standardized(B):
    return (B - B.mean(axis=0)) / np.where(B.std(axis=0), B.std(axis=0), 1)


@each_scheme
def test_eager_products(X, A):
    check_each(ALL, X, A, assert_eager)


@pytest.mark.replicas
def test_lazy_products(rig, encode, A):
    check_each(FEW | {"no rows": ALL["no rows"]}, encode(A), A, assert_lazy)


@each_scheme
def test_steps(X, A):
    check_each(ALL, X, A, assert_steps)


@pytest.mark.slow
@each_scheme
def test_lazy_products_on_every_subset(rig, encode, A):
    X = encode(A)
    check_each(ALL, X, A, assert_lazy)
    check_each(FEW, X.standardized(), standardized(A), assert_lazy)
    check_each(FEW, X, A, lambda view, B: assert_lazy(view.standardized(), standardized(B)))


@each_scheme
def test_statistics(X, A):
    X.mean(axis=0), X.mean(axis=1)  # what the whole remembers must not serve for a part
    check_each(SUBSETS, X, A, assert_statistics)
    assert np.isnan(X[:0].mean(axis=0)).tolist() == [True] * WIDTH
    assert X[:0].std(axis=1).shape == (0,)


@each_scheme
def test_standardizing_before_or_after(X, A):
    for check in assert_eager, assert_steps:
        check_each(FEW, X.standardized(), standardized(A), check)
        check_each(FEW, X, A, lambda view, B, f=check: f(view.standardized(), standardized(B)))
    part, B = X.standardized()[ROWS, ::-2], standardized(A)[ROWS, ::-2]
    close(part.mean(axis=0), B.mean(axis=0))
    close(part.std(axis=0), B.std(axis=0))
    assert_eager(part.standardized(), standardized(B))
    assert_eager(X.T.standardized()[1:, ROWS], standardized(A.T)[1:, ROWS])


@pytest.mark.replicas
def test_the_subset_itself_can_be_read_back(rig, encode, A):
    def check(view, B):
        found = view.to_dask_array().compute()
        close(found.toarray() if scipy.sparse.issparse(found) else found, B)

    check_each(FEW, encode(A), A, check)


def test_a_complex_matrix(sim, encode, A):
    A = A + 1j * A[::-1]
    view, B = encode(A).H[[4, 1]][:, ROWS], A.conj().T[[4, 1]][:, ROWS]
    assert_eager(view, B)
    close(view.H.gram().toarray(), B @ B.conj().T)
    close(view.mean(axis=1), B.mean(axis=1))


@each_scheme
def test_a_loss_sees_only_the_chosen_rows_each_with_its_own_data(X, A):
    def loss(z, expected, number):
        np.testing.assert_allclose(z, expected, atol=1e-9)
        return number, np.zeros_like(z)

    w = np.arange(WIDTH, dtype=float)
    for rows in ROWS, MASK, slice(150, 20, -3):
        numbers = np.arange(1.0, len(A[rows]) + 1)
        assert X[rows].objective(loss, A[rows] @ w, numbers)(w)[0] == numbers.sum()
    with pytest.raises(ValueError, match="the matrix has 60 rows"):
        X[ROWS].objective("squared", np.ones(HEIGHT))


@each_scheme
def test_a_row_that_is_not_chosen_may_come_to_nan(sim, encode, A):
    A[~MASK] = 1e308 * (-1) ** np.arange(WIDTH)
    view, B, w = encode(A)[MASK], A[MASK], np.full(WIDTH, 4.0)
    close(view.gram() @ w, B.T @ (B @ w))
    assert_steps(view, B)
    assert_statistics(view, B)


@pytest.mark.replicas
def test_a_view_can_be_pickled_and_sent_to_a_task(rig, encode, A):
    X = encode(A)
    view, B, w = X[ROWS, ::-2], A[ROWS, ::-2], np.arange(5.0)
    copy = pickle.loads(pickle.dumps(view))
    assert_eager(copy, B)
    close(rig.client.submit(type(view).matvec, view, w).result(), B @ w)
    assert tokenize(copy) == tokenize(view) != tokenize(X[ROWS[::-1], ::-2])


def test_lazy_products_of_different_subsets_do_not_share_results(rig, encode, A):
    X = encode(A)
    w = np.ones(WIDTH)
    close((X[:50] @ w - X[50:100] @ w).compute(), (A[:50] - A[50:100]) @ w)


def test_an_index_is_copied_and_may_be_of_any_integer_type(X, A):
    rows = ROWS.copy()
    view = X[rows]
    rows[:] = 0
    assert_eager(view, A[ROWS])
    for index in np.array([-1, 100], np.int8), np.array([210, 0], np.uint64), range(9, 2, -1):
        assert_eager(X[index], A[index])
    assert_eager(X[da.from_array(MASK, 100)], A[MASK])


def test_what_is_no_subset_is_refused(X):
    for key, error, message in [
        ([3, 5, 3], ValueError, "row 3 is chosen more than once"),
        ([210, -1], ValueError, "row 210 is chosen more than once"),
        (np.s_[:, [1, 1]], ValueError, "column 1 is chosen more than once"),
        ([211], IndexError, "no row 211, among 211"),
        ([-212], IndexError, "no row -212"),
        (np.s_[:, [9]], IndexError, "no column 9, among 9"),
        (MASK[1:], IndexError, "210 entries, for 211 rows"),
        (([0, 1], [0, 1]), IndexError, r"X\[rows\]\[:, columns\]"),
        (3, IndexError, r"pass \[i\]"),
        (None, IndexError, "Choose rows"),
        ([0.5], IndexError, "whole numbers"),
        ([[0, 1]], IndexError, r"shape \(1, 2\)"),
        (np.s_[:, :, :], IndexError, "two axes"),
    ]:
        with pytest.raises(error, match=message):
            X[key]
    with pytest.raises(IndexError, match="no row 10, among 10"):
        X[:10][[10]]
    with pytest.raises(TypeError, match="not iterable"):
        iter(X)


def test_a_stride_beyond_any_integer_type_takes_one_row(X, A):
    np.testing.assert_allclose(X[5 :: 10**30].gram().toarray(), np.outer(A[5], A[5]), atol=1e-12)

"""Each compiled loop against NumPy, with Numba's bounds checks on."""

import sys
from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec, module_from_spec

import locket
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from dask_cec._kernels.compiled import build
from dask_cec._kernels.csr import Csr
from dask_cec._kernels.dense import Dense
from dask_cec._kernels.kinds import GRAM, LOGISTIC, POISSON, SQUARED
from dask_cec._kernels.rows import RowType

DOUBLES, SPARSE = RowType("float64", None), RowType("float64", "uint32")
USUAL = [DOUBLES, RowType("float32", None), RowType("int8", None, 7), SPARSE]
OTHERS = [
    *(RowType(name, None) for name in ("bool", "uint8", "int16", "uint16", "int32", "uint32")),
    *(RowType(name, None) for name in ("int64", "uint64")),
    *(RowType(name, "uint32") for name in ("float32", "int8", "bool")),
    RowType("float64", "uint64"),
    RowType("int8", None),
    *(RowType("float64", None, width) for width in (1, 20, 32)),
]
LOSSES = {"squared": SQUARED, "logistic": LOGISTIC, "poisson": POISSON}
LOOPS = "dask_cec._kernels.loops"
EPS = np.finfo(float).eps

examples = settings(derandomize=True, deadline=None, max_examples=30, database=None)


def name_of(row_type):
    return "-".join(map(str, filter(None, row_type)))


def for_each(types):
    return pytest.mark.parametrize("row_type", types, ids=name_of)


def each_build(types):
    """Bounds checks keep loops from being vectorised, so `slow` also runs them as they ship."""
    builds = [(t, True) for t in types] + [(t, False) for t in types if t in USUAL]
    return pytest.mark.parametrize(
        ("row_type", "is_checked"),
        [
            pytest.param(
                t,
                is_checked,
                marks=[pytest.mark.slow] * (t not in USUAL or not is_checked),
                id=name_of(t) + "-shipped" * (not is_checked),
            )
            for t, is_checked in builds
        ],
    )


@cache
def copy_of_the_loops(is_checked):
    """Numba keeps the helpers that it has compiled, with their checks or without."""
    spec = find_spec(LOOPS)
    spec.loader.exec_module(module := module_from_spec(spec))
    return module


@pytest.fixture(scope="module", autouse=True)
def _compiled_once(run_folder):
    built.folder = run_folder


@cache
def built(row_type, is_checked):
    folder = built.folder / f"loops-{name_of(row_type)}-{is_checked}"
    with locket.lock_file(f"{folder}.lock"), pytest.MonkeyPatch.context() as patch:
        patch.setenv("NUMBA_BOUNDSCHECK", str(int(is_checked)))
        patch.setitem(sys.modules, LOOPS, copy_of_the_loops(is_checked))
        return build(row_type, str(folder))


def loops_for(rows, is_checked=True, width=0):
    """Loops for any width, unless one is given."""
    return built(rows.row_type._replace(width=width), is_checked)


def checked(row_type):
    return built(row_type, True)


def as_rows(values, row_type):
    values = values.astype(row_type.values)
    if row_type.indices is None:
        return Dense(values)
    rows = Csr.of(scipy.sparse.csr_array(values))
    return replace(rows, indices=rows.indices.astype(row_type.indices[1:]))


def terms(kind, z, y):
    """Return the loss and its first two derivatives."""
    if kind == SQUARED:
        return (z - y) ** 2 / 2, z - y, np.ones_like(z)
    if kind == POISSON:
        return np.exp(z) - y * z, np.exp(z) - y, np.exp(z)
    losses = y * np.logaddexp(0, -z) + (1 - y) * np.logaddexp(0, z)
    return losses, (1 - y) * expit(z) - y * expit(-z), expit(z) * expit(-z)


@dataclass
class Case:
    rows: object
    exponents: object
    # The rows as doubles, before scaling.
    A: np.ndarray
    weights: object
    shifts: tuple
    rng: np.random.Generator

    def vector(self):
        """Its products are small enough to take the exponential of."""
        size = max(1, np.abs(self.A).sum(axis=1).max(initial=0))
        return 3 * self.rng.standard_normal(self.A.shape[1]) / size

    def assert_sum(self, total, before, each):
        """``total`` has gained the rows, times ``each``."""
        bound = 1e-12 * (np.abs(before) + (np.abs(each) + 1) @ np.abs(self.A))
        assert (np.abs(total - (before + each @ self.A)) <= bound).all()

    def weighted(self, values):
        return values if self.weights is None else values * self.weights


@st.composite
def cases(draw, row_type):
    height = draw(st.sampled_from([0, 1, 2, 3, 4, 5, 7, 33, 129, 263]))
    # Between them, these give the tallest tile, and some that are shorter.
    width = row_type.width or draw(st.sampled_from([1, 2, 7, 33, 301, 1601]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    if (dtype := np.dtype(row_type.values)).kind in "iu":
        limits = np.iinfo(dtype)
        values = rng.integers(limits.min, limits.max, (height, width), dtype, endpoint=True)
    else:
        values = rng.standard_normal((height, width)).astype(dtype)
    values[rng.random(values.shape) < draw(st.sampled_from([0, 0.7]))] = 0
    values[rng.random(height) < draw(st.sampled_from([0, 0.3, 1]))] = 0
    A, exponents, weights = values.astype(float), None, None
    if draw(st.booleans()):
        exponents = rng.integers(-3, 4, height, np.int16)
        exponents[rng.random(height) < 0.1] = np.iinfo(np.int16).min  # rows of zeros
        A = np.ldexp(A, exponents[:, None])
    if draw(st.booleans()):
        weights = rng.standard_normal(height) * (rng.random(height) < 0.8)
    shifts = draw(st.tuples(*[st.sampled_from([0.0, 0.75, -1.5])] * 2))
    return Case(as_rows(values, row_type), exponents, A, weights, shifts, rng)


def near(expected):
    return pytest.approx(expected.sum(), abs=1e-12 * (np.abs(expected) + 1).sum())


@pytest.mark.parametrize("loop", ["forward", "transposed"])
def test_the_bounds_checks_are_on(loop):
    rows = Csr(np.ones(1), np.array([3], np.int32), np.array([0, 1], np.int32), 3)
    loops, room = loops_for(rows), np.ones(8)
    calls = {
        "forward": lambda: loops.forward(rows, room[:3], None, np.empty(1)),
        "transposed": lambda: loops.add_transposed(rows, np.ones(1), room[:3]),
    }
    with pytest.raises(IndexError):
        calls[loop]()


@each_build(USUAL + OTHERS)
@examples
@given(st.data())
def test_products(row_type, is_checked, data):
    case = data.draw(cases(row_type))
    loops = loops_for(case.rows, is_checked, row_type.width)
    w, v = case.vector(), case.rng.standard_normal(len(case.A))
    for dtype, tolerance in (np.float64, 1e-13), (np.float32, 1e-6):
        out = np.full(len(case.A), np.nan, dtype)
        assert loops.forward(case.rows, w, case.exponents, out) is out
        assert (np.abs(out - case.A @ w) <= tolerance * (np.abs(case.A) @ np.abs(w))).all()
    total = w.copy()
    loops.add_transposed(case.rows, v, total, case.exponents)
    case.assert_sum(total, w, v)


@each_build(USUAL + OTHERS)
@examples
@given(st.data())
def test_gram_losses_and_hessian_products(row_type, is_checked, data):
    case = data.draw(cases(row_type))
    w, v, y = case.vector(), case.vector(), case.rng.random(len(case.A))
    z, along = case.A @ w - case.shifts[0], case.A @ v - case.shifts[1]

    def check(kind, vectors, y, losses, each):
        total, shifts = w.copy(), case.shifts[: len(vectors)]
        loss, weight = loops_for(case.rows, is_checked, row_type.width).step(
            case.rows, case.exponents, kind, vectors, shifts, y, case.weights, total
        )
        assert loss == near(case.weighted(losses))
        assert weight == near(case.weighted(each))
        case.assert_sum(total, w, case.weighted(each))

    check(GRAM, [w], None, 0 * z, z)
    for kind in LOSSES.values():
        losses, slopes, curvatures = terms(kind, z, y)
        check(kind, [w], y, losses, slopes)
        check(kind, [w, v], y, 0 * z, curvatures * along)


@each_build([t for t in USUAL + OTHERS if t.indices is None])
@examples
@given(st.data())
def test_widen(row_type, is_checked, data):
    case = data.draw(cases(row_type))
    chosen = case.rng.permutation(len(case.A))[: data.draw(st.integers(0, len(case.A)))]
    center = case.vector()
    found = loops_for(case.rows, is_checked, row_type.width).widen(
        case.rows, chosen, case.exponents, center
    )
    np.testing.assert_array_equal(found, case.A[chosen] - center, strict=True)


def terms_by_loop(kind, z, y, is_checked=True):
    """Row n of the identity picks z[n]. Being sparse, it never multiplies the others by zero."""
    rows, loops = as_rows(np.eye(len(z)), SPARSE), built(SPARSE, is_checked)
    losses, slopes, curvatures = np.zeros((3, len(z)))
    loops.step(rows, None, kind, [z], [0.0], y, None, slopes)
    loops.step(rows, None, kind, [z, np.ones(len(z))], [0.0, 0.0], y, None, curvatures)
    for n, only in enumerate(np.eye(len(z))):
        losses[n] = loops.step(rows, None, kind, [z], [0.0], y, only, np.zeros(len(z)))[0]
    return losses, slopes, curvatures


checked_or_not = pytest.mark.parametrize(
    "is_checked", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["checked", "shipped"]
)
any_z = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False),
    st.floats(-800, 800),
    st.floats(-40, 40),
    st.sampled_from([0.0, -745.0, -708.5, 709.7, 709.9, 1e308, -1e308]),
)


@checked_or_not
@settings(examples, max_examples=60)
@given(st.lists(any_z, min_size=1, max_size=40), st.sampled_from([0.0, 1.0]))
def test_the_logistic_loss_keeps_its_digits_for_any_finite_z(is_checked, z, label):
    z, y = np.array(z), np.full(len(z), label)
    found = terms_by_loop(LOGISTIC, z, y, is_checked)
    np.testing.assert_allclose(found, terms(LOGISTIC, z, y), rtol=16 * EPS, atol=1e-307)


@checked_or_not
@settings(examples, max_examples=60)
@given(st.lists(any_z, min_size=1, max_size=40))
def test_the_exponential_is_numpys_for_any_finite_z(is_checked, z):
    with np.errstate(over="ignore"):
        expected = np.exp(z)
    for found in terms_by_loop(POISSON, np.array(z), np.zeros(len(z)), is_checked):
        np.testing.assert_allclose(found, expected, rtol=8 * EPS, atol=1e-322)


def test_a_poisson_loss_that_overflows_is_infinite_and_not_nan():
    losses, slopes, _ = terms_by_loop(POISSON, np.array([710, 1e308]), np.full(2, 5.0))
    assert (losses == np.inf).all()
    assert (slopes == np.inf).all()


@pytest.mark.parametrize("kind", LOSSES.values(), ids=LOSSES)
def test_nan_stays_nan_and_in_its_own_row(kind):
    z, y = np.linspace(-2, 2, 37), np.full(37, 0.25)
    z[[0, 20, 36]] = np.nan
    with np.errstate(invalid="ignore"):
        expected = terms(kind, z, y)
    np.testing.assert_allclose(terms_by_loop(kind, z, y), expected, rtol=1e-13)


@for_each(USUAL)
@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf])
def test_products_treat_nan_and_infinity_as_numpy_does(row_type, odd, rng):
    values = rng.integers(-2, 3, (11, 7))
    rows = as_rows(values, row_type)
    A, loops = rows.to_array(), checked(row_type)
    with np.errstate(invalid="ignore"):
        for w in np.where(np.eye(7), odd, 1.0):
            np.testing.assert_array_equal(loops.forward(rows, w, None, np.empty(11)), A @ w)
        for v in np.where(np.eye(11), odd, 1.0):
            loops.add_transposed(rows, v, total := np.zeros(7))
            np.testing.assert_array_equal(total, A.T @ v)


@for_each([DOUBLES, SPARSE])
@pytest.mark.parametrize("kind", [GRAM, *LOSSES.values()], ids=["gram", *LOSSES])
def test_a_row_of_no_weight_is_left_out_even_if_it_overflows(row_type, kind, rng):
    A, y, w = rng.standard_normal((11, 2)), rng.random(11), np.array([2.0, -2.0])
    A[[1, 10]], weights = [[1e308, 1e308], [1e308, 0]], np.ones(11)
    weights[[1, 10]] = 0

    def step(chosen, weights):
        rows, total = as_rows(A[chosen], row_type), np.zeros(2)
        return *checked(row_type).step(
            rows, None, kind, [w], [0.0], y[chosen], weights, total
        ), *total

    np.testing.assert_allclose(step(slice(None), weights), step(weights > 0, None), rtol=1e-12)


def test_vectors_may_be_strided_misaligned_read_only_or_of_another_type(rng):
    A, loops = rng.standard_normal((9, 4)), checked(DOUBLES)
    w = np.arange(4.0)
    misaligned = np.frombuffer(b"\0" + w.tobytes(), offset=1)
    for same in w.repeat(2)[::2], misaligned, w.astype(np.float32), w.astype(">f8"), np.arange(4):
        np.testing.assert_allclose(loops.forward(Dense(A), same, None, np.empty(9)), A @ w)


@for_each([DOUBLES, SPARSE])
@pytest.mark.parametrize("change", [-1, 1])
@pytest.mark.parametrize("name", ["exponents", "w", "v", "y", "weights", "total", "out"])
def test_a_vector_of_the_wrong_size_is_refused(row_type, name, change):
    rows, loops = as_rows(np.ones((5, 3)), row_type), checked(row_type)
    sizes = {"exponents": 5, "w": 3, "v": 3, "y": 5, "weights": 5, "total": 3, "out": 5}
    sizes[name] += change
    exponents, w, v, y, weights, total, out = map(np.zeros, sizes.values())
    exponents = exponents.astype(np.int16)
    calls = {
        "exponents w out": lambda: loops.forward(rows, w, exponents, out),
        "exponents weights total": lambda: loops.add_transposed(rows, weights, total, exponents),
        "exponents w v y weights total": lambda: loops.step(
            rows, exponents, SQUARED, [w, v], [0.0, 0.0], y, weights, total
        ),
    }
    for call in (call for uses, call in calls.items() if name in uses.split()):
        with pytest.raises(ValueError, match=r"do not fit rows of shape \(5, 3\)"):
            call()


def test_loops_for_one_width_refuse_another():
    with pytest.raises(ValueError, match="for 7 columns, not 6"):
        checked(RowType("int8", None, 7)).forward(
            Dense(np.ones((2, 6), "i1")), np.ones(6), None, np.ones(2)
        )


def test_a_loss_without_labels_is_refused():
    with pytest.raises(ValueError, match="do not fit"):
        checked(DOUBLES).step(
            Dense(np.ones((5, 3))), None, LOGISTIC, [np.ones(3)], [0.0], None, None, np.zeros(3)
        )


@pytest.mark.parametrize(
    ("chosen", "exponents", "width"), [([5], 5, 3), ([-1], 5, 3), ([0], 4, 3), ([0], 5, 4)]
)
def test_widen_refuses_what_lies_outside_the_rows(chosen, exponents, width):
    with pytest.raises(ValueError, match="do not fit"):
        checked(DOUBLES).widen(
            Dense(np.ones((5, 3))), np.array(chosen), np.zeros(exponents, np.int16), np.zeros(width)
        )

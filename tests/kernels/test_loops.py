"""Each compiled loop against NumPy: as it ships, and as Python, where every index is checked."""

import sys
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from dask_cec._kernels.compiled import LoopLoss, Loops, RowData
from dask_cec._kernels.csr import Csr
from dask_cec._kernels.dense import Dense
from dask_cec._kernels.gapped import Gapped
from dask_cec._kernels.loops.kinds import GRAM, LOGISTIC, POISSON, SQUARED, TWEEDIE
from dask_cec._kernels.loops.signatures import library
from dask_cec._kernels.rows import RowType
from dask_cec._kernels.table import LeadingGram, Table
from dask_cec._ops import losses as named
from dask_cec._ops.gradients import HessianProduct, LossGradient
from support import shipped_loops

DOUBLES, SPARSE = RowType("float64", None), RowType("float64", "uint32")
TABLE, GAPPED = RowType("float32", "uint16", 7, "table"), RowType("int8", None, 0, "gapped")
USUAL = [DOUBLES, GAPPED, SPARSE, TABLE]
OTHERS = [
    RowType("float32", None),
    *(RowType(name, None) for name in ("bool", "uint8", "int16", "uint16", "int32", "uint32")),
    *(RowType(name, None) for name in ("int64", "uint64")),
    *(RowType(name, "uint32") for name in ("float32", "int8", "bool")),
    RowType("float64", "uint64"),
    *(RowType("int8", None, width) for width in (0, 7)),
    RowType("float64", "uint32", 0, "table"),
    RowType("uint16", None, 0, "gapped"),
    *(RowType("float64", None, width) for width in (1, 20, 32)),
]
LOSSES = {
    "squared": LoopLoss(SQUARED),
    "logistic": LoopLoss(LOGISTIC),
    "poisson": LoopLoss(POISSON),
    "tweedie": LoopLoss(TWEEDIE, 1.3),
    "gamma": LoopLoss(TWEEDIE, 2.0),
    "expected": LoopLoss(TWEEDIE, 3.0, is_expected=True),
}
LOOPS = "dask_cec._kernels.loops"
EPS = np.finfo(float).eps

examples = settings(derandomize=True, deadline=None, max_examples=30, database=None)


def name_of(row_type):
    return "-".join(map(str, filter(None, row_type)))


def for_each(types):
    return pytest.mark.parametrize("row_type", types, ids=name_of)


def each_build(types):
    """Every type as it ships, and the usual ones as Python too. Compiling takes seconds."""
    shipped = [
        pytest.param(t, False, marks=[pytest.mark.slow] * (t not in USUAL), id=name_of(t))
        for t in types
    ]
    python = [pytest.param(t, True, id=f"{name_of(t)}-python") for t in types if t in USUAL]
    return pytest.mark.parametrize(("row_type", "is_checked"), shipped + python)


def _not_negative(index):
    assert index >= 0
    return int(index)


@cache
def python_loops():
    """Return the loops' modules, imported with no compiler."""
    no_numba = SimpleNamespace(njit=lambda **_: lambda function: function)
    package = import_module(LOOPS)
    names = "arithmetic", "entries", "losses", "columns", "vector"
    with mock.patch.dict(sys.modules, numba=no_numba), mock.patch.dict(vars(package)):
        for name in names:
            sys.modules.pop(f"{LOOPS}.{name}", None)
            vars(package).pop(name, None)
        import_module(f"{LOOPS}.arithmetic").unsigned = _not_negative
        modules = {name: import_module(f"{LOOPS}.{name}") for name in names}
    modules["columns"]._RUN = 5
    return modules


def built(row_type, is_checked=False):
    if not is_checked:
        return shipped_loops(row_type)
    places = library(row_type) | library(None)
    quietly = np.errstate(all="ignore")
    functions = {name: quietly(getattr(python_loops()[module], name)) for module, name in places}
    return Loops(row_type, functions)


def loops_for(rows, is_checked=False, width=0):
    """Loops for any width, unless one is given."""
    return built(rows.row_type._replace(width=width), is_checked)


def forward(loops, rows, w, exponents=None, dtype=float):
    columns = np.reshape(w, (len(w), -1))
    out = np.full((len(rows), columns.shape[1]), np.nan, dtype)
    assert loops.forward(rows, loops.laid_out(columns), exponents, out) is out
    return out.reshape(len(rows), *np.shape(w)[1:])


def as_rows(values, row_type):
    values = values.astype(row_type.values)
    if row_type.indices is None:
        return Dense(values)
    rows = Csr.of(scipy.sparse.csr_array(values))
    return replace(rows, indices=rows.indices.astype(row_type.indices[1:]))


def in_form(values, row_type, rng, categories):
    """Return rows of this type that have these values among theirs, and the same as doubles."""
    height, width = values.shape
    if row_type.form == "gapped":
        fills = rng.standard_normal(width)
        return Gapped(values, fills=fills, marker=0), np.where(values == 0, fills, values)
    if row_type.form != "table":
        return as_rows(values, row_type), values.astype(float)
    # Each category has three levels, and some rows have none of them.
    levels = rng.integers(4, size=(height, categories))
    A = np.hstack([values, np.eye(4, 3)[levels].reshape(height, 3 * categories)])
    codes = np.where(levels < 3, width + 3 * np.arange(categories) + levels, A.shape[1])
    return Table(values, codes.astype(row_type.indices), A.shape[1]), A


def terms(loss, z, y):
    """Return the loss and its first two derivatives."""
    kind, power, is_expected = loss
    if kind == TWEEDIE:
        mean = np.exp(z)
        first = z if power == 2 else mean ** (2 - power) / (2 - power)
        observed = mean ** (1 - power) * ((2 - power) * mean + (power - 1) * y)
        return (
            first + y * mean ** (1 - power) / (power - 1),
            mean ** (1 - power) * (mean - y),
            mean ** (2 - power) if is_expected else observed,
        )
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
def cases(draw, row_type, is_small):
    height = draw(st.sampled_from([0, 1, 2, 3, 4, 5, 7, 13, *[33, 129, 263] * (not is_small)]))
    # Between them, these give the tallest tile, and some that are shorter.
    width = row_type.width or draw(st.sampled_from([1, 2, 7, *[33, 301, 1601] * (not is_small)]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    if (dtype := np.dtype(row_type.values)).kind in "iu":
        limits = np.iinfo(dtype)
        values = rng.integers(limits.min, limits.max, (height, width), dtype, endpoint=True)
    else:
        values = rng.standard_normal((height, width)).astype(dtype)
    values[rng.random(values.shape) < draw(st.sampled_from([0, 0.7]))] = 0
    values[rng.random(height) < draw(st.sampled_from([0, 0.3, 1]))] = 0
    rows, A = in_form(values, row_type, rng, draw(st.integers(1, 3)))
    exponents, weights = None, None
    if draw(st.booleans()):
        exponents = rng.integers(-3, 4, height, np.int16)
        exponents[rng.random(height) < 0.1] = np.iinfo(np.int16).min  # rows of zeros
        A = np.ldexp(A, exponents[:, None])
    if draw(st.booleans()):
        weights = rng.standard_normal(height) * (rng.random(height) < 0.8)
    shifts = draw(st.tuples(*[st.sampled_from([0.0, 0.75, -1.5])] * 2))
    return Case(rows, exponents, A, weights, shifts, rng)


def near(expected):
    return pytest.approx(expected.sum(), abs=1e-12 * (np.abs(expected) + 1).sum())


@pytest.mark.parametrize("columns", [1, 2])
def test_as_python_every_index_is_checked(columns):
    rows = Csr(np.ones(1), np.array([3], np.int32), np.array([0, 1], np.int32), 3)
    loops = loops_for(rows, is_checked=True)
    with pytest.raises(IndexError):
        forward(loops, rows, np.ones((3, columns)))
    with pytest.raises(IndexError):
        loops.add_transposed(rows, np.ones((1, columns)), loops.zeros(3, columns))


@each_build(USUAL + OTHERS)
@examples
@given(st.data())
def test_products(row_type, is_checked, data):
    case = data.draw(cases(row_type, is_checked))
    columns = data.draw(st.sampled_from([1, 1, 2, 3, 4, 5, 8, 17]))
    loops = loops_for(case.rows, is_checked, row_type.width)
    W = np.column_stack([case.vector() for _ in range(columns)])
    V = case.rng.standard_normal((len(case.A), columns))
    for dtype, tolerance in (np.float64, 1e-13), (np.float32, 1e-6):
        out = forward(loops, case.rows, W, case.exponents, dtype)
        assert (np.abs(out - case.A @ W) <= tolerance * (np.abs(case.A) @ np.abs(W))).all()
    total = loops.laid_out(W.copy())
    loops.add_transposed(case.rows, V, total, case.exponents)
    for found, w, v in zip(loops.restored(total, columns).T, W.T, V.T, strict=True):
        case.assert_sum(found, w, v)


@each_build(USUAL + OTHERS)
@examples
@given(st.data())
def test_gram_losses_and_hessian_products(row_type, is_checked, data):
    case = data.draw(cases(row_type, is_checked))
    w, v, y = case.vector(), case.vector(), case.rng.random(len(case.A))
    z, along = case.A @ w - case.shifts[0], case.A @ v - case.shifts[1]
    offsets = data.draw(st.sampled_from([None, case.rng.standard_normal(len(z))]))

    def check(kind, vectors, y, offsets, losses, each):
        total, shifts = w.copy(), case.shifts[: len(vectors)]
        loss, weight = loops_for(case.rows, is_checked, row_type.width).step(
            case.rows,
            case.exponents,
            kind,
            vectors,
            shifts,
            RowData(y, offsets, case.weights),
            total,
        )
        assert loss == near(case.weighted(losses))
        assert weight == near(case.weighted(each))
        case.assert_sum(total, w, case.weighted(each))

    check(LoopLoss(GRAM), [w], None, None, 0 * z, z)
    for kind in LOSSES.values():
        losses, slopes, curvatures = terms(kind, z if offsets is None else z + offsets, y)
        check(kind, [w], y, offsets, losses, slopes)
        check(kind, [w, v], y, offsets, 0 * z, curvatures * along)


@pytest.mark.parametrize("is_checked", [False, True], ids=["shipped", "python"])
@pytest.mark.parametrize("name", named.LOSSES)
@settings(examples, max_examples=15)
@given(st.data())
def test_losses_of_several_columns_and_models_are_numpys(name, is_checked, data):
    rng = np.random.default_rng(data.draw(st.integers(0, 2**32)))
    height = data.draw(st.sampled_from([1, 5, 65]))
    outputs, models = data.draw(st.tuples(st.integers(1, 3), st.integers(1, 3)))
    has_directions = data.draw(st.booleans())
    y = (
        rng.integers(outputs, size=height)
        if name == "multinomial"
        else rng.random((height, outputs))
    )
    inputs, params = {"y": y}, {}
    if data.draw(st.booleans()):
        inputs["weights"] = rng.random(height) * (rng.random(height) < 0.8)
    if data.draw(st.booleans()):
        inputs["offset"] = rng.standard_normal((height, data.draw(st.sampled_from([1, outputs]))))
    if models > 1:
        inputs["groups"] = rng.integers(4, size=height, dtype=np.uint8)
        params["shares"] = rng.integers(3, size=(4, models)).astype(float)
    columns = outputs * models * (1 + has_directions)
    params |= {"w": np.empty((1, columns)), "shift": rng.standard_normal(columns)}
    z = rng.standard_normal((height, columns))
    loss = named.LOSSES[name]
    op = HessianProduct(loss, outputs) if has_directions else LossGradient(loss)

    def value(loops):
        return op.by_products(lambda w, weigh, _: weigh(z.copy(), inputs), params, loops)

    for found, expected in zip(value(built(DOUBLES, is_checked)), value(None), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12, strict=True)


@each_build([t for t in USUAL + OTHERS if t.indices is None])
@examples
@given(st.data())
def test_widen(row_type, is_checked, data):
    case = data.draw(cases(row_type, is_checked))
    chosen = case.rng.permutation(len(case.A))[: data.draw(st.integers(0, len(case.A)))]
    center = case.vector()
    found = loops_for(case.rows, is_checked, row_type.width).widen(
        case.rows, chosen, case.exponents, center
    )
    np.testing.assert_array_equal(found, case.A[chosen] - center, strict=True)


@each_build([t for t in USUAL + OTHERS if t.is_sparse])
@examples
@given(st.data())
def test_moments_of_sparse_columns(row_type, is_checked, data):
    case = data.draw(cases(row_type, is_checked).filter(lambda case: len(case.A)))
    rows = case.rows.widened(None, None, None, None)
    rows = rows.with_data(rows.data + data.draw(st.sampled_from([0, 1e9])))
    found = rows.moments(0, loops=loops_for(case.rows, is_checked))
    A = rows.to_array().toarray().astype(np.longdouble)
    np.testing.assert_allclose(found.mean, A.mean(axis=0), rtol=1e-13, atol=1e-14)
    np.testing.assert_allclose(found.squares, A.var(axis=0) * len(A), rtol=1e-9)


@each_build([t for t in USUAL + OTHERS if t.form == "table"])
@examples
@given(st.data())
def test_a_tables_gram_matrix_with_the_loops_and_without(row_type, is_checked, data):
    case = data.draw(cases(row_type, True).filter(lambda case: len(case.A)))
    width = case.A.shape[1]
    A = case.rows.to_array().toarray().astype(float)
    center = data.draw(st.sampled_from([None, case.rng.standard_normal(width)]))
    count = data.draw(st.integers(case.rows.numbers, width))
    weights = np.ones(len(A)) if case.weights is None else case.weights
    B = np.column_stack([A if center is None else A - center, np.ones(len(A))])
    for loops in built(row_type, is_checked), None:
        rows = case.rows.widened(None, None, center, loops)
        twice = Table.summed_gram([(rows, case.weights)] * 2, has_intercept=True)
        np.testing.assert_allclose(twice, 2 * (B.T * weights) @ B, atol=1e-11)
        leading = LeadingGram(width, count)
        leading.add(case.rows.widened(None, None, None, loops), case.weights)
        np.testing.assert_allclose(leading.columns(), (A.T * weights) @ A[:, :count], atol=1e-11)


def terms_by_loop(kind, z, y):
    """Row n of the identity picks z[n]. Being sparse, it never multiplies the others by zero."""
    rows, loops = as_rows(np.eye(len(z)), SPARSE), built(SPARSE)
    losses, slopes, curvatures = np.zeros((3, len(z)))
    loops.step(rows, None, kind, [z], [0.0], RowData(y), slopes)
    loops.step(rows, None, kind, [z, np.ones(len(z))], [0.0, 0.0], RowData(y), curvatures)
    for n, only in enumerate(np.eye(len(z))):
        data = RowData(y, weights=only)
        losses[n] = loops.step(rows, None, kind, [z], [0.0], data, np.zeros(len(z)))[0]
    return losses, slopes, curvatures


any_z = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False),
    st.floats(-800, 800),
    st.floats(-40, 40),
    st.sampled_from([0.0, -745.0, -708.5, 709.7, 709.9, 1e308, -1e308]),
)


@settings(examples, max_examples=60)
@given(st.lists(any_z, min_size=1, max_size=40), st.sampled_from([0.0, 1.0]))
def test_the_logistic_loss_keeps_its_digits_for_any_finite_z(z, label):
    z, y = np.array(z), np.full(len(z), label)
    found = terms_by_loop(LOSSES["logistic"], z, y)
    np.testing.assert_allclose(found, terms(LOSSES["logistic"], z, y), rtol=16 * EPS, atol=1e-307)


@settings(examples, max_examples=60)
@given(st.lists(any_z, min_size=1, max_size=40))
def test_the_exponential_is_numpys_for_any_finite_z(z):
    with np.errstate(over="ignore"):
        expected = np.exp(z)
    for found in terms_by_loop(LOSSES["poisson"], np.array(z), np.zeros(len(z))):
        np.testing.assert_allclose(found, expected, rtol=8 * EPS, atol=1e-322)


def test_a_poisson_loss_that_overflows_is_infinite_and_not_nan():
    losses, slopes, _ = terms_by_loop(LOSSES["poisson"], np.array([710, 1e308]), np.full(2, 5.0))
    assert (losses == np.inf).all()
    assert (slopes == np.inf).all()


@pytest.mark.parametrize("kind", LOSSES.values(), ids=LOSSES)
def test_nan_stays_nan_and_in_its_own_row(kind):
    z, y = np.linspace(-2, 2, 37), np.full(37, 0.25)
    z[[0, 20, 36]] = np.nan
    with np.errstate(invalid="ignore"):
        expected = terms(kind, z, y)
    np.testing.assert_allclose(terms_by_loop(kind, z, y), expected, rtol=1e-13)


@for_each([DOUBLES, SPARSE])
@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf])
def test_products_treat_nan_and_infinity_as_numpy_does(row_type, odd, rng):
    values = rng.integers(-2, 3, (11, 7))
    rows = as_rows(values, row_type)
    A, loops = rows.to_array(), built(row_type)
    with np.errstate(invalid="ignore"):
        for w in np.where(np.eye(7), odd, 1.0):
            np.testing.assert_array_equal(forward(loops, rows, w), A @ w)
        for v in np.where(np.eye(11), odd, 1.0):
            loops.add_transposed(rows, v[:, None], total := np.zeros(7))
            np.testing.assert_array_equal(total, A.T @ v)


@for_each([DOUBLES, SPARSE])
@pytest.mark.parametrize("kind", [LoopLoss(GRAM), *LOSSES.values()], ids=["gram", *LOSSES])
def test_a_row_of_no_weight_is_left_out_even_if_it_overflows(row_type, kind, rng):
    A, y, w = rng.standard_normal((11, 2)), rng.random(11), np.array([2.0, -2.0])
    A[[1, 10]], weights = [[1e308, 1e308], [1e308, 0]], np.ones(11)
    weights[[1, 10]] = 0

    def step(chosen, weights):
        rows, total = as_rows(A[chosen], row_type), np.zeros(2)
        return *built(row_type).step(
            rows, None, kind, [w], [0.0], RowData(y[chosen], weights=weights), total
        ), *total

    np.testing.assert_allclose(step(slice(None), weights), step(weights > 0, None), rtol=1e-12)


def test_vectors_may_be_strided_misaligned_read_only_or_of_another_type(rng):
    A, loops = rng.standard_normal((9, 4)), built(DOUBLES)
    w = np.arange(4.0)
    misaligned = np.frombuffer(b"\0" + w.tobytes(), offset=1)
    for same in w.repeat(2)[::2], misaligned, w.astype(np.float32), w.astype(">f8"), np.arange(4):
        np.testing.assert_allclose(forward(loops, Dense(A), same), A @ w)


@for_each([DOUBLES, SPARSE])
@pytest.mark.parametrize("change", [-1, 1])
@pytest.mark.parametrize("name", ["exponents", "w", "v", "y", "offsets", "weights", "total", "out"])
def test_a_vector_of_the_wrong_size_is_refused(row_type, name, change):
    rows, loops = as_rows(np.ones((5, 3)), row_type), built(row_type)
    sizes = dict(exponents=5, w=3, v=3, y=5, offsets=5, weights=5, total=3, out=5)  # noqa: C408
    sizes[name] += change
    exponents, w, v, y, offsets, weights, total, out = map(np.zeros, sizes.values())
    exponents = exponents.astype(np.int16)
    data = RowData(y, offsets, weights)
    two = np.ones(2)
    calls = [
        ("exponents w out", lambda: loops.forward(rows, w, exponents, out[:, None])),
        (
            "exponents w out",
            lambda: loops.forward(
                rows, loops.laid_out(np.outer(w, two)), exponents, np.outer(out, two)
            ),
        ),
        (
            "exponents weights total",
            lambda: loops.add_transposed(rows, weights[:, None], total, exponents),
        ),
        (
            "exponents weights total",
            lambda: loops.add_transposed(
                rows, np.outer(weights, two), loops.zeros(len(total), 2), exponents
            ),
        ),
        (
            "exponents w v y offsets weights total",
            lambda: loops.step(rows, exponents, LOSSES["squared"], [w, v], [0.0, 0.0], data, total),
        ),
    ]
    for call in (call for uses, call in calls if name in uses.split()):
        with pytest.raises(ValueError, match=r"do not fit rows of shape \(5, 3\)"):
            call()


@pytest.mark.parametrize(("label", "group"), [(3, 0), (-1, 0), (0, 2), (0, -1)])
def test_a_class_or_a_group_that_is_out_of_range_is_refused(label, group):
    loss, z = named.Multinomial().loop, np.zeros((1, 3))
    shares = np.array([group]), np.ones((2, 1))
    with pytest.raises(ValueError, match="do not fit"):
        built(DOUBLES).column_terms(
            loss, z, z[0], 3, RowData(np.array([label])), shares, has_directions=False
        )


def test_loops_for_one_width_refuse_another(rng):
    rows, A = in_form(np.ones((3, 8), "f4"), TABLE, rng, 1)
    with pytest.raises(ValueError, match="for 7 columns, not 8"):
        forward(built(TABLE), rows, np.ones(A.shape[1]))


def test_a_loss_without_labels_is_refused():
    rows = Dense(np.ones((5, 3)))
    with pytest.raises(ValueError, match="do not fit"):
        built(DOUBLES).step(
            rows, None, LOSSES["logistic"], [np.ones(3)], [0.0], RowData(), np.zeros(3)
        )


@pytest.mark.parametrize(
    ("chosen", "exponents", "width"), [([5], 5, 3), ([-1], 5, 3), ([0], 4, 3), ([0], 5, 4)]
)
def test_widen_refuses_what_lies_outside_the_rows(chosen, exponents, width):
    with pytest.raises(ValueError, match="do not fit"):
        built(DOUBLES).widen(
            Dense(np.ones((5, 3))), np.array(chosen), np.zeros(exponents, np.int16), np.zeros(width)
        )

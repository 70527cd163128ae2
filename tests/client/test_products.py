"""Products as users write them."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import get_task_stream

import dask_cec as cec
from support import WAYS, assert_product, computed_by, has_prefix, start_recording


@pytest.fixture
def X(rig, encode, A):
    return encode(A)


def test_the_public_names():
    assert set(cec.__all__) == {
        "CECPlugin", "CodedMatrix", "CorruptShardError", "NotEnoughShardsError",
        "assign", "coded_matvec", "encode", "open_coded",
    }  # fmt: skip


def in_chunks(array):
    return da.from_array(array, chunks=4 + len(array) // 3)


@pytest.mark.parametrize(
    ("wrap", "columns"),
    [(np.asarray, ()), (np.asarray, (5,)), (in_chunks, ()), (in_chunks, (1,)), (in_chunks, (5,))],
    ids=["numpy vector", "numpy block", "dask vector", "dask column", "dask block"],
)
@pytest.mark.replicas(columns=[(5,)])
def test_lazy_products(X, A, rng, columns, wrap):
    W, V = rng.standard_normal((23, *columns)), rng.standard_normal((1009, *columns))
    for lazy, B, operand in [
        (X @ wrap(W), A, W),
        (X.T @ wrap(V), A.T, V),
        ((wrap(V).T @ X).T, A.T, V),
        ((wrap(W).T @ X.T).T, A, W),
        (cec.coded_matvec(X.T.T, wrap(W)), A, W),
    ]:
        assert isinstance(lazy, da.Array)
        assert lazy.shape == (len(B), *columns)
        assert_product(lazy.compute(), B, operand)


@pytest.mark.replicas("sparse", "dense")
def test_eager_products_skip_the_graph(rig, X, A, rng):
    sent = rig.scheduler.n_tasks
    for M, B in (X, A), (X.T, A.T):
        W, V = rng.standard_normal((B.shape[1], 4)), rng.standard_normal((len(B), 4))
        assert_product(M.matmat(W), B, W)
        assert_product(M.rmatmat(V), B.T, V)
        for column in 0, slice(0, 1):
            assert_product(M.matvec(W[:, column]), B, W[:, column])
            assert_product(M.rmatvec(V[:, column]), B.T, V[:, column])
    assert rig.scheduler.n_tasks == sent


def test_the_graph_follows_workers_not_rows(rig, X, w, rng):
    assert len((X @ w).dask) == len((cec.encode(rng.random((90_000, 23))) @ w).dask) == 5


FEEDS = {
    "alone": lambda y: y.compute(),
    "unoptimised": lambda y: y.compute(optimize_graph=False),
    "persisted": lambda y: y.persist().compute(),
    "optimised first": lambda y: dask.optimize(y)[0].compute(),
    "plus zero": lambda y: (y + 0).compute(),
    "sliced": lambda y: da.concatenate([y[:9], y[9:]]).compute(),
    "rechunked": lambda y: y.rechunk(100).compute(),
    "delayed": lambda y: dask.delayed(np.copy)(y).compute(),
    "with another": lambda y: dask.compute(y, da.ones(3))[0],
    "pickled": lambda y: pickle.loads(pickle.dumps(y)).compute(),
}


@pytest.mark.parametrize(
    ("wrap", "feed"),
    [
        *((da.from_array, feed) for feed in FEEDS),
        *((np.asarray, feed) for feed in ("alone", "optimised first", "plus zero")),
    ],
)
def test_placement_holds_whatever_the_result_feeds(rig, patient, X, A, w, feed, wrap):
    rig.client.run(start_recording)
    assert_product(FEEDS[feed](X @ wrap(w)), A, w)
    for name, spans in computed_by(rig).items():
        assert {shard for shard, _, _ in spans} == {int(name[1:])}
        assert sum(stop - start for _, start, stop in spans) in (252, 253)
    assert X.status()._snapshot.recoveries == 0


@pytest.mark.replicas
def test_a_plain_compute_is_row_blocks_and_one_reduction(rig, patient, X, w):
    with get_task_stream() as stream:
        (X @ w).compute()
    rows = [task["worker"] for task in stream.data if has_prefix(task, "cec-rows")]
    assert sorted(rows) == sorted(rig.scheduler.workers)
    assert len(stream.data) == 5


def test_dask_knows_the_size_of_the_pieces(rig, patient, X):
    with get_task_stream() as stream:
        (X @ np.ones((23, 100))).compute()
    pieces = sum(task["nbytes"] for task in stream.data if has_prefix(task, "cec-rows"))
    assert pieces == pytest.approx(1009 * 100 * 8, rel=0.01)


@pytest.mark.replicas
def test_products_feed_products(rig, patient, encode, X, A, w):
    Y, y, expected = encode(A.T), w, w
    for _ in range(2):  # only the first four products of a kind have no learnt deadline
        y, expected = Y @ (X @ y / 1000), A.T @ (A @ expected / 1000)
    np.testing.assert_allclose(y.compute(), expected, rtol=1e-9)
    np.testing.assert_allclose((X @ w + X @ (2 * w)).compute(), 3 * A @ w, atol=1e-11)
    assert X.status()._snapshot.recoveries == 0


@pytest.mark.replicas
def test_many_products_at_once(X, A, rng):
    W = rng.standard_normal((23, 16))
    assert_product(np.column_stack(dask.compute(*[X @ w for w in W.T])), A, W)
    with ThreadPoolExecutor(8) as pool:
        assert_product(np.column_stack(list(pool.map(X.matvec, W.T))), A, W)


def test_results_come_back_in_order_beside_other_arrays(X, A, w):
    one, ones, two, zeros = dask.compute(X @ w, da.ones(2), X @ (2 * w), da.zeros(3))
    assert_product(np.column_stack([one, two]), A, np.column_stack([w, 2 * w]))
    assert (ones.tolist(), zeros.tolist()) == ([1, 1], [0, 0, 0])


def test_a_lazy_product_can_be_assigned_to(X, w):
    y = X @ w
    y[0] = 7
    assert y.compute()[0] == 7


@pytest.mark.replicas
def test_a_lazy_product_keeps_its_operand(X, A, w):
    y, before = X @ w, w.copy()
    w[:] = 0
    assert_product(y.compute(), A, before)


@pytest.mark.replicas
def test_from_inside_tasks_that_fill_every_thread(rig, X, A, rng):
    W = rng.standard_normal((23, 8))
    futures = [rig.client.submit(lambda X, w: X.matvec(w), X, w) for w in W.T]
    assert_product(np.column_stack(rig.client.gather(futures)), A, W)
    lazy = rig.client.submit(lambda X, w: (X @ w).compute(), X, W)
    assert_product(lazy.result(), A, W)
    assert_product(pickle.loads(pickle.dumps(X)).matmat(W), A, W)


# Those of the matrix as given and as kept, of the operand and of the result.
DTYPES = [
    ("f4", "f4", "f4", "f4"), ("f4", "f4", "i8", "f8"), ("f4", "f4", "c16", "c16"),
    ("f4", "f4", "f8", "f8"), ("f4", "f4", "i2", "f4"), ("f4", "f4", "c8", "c8"),
    ("f8", "f8", "c8", "c16"), ("f8", "f8", "f2", "f8"), ("f8", "f8", "?", "f8"),
    ("c8", "c8", "f8", "c16"), ("c8", "c8", "f4", "c8"), ("c16", "c16", "c16", "c16"),
    ("i1", "f8", "i1", "f8"), ("u8", "f8", "f4", "f8"), ("?", "f8", "?", "f8"),
    ("f2", "f4", "f2", "f4"), (">c8", "c8", ">c8", "c8"), (">f8", "f8", ">f4", "f8"),
]  # fmt: skip


def draw(rng, shape, dtype):
    values = rng.uniform(0, 9, shape).round(1) * (rng.random(shape) < 0.8)
    return (values + 1j * values[::-1] if "c" in dtype else values).astype(dtype)


@pytest.mark.parametrize(("matrix", "kept", "operand", "result"), DTYPES)
@pytest.mark.replicas("dense", matrix=["i1", "?", "f2", ">c8"])
def test_dtypes(sim, encode, rng, scheme, matrix, kept, operand, result):
    A = draw(rng, (31, 7), matrix)
    X = encode(A)
    assert X.dtype == kept
    is_widened = scheme == "coded" or A.dtype.kind in "fc"
    assert X.to_dask_array().dtype == (kept if is_widened else matrix)
    for M, B in (X, A.astype(kept)), (X.T, A.T.astype(kept)):
        for columns in (), (3,):
            w = draw(rng, (B.shape[1], *columns), operand)
            y = WAYS["eager"](M, w)
            assert (M @ w).dtype == y.dtype == result
            assert_product(y, B, w)
        V = draw(rng, (len(B), 2), operand)
        assert_product(M.rmatmat(V), B.conj().T, V)


@pytest.mark.parametrize(
    ("matrix", "kept", "operand", "result"),
    # Two that widen the product, and those whose stripes and operands travel in an unusual type.
    [
        ("f4", "f4", "i8", "f8"), ("f8", "f8", "c8", "c16"),
        ("?", "f8", "?", "f8"), ("f2", "f4", "f2", "f4"), (">c8", "c8", ">c8", "c8"),
    ],
)  # fmt: skip
@pytest.mark.replicas("dense", matrix=["?", ">c8"])
def test_dtypes_in_graphs(rig, encode, rng, matrix, kept, operand, result):
    A = draw(rng, (31, 7), matrix)
    X = encode(A)
    for M, B, columns in (X, A.astype(kept), ()), (X.T, A.T.astype(kept), (3,)):
        w = draw(rng, (B.shape[1], *columns), operand)
        y = (M @ w).compute()
        assert y.dtype == result
        assert_product(y, B, w)


FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=0)[::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "read-only": lambda a: np.broadcast_to(a, a.shape),
    "list": np.ndarray.tolist,
    "pandas": pd.DataFrame,
    "pandas, nullable": lambda a: pd.DataFrame(a).astype({0: "Float64"}),
    "xarray": xr.DataArray,
}
LAZY_FORMS = {
    "xarray on dask": lambda a: xr.DataArray(a).chunk(9),
    "dask, unknown rows": lambda a: (d := da.from_array(a, 9))[d[:, 0] < 1e9],
    "dask, unknown columns": lambda a: (d := da.from_array(a, 9))[:, d[0] < 1e9],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.replicas("dense", form=["fortran"])
def test_inputs_as_people_have_them(sim, encode, rng, form):
    A, W = rng.standard_normal((20, 11)), rng.standard_normal((11, 20))
    assert_product(encode(FORMS[form](A)).matmat(FORMS[form](W)), A, W)


def test_operands_of_lazy_products_as_people_have_them(rig, rng):
    A, W = rng.standard_normal((20, 11)), rng.standard_normal((11, 20))
    X = cec.encode(FORMS["fortran"](A))
    for form in FORMS.values():
        forward, transposed = dask.compute(X @ form(W), X.T @ form(A))
        assert_product(forward, A, W)
        assert_product(transposed, A.T, A)


@pytest.mark.parametrize("form", LAZY_FORMS)
@pytest.mark.replicas("dense", form=["dask, unknown rows"])
def test_lazy_inputs_as_people_have_them(rig, encode, rng, form):
    A, W = rng.standard_normal((20, 11)), rng.standard_normal((11, 20))
    X = encode(LAZY_FORMS[form](A))
    assert_product((X @ LAZY_FORMS[form](W)).compute(), A, W)
    assert_product(X.matmat(LAZY_FORMS[form](W)), A, W)
    assert_product((X.T @ LAZY_FORMS[form](A)).compute(), A.T, A)


def test_vectors_on_the_left(X, A):
    for v in A[:, 0].tolist(), tuple(A[:, 0]), pd.Series(A[:, 0]), xr.DataArray(A[:, 0]):
        assert_product(X.rmatvec(v), A.T, A[:, 0])
        assert_product((X.T @ v).compute(), A.T, A[:, 0])
    assert_product((A[:, 0].tolist() @ X).compute(), A.T, A[:, 0])


@pytest.mark.parametrize(
    ("shape", "wrap"),
    [
        *((shape, np.asarray) for shape in [(1, 1), (1, 5), (5, 1), (0, 4), (4, 0)]),
        ((2, 3), da.from_array),
        ((0, 4), da.from_array),
        ((0, 0), da.from_array),
    ],
)
@pytest.mark.replicas("dense", shape=[(1, 1), (0, 4), (4, 0)], wrap=[np.asarray])
def test_degenerate_shapes(rig, encode, rng, shape, wrap):
    A = rng.standard_normal(shape)
    X = encode(wrap(A))
    assert np.array_equal(X.to_dask_array().compute(), A)
    for M, B in (X, A), (X.T, A.T):
        for columns in (), (0,), (2,):
            w = rng.standard_normal((B.shape[1], *columns))
            assert_product((M @ wrap(w)).compute(), B, w)
            assert_product(WAYS["eager"](M, w), B, w)


REFUSED = {
    "masked entry at row 0, column 1": [
        lambda a: np.ma.masked_equal(a, 0),
        lambda a: list(np.ma.masked_equal(a, 0)),
    ],
    "missing values": [lambda a: pd.DataFrame(a).astype("Float64").mask(a > 0)],
    "objects": [lambda a: a.astype(object), lambda a: da.from_array(a.astype(object), 9)],
    "strings": [lambda a: a.astype(str)],
    "not numbers": [lambda a: a.astype("M8[s]")],
    "BLAS lacks": [lambda a: a.astype(np.longdouble)] * (np.finfo(np.longdouble).bits > 64),
}


def test_refused_input(rig, X):
    sent = rig.scheduler.n_tasks
    for reason, forms in REFUSED.items():
        for form, use in product(forms, [cec.encode, X.matmat, X.__matmul__]):
            with pytest.raises(TypeError, match=reason):
                use(form(np.eye(23)))
    assert rig.scheduler.n_tasks == sent


@pytest.mark.replicas("dense")
def test_blocks_that_belie_their_metadata_are_refused(X, encode, A):
    meta = np.empty((0, 0))
    masked = da.from_array(A, 500).map_blocks(np.ma.masked_greater, 0, meta=meta)
    with pytest.raises(TypeError, match="masked"):
        encode(masked)
    with pytest.raises(TypeError, match="masked"):
        (X.T @ masked).compute()
    with pytest.raises(TypeError, match="came out as complex128"):
        encode(da.from_array(A).map_blocks(lambda block: block * 1j, meta=meta))


def test_wrong_shapes_name_both(X, A, w):
    for use, message in [
        (lambda: X @ w[1:], r"\(1009, 23\) and \(22,\)"),
        (lambda: X @ da.ones(22), r"\(1009, 23\) and \(22,\)"),
        (lambda: X.T @ w, r"\(23, 1009\) and \(23,\)"),
        (lambda: w @ X, r"\(23,\) and \(1009, 23\)"),
        (lambda: X.rmatvec(w), r"\(23, 1009\) and \(23,\)"),
        (lambda: X @ 2.0, r"got shape \(\)"),
        (lambda: X @ np.ones((23, 2, 2)), r"got shape \(23, 2, 2\)"),
        (lambda: X.matvec(A.T), "Use matmat"),
        (lambda: X.rmatmat(A[:, 0]), "Use rmatvec"),
        (lambda: (X @ (d := da.arange(23))[d > 0]).compute(), r"\(1009, 23\) and \(22,\)"),
        (lambda: cec.encode(w), r"two-dimensional; got shape \(23,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            use()
    with pytest.raises(TypeError, match=r"got ndarray.*encode"):
        cec.coded_matvec(A, w)
    with pytest.raises(TypeError, match="matrix comes first"):
        cec.coded_matvec(w, X)
    with pytest.raises(TypeError, match="got a path"):
        cec.encode("a.zarr", A)
    with pytest.raises(TypeError, match="to_dask_array"):
        np.asarray(X)
    with pytest.raises(RuntimeError, match="only on the cluster"):
        (X @ w).compute(scheduler="sync")


@pytest.mark.replicas("dense", multiply=["eager"])
def test_nan_in_an_operand_is_no_fault(multiply, patient, encode, A):
    A[4] = 0
    X = encode(A)
    for M, B in (X, A), (X.T, A.T):
        W = np.ones((B.shape[1], 3))
        W[4, :2] = np.nan, np.inf
        Y = multiply(M, W)
        assert np.isnan(Y[:, 0]).all()
        assert not np.isfinite(Y[:, 1]).any()
        assert_product(Y[:, 2], B, W[:, 2])
    assert X.status()._snapshot.recoveries == 0

"""What only replicas do: sparse input, narrow types, and their own sizes."""

import gc

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import sparse

import dask_cec as cec
from dask_cec._planning.row_vectors import Supplies
from replica_support import skewed
from support import (
    assert_steps,
    computed_by,
    counts,
    holdings,
    logistic,
    resident_bytes,
    row_data_bytes,
    start_recording,
)


@pytest.fixture
def S(rng):
    return skewed(rng, (300, 23), np.int16)


def untidy(S):
    """Each entry as two, in reverse order, beside a stored zero, with 64-bit indices."""
    rows = [S[[n]] for n in range(S.shape[0])]
    indices = [np.r_[row.indices[::-1], 0, row.indices] for row in rows]
    data = np.concatenate([np.r_[row.data[::-1] - 1, 0, [1] * row.nnz] for row in rows])
    indptr = np.cumsum([0, *map(len, indices)])
    found = scipy.sparse.csr_array((data.astype(S.dtype), np.concatenate(indices), indptr), S.shape)
    for array in found.data, found.indices, found.indptr:
        array.flags.writeable = False
    return found


def in_chunks(S, chunks, kind):
    return da.from_array(S.toarray(), chunks).map_blocks(kind, meta=kind(np.zeros((1, 1), S.dtype)))


def of_unknown_size(S):
    parts = [dask.delayed(S[a:b]) for a, b in [(0, 90), (90, 90), (90, 300)]]
    lazy = [da.from_delayed(part, (np.nan, 23), meta=S[:0]) for part in parts]
    return da.concatenate(lazy, allow_unknown_chunksizes=True)


class OnlyHere:
    """It cannot be pickled, so the client must do the reading."""

    def __reduce__(self):
        raise TypeError

    def __call__(self, block):
        return scipy.sparse.csr_array(block)


FORMS = {
    "csc_matrix": scipy.sparse.csc_matrix,
    "dok_array": scipy.sparse.dok_array,
    "untidy": untidy,
    "pydata COO": lambda S: sparse.COO(
        S.nonzero(), S.data, S.shape, has_duplicates=False, sorted=True
    ),
    "pydata GCXS": lambda S: sparse.GCXS.from_scipy_sparse(S.tocsc()),
    "dask of coo_matrix": lambda S: in_chunks(S, (70, 10), scipy.sparse.coo_matrix),
    "dask of unknown size": of_unknown_size,
    "dask, read by the client": lambda S: in_chunks(S, (70, -1), OnlyHere()),
}


@pytest.mark.parametrize("form", FORMS)
def test_sparse_input_as_people_have_it(rig, S, rng, form):
    X, w = cec.encode(FORMS[form](S)), rng.integers(-9, 9, 23)
    assert (X.scheme, X.dtype, X.shape) == ("replicated", float, S.shape)
    np.testing.assert_array_equal(X.matvec(w), S @ w.astype(float), strict=True)
    back = X.to_dask_array().compute()
    assert (back.dtype, back.nnz, (back != S).nnz) == (np.int16, S.nnz, 0)


@pytest.mark.parametrize(
    ("form", "dtype"),
    [(untidy, "f4"), (lambda S: S * 1.0, "u1"), (lambda S: da.from_array(S.toarray()), "i1")],
)
def test_a_dtype_is_kept_at_its_own_width(rig, S, form, dtype):
    X = cec.encode(form(S), dtype=dtype, scheme="replicated")
    assert (X.dtype, X.to_dask_array().dtype) == ("f4" if dtype == "f4" else "f8", dtype)
    np.testing.assert_array_equal(X.matvec(np.ones(23)), S.sum(axis=1))


def test_nothing_is_made_dense(rig, rng):
    """As an array, this would take 320 GB."""
    size, entries = 200_000, 5000
    places = rng.integers(size, size=(2, entries))
    S = scipy.sparse.coo_array((rng.random(entries), places), (size, size)).tocsr()
    X, w = cec.encode(S), rng.standard_normal(size)
    mean, spread = S.mean(axis=0), np.sqrt((S * S).mean(axis=0) - S.mean(axis=0) ** 2)
    scale = np.where(spread > 0, spread, 1)
    z = S @ (w / scale) - mean @ (w / scale)
    np.testing.assert_allclose(X.std(axis=0), spread, rtol=1e-9)
    np.testing.assert_allclose(X.mean(axis=1), S.mean(axis=1), rtol=1e-12)
    Z = X.standardized()
    np.testing.assert_allclose((Z @ w).compute(), z, atol=1e-9)
    np.testing.assert_allclose(Z.gram() @ w, (z @ S - z.sum() * mean) / scale, atol=1e-5)
    assert (X.T.to_dask_array().compute() != S.T).nnz == 0
    assert (X.rmatvec(w)[np.bincount(S.indices, minlength=size) == 0] == 0).all()


def test_views_of_a_sparse_matrix(sim, S):
    X, B = cec.encode(S), S.toarray()
    Z = (B - B.mean(axis=0)) / B.std(axis=0)
    assert_steps(X.standardized(), Z)
    assert_steps(X.T, B.T.astype(float))
    assert X.std() == pytest.approx(B.std())
    np.testing.assert_allclose(X.standardized().operator().H @ Z, Z.T @ Z, atol=1e-9)


@pytest.mark.parametrize(("tolerate", "form"), [(1, "csr"), (2, "int8"), (0, "bool")])
def test_memory_is_the_input_times_the_copies(sim, rng, tolerate, form):
    S = skewed(rng, (2000, 50))
    A = S if form == "csr" else S.toarray().astype(form)
    size = S.data.nbytes + S.indices.nbytes + S.indptr.nbytes if form == "csr" else A.nbytes
    X = cec.encode(A, scheme="replicated", tolerate=tolerate)
    assert sum(sim.run(resident_bytes).values()) == pytest.approx((tolerate + 1) * size, 1e-3)
    status = X.status()
    assert (status.live_shards, status.tolerates) == (X.data_shards, tolerate)
    assert sum(worker.load for worker in status.workers.values()) == pytest.approx(X.data_shards)
    assert (
        str(status)
        .splitlines()[0]
        .endswith("float64, sparse, replicated" if form == "csr" else f"{form}, replicated")
    )


def assert_equal_shares(X, S, computed):
    work = S.indptr + 6 * np.arange(301)
    assert computed.keys() == {"w0", "w1", "w2", "w3"}
    for name, spans in computed.items():
        assert {block for block, _, _ in spans} <= set(holdings(X)[name])
        assert sum(work[b] - work[a] for _, a, b in spans) == pytest.approx(work[-1] / 4, rel=0.1)
    assert X.status()._snapshot.recoveries == 0


def test_each_worker_computes_its_share_of_its_own_blocks(sim, S):
    X = cec.encode(S)
    for _ in range(10):  # also once a deadline has been learnt
        X.matvec(np.ones(23))
        assert_equal_shares(X, S, sim.computed_by())
    assert X._repr_html_().count('fill="url') >= X.data_shards


def test_so_does_each_task_of_a_lazy_product(rig, patient, S):
    X = cec.encode(S)
    rig.client.run(start_recording)
    (X @ np.ones(23)).compute()
    assert_equal_shares(X, S, computed_by(rig))


def test_sigma_is_a_limit_and_data_shards_the_blocks(sim, S, store):
    assert counts(X := cec.encode(S, store, sigma=3)) == dict.fromkeys(sim.workers, 3)
    assert X.data_shards == 6
    assert cec.open_coded(store).status().workers == X.status().workers
    assert sum(counts(cec.encode(S, data_shards=10, sigma=9)).values()) == 20
    assert counts(cec.open_coded(store, sigma={"w0": 0})) == {"w1": 4, "w2": 4, "w3": 4}
    assert cec.encode(S[:2]).data_shards == 2


def test_row_data_goes_once_to_every_holder(sim, S, rng, monkeypatch):
    X, y, sent, supplies = cec.encode(S), rng.random(300), [], Supplies.of
    monkeypatch.setattr(Supplies, "of", lambda *a: sent.append(1) or supplies(*a))
    f = X.objective(logistic, y)
    first, link = f(np.ones(23)), X._matrix.link()
    assert sum(sim.run(row_data_bytes).values()) == 2 * y.nbytes
    monkeypatch.setattr(link, "late", lambda view: frozenset([sim.workers["w1"].address]))
    assert f(np.ones(23))[0] == pytest.approx(first[0], rel=1e-12)
    assert len(sent) == 4
    del f
    gc.collect()
    sim.until(lambda: not any(sim.run(row_data_bytes).values()))


def test_what_cannot_work_is_refused_and_leaves_nothing(sim, S, store):
    stray, broken = S.astype(float), S.copy()
    stray.data[S.indptr[7] + 2] = np.inf
    broken.indices[S.indptr[9]] = 23
    half = scipy.sparse.coo_array(([0.5], ([2], [1])), (3, 3))
    for A, options, error, message in [
        (S, {"scheme": "coded"}, ValueError, r"would take 55200 bytes .* a replica takes about"),
        (S, {"scheme": "copies"}, ValueError, 'scheme must be "coded", "replicated" or None'),
        (S, {"data_shards": 301}, ValueError, "300 rows cannot make data_shards=301"),
        (S, {"data_shards": 9, "sigma": 2}, ValueError, "hold 8 shards, fewer than data_shards=9"),
        (scipy.sparse.coo_array(np.ones(3)), {}, ValueError, "two-dimensional"),
        (sparse.full((3, 3), 1.0), {}, ValueError, "fill value 1.0"),
        (stray, {}, ValueError, f"inf at row 7, column {S.indices[S.indptr[7] + 2]}"),
        (half, {"dtype": "i1"}, ValueError, "0.5 at row 2, column 1, which dtype=int8 cannot"),
        (half * 1e99, {"dtype": "f4"}, ValueError, "row 2, column 1, which overflows"),
        (broken, {}, ValueError, "row 9, column 23, but only 23 columns"),
        (np.broadcast_to(np.int8(1), (10**6, 10**4)), {"scheme": "replicated"}, MemoryError, "fit"),
    ]:
        with pytest.raises(error, match=message):
            cec.encode(A, store, **options)
        assert not store.exists()

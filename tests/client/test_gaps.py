"""``impute`` and ``missing``, for arrays and frames, in both schemes."""

from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr

import dask_cec as cec
from table_support import genotypes, held

close = partial(np.testing.assert_allclose, rtol=1e-11, atol=1e-10)

FORMS = {
    "marked": lambda calls: (calls, {"missing": -127}),
    "masked": lambda calls: (np.ma.masked_equal(calls, -127), {}),
    "NaN": lambda calls: (np.where(calls == -127, np.nan, calls), {"dtype": np.int8}),
    "frame": lambda calls: (pd.DataFrame(calls), {"missing": -127}),
    "nullable": lambda calls: (pd.DataFrame(calls, dtype="Int8").mask(calls == -127), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_genotypes_stay_at_one_byte_each(sim, store, rng, form):
    calls, A = genotypes(rng)
    given, options = FORMS[form](calls)
    cec.encode(given, store, impute="mean", tolerate=0, **options).release()
    X = cec.open_coded(store)
    assert sum(sim.run(lambda w: sum(m.nbytes for m in w.matrices)).values()) <= 2 * calls.size
    assert "int8 with gaps" in repr(X)
    v = rng.standard_normal(len(A))
    close(held(X), A)
    close(X.rmatvec(v), v @ A)
    close(X[:, 3:9].gram(v).toarray(), (A.T * v)[3:9] @ A[:, 3:9])
    close(X.objective("squared", v)(np.ones(40))[1], (A.sum(axis=1) - v) @ A)
    close(X.std(axis=0), A.std(axis=0))
    close(X.to_dask_array().compute(scheduler="sync"), A)
    np.testing.assert_array_equal(calls, genotypes(np.random.default_rng(0))[0])


@pytest.mark.parametrize("scheme", ["coded", "replicated"])
@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize("dtype", ["int8", "int64", "float32", "float64"])
@pytest.mark.parametrize("impute", ["mean", 1, 0.5])
def test_each_type_and_fill(sim, rng, scheme, kind, dtype, impute):
    calls, A = genotypes(rng, (60, 5))
    X = cec.encode(kind(calls.astype(dtype)), scheme=scheme, impute=impute, missing=-127)
    expected = A if impute == "mean" else np.where(calls == -127, impute, A)
    close(held(X), expected, atol=1e-5 if dtype == "float32" else 1e-12)
    assert X.dtype == (np.float32 if dtype == "float32" else np.float64)


def test_a_sparse_matrix_counts_its_zeros(sim, rng):
    calls, A = genotypes(rng)
    X = cec.encode(scipy.sparse.csr_array(calls), impute="mean", missing=-127)
    assert "sparse" in repr(X)
    close(held(X), A)


def test_a_mean_keeps_its_digits_and_a_constant_stays_one(sim, rng):
    A = np.column_stack([np.full(5000, 0.1), 1e12 + rng.standard_normal(5000)])
    A[::7] = np.nan
    found = held(cec.encode(A, impute="mean", scheme="replicated"))[0]
    assert found[0] == 0.1
    assert abs(found[1] - np.nanmean(A[:, 1].astype(np.longdouble))) < 2e-4


@pytest.mark.parametrize("scheme", ["coded", "replicated"])
def test_workers_read_blocks_of_dask_and_zarr(rig, rng, tmp_path, scheme):
    calls, A = genotypes(rng)
    on_disk = zarr.create_array(tmp_path / "calls.zarr", data=calls, chunks=(70, 15))
    masked = da.ma.masked_equal(da.from_array(calls, (70, 15)), -127)
    for given, missing in (on_disk, -127), (masked, None):
        with cec.encode(given, scheme=scheme, impute="mean", missing=missing) as X:
            close(held(X), A)


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        ([[1, -9]], {"missing": -9, "impute": 0}, "Column 1 of A is all missing"),
        ([[1, -9], [1, 2]], {"missing": -9}, r"1 missing value\(s\) in column 1.*impute="),
        ([[1, np.nan], [1, 2]], {}, r"row 0, column 1.*impute="),
        ([[np.inf], [np.nan]], {"impute": 0}, "infinity"),
        ([[-128], [np.nan], [1]], {"impute": "mean", "dtype": "int8"}, "marks a gap in int8"),
        ([[0.5], [np.nan], [1]], {"impute": "mean", "dtype": "int8"}, "cannot hold"),
        ([[1], [np.nan]], {"impute": 0.5, "dtype": "int64", "scheme": "replicated"}, "float dtype"),
        ([[1j]], {"impute": 0}, "real numbers"),
        (np.uint8([[255]]), {"missing": -1, "impute": 0}, "that uint8 holds"),
        ([[1]], {"missing": "NA"}, "Give a number"),
        ([[1]], {"categorical": ["a"]}, "columns of a frame"),
        (scipy.sparse.eye_array(2), {"missing": 0, "impute": 1}, "is not 0"),
    ],
)
def test_what_is_refused_leaves_no_store(sim, store, A, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cec.encode(A, store, **options)
    assert not store.exists()

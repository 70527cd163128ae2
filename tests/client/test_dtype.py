"""``encode(..., dtype=)``."""

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr

import dask_cec as cec
from dask_cec._coding import conversion
from support import assert_product, within_memory


@pytest.fixture(autouse=True)
def _several_stripes():
    with dask.config.set({"cec.stripe-size": "50 kB"}):
        yield


@pytest.fixture(params=["numpy", "hdf5", "dask on hdf5", "dask", "zarr"])
def source(request, rig, tmp_path, monkeypatch):
    if request.param in ("dask", "zarr"):
        monkeypatch.setattr(conversion, "narrowed", lambda *_: pytest.fail("on the client"))
    with h5py.File(tmp_path / "a.h5", "w") as file:

        def dataset(A):
            return file.create_dataset(str(len(file)), data=A)

        yield {
            "numpy": np.asarray,
            "hdf5": dataset,
            "dask on hdf5": lambda A: da.from_array(dataset(A), 300, name=False),
            "dask": lambda A: da.from_array(A, (600, 12)),
            "zarr": lambda A: zarr.create_array(tmp_path / "z", data=A, overwrite=True),
        }[request.param]


def test_every_source_is_rounded_and_an_overflow_is_named(source, A, w, store):
    X = cec.encode(source(A), dtype="float32")
    assert X.dtype == np.float32
    assert np.array_equal(X.to_dask_array().compute(), A.astype("f4"))
    assert_product(X.matvec(w), A.astype("f4"), w)

    A[777, 11] = -1e39
    with pytest.raises(ValueError, match=r"-1e\+39 at row 777, column 11, which overflows"):
        cec.encode(source(A), store, dtype="f4")
    assert not store.exists()


@pytest.mark.parametrize(
    ("given", "kept"),
    [("i8", "f4"), ("?", "f4"), ("f2", float), ("f8", "c8"), ("c16", "c8"), (">f8", ">f4")],
)
def test_conversions(sim, A, given, kept):
    A = (A[:50] * (9 + 2j if given == "c16" else 9)).astype(given)
    X = cec.encode(A, dtype=kept)
    assert X.dtype == np.dtype(kept).newbyteorder("=")
    assert np.array_equal(X.to_dask_array().compute(), A.astype(kept))


def test_what_cannot_be_converted_is_refused(rig, A, store):
    undeclared = da.from_array(A).map_blocks(lambda block: block * 1j, meta=A[:0, :0])
    for given, dtype, error, message in [
        (A * 1j, float, TypeError, "would drop its imaginary parts"),
        (da.from_array(A * 1j), "f4", TypeError, "would drop its imaginary parts"),
        (undeclared, "f4", TypeError, "would drop its imaginary parts"),
        (A * 1e300j, "c8", ValueError, "overflows dtype=complex64"),
        ([[1, np.inf]], "f4", ValueError, "has inf at row 0, column 1. "),
        *(
            (A, dtype, TypeError, "dtype must be float32, float64")
            for dtype in (int, "f2", np.longdouble, object, "U3", "single precision", 32)
        ),
    ]:
        with pytest.raises(error, match=message):
            cec.encode(given, store, dtype=dtype)
        assert not store.exists()


def test_no_converted_copy_of_the_whole_is_made(rig):
    A = np.ones((2500, 2000))
    with dask.config.set({"cec.stripe-size": "2 MB"}):
        X = within_memory(A.size * 4 * 0.75, lambda: cec.encode(A, dtype="f4"))
    assert X.matvec(np.ones(2000)) == pytest.approx(2000, rel=1e-4)

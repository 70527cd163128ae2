"""Files as matrices and as operands: the memory that they take, and their masked cells."""

import os
import threading
from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cec as cec
from source_support import assert_holds, hdf5, lazily, netcdf, xarray_on_zarr, zarr_at
from support import WAYS, assert_product, within_memory

pytestmark = pytest.mark.usefixtures("several_stripes", "patient")


def xarray_on_netcdf(A, files):
    xr.DataArray(A, name="A").to_netcdf("a.nc")
    return files.enter_context(xr.open_dataset("a.nc"))["A"]


def memmap(A, files):
    np.save("a.npy", A)
    return np.load("a.npy", mmap_mode="r")


class Sliceable:
    """No more than a source needs."""

    def __init__(self, A):
        self.shape, self.ndim, self.dtype, self._A = A.shape, A.ndim, A.dtype, A

    def __getitem__(self, rows):
        return self._A[rows].copy()


STREAMED = {
    "h5py": hdf5,
    "netCDF4": netcdf,
    "xarray on netCDF4": xarray_on_netcdf,
    "xarray on zarr": lambda A, files: xarray_on_zarr(A, "a", chunks=None),
    "dask on h5py": lambda A, files: da.from_array(hdf5(A, files), (200, -1), name=False),
    "memmap": memmap,
    "sliceable": lambda A, files: Sliceable(A),
}


@pytest.mark.parametrize(
    "source",
    [
        "h5py",
        "xarray on zarr",
        "dask on h5py",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("netCDF4", "xarray on netCDF4", "memmap", "sliceable")
        ),
    ],
)
def test_a_file_streams_in_bounded_memory(files, rng, source):
    A = rng.standard_normal((3000, 1000))
    given = STREAMED[source](A, files)
    with dask.config.set({"cec.stripe-size": "2 MB"}):
        X = within_memory(A.nbytes / 2, cec.encode, given)
    assert_holds(X, A)


def each_in_a_folder(forms, A, files, parent):
    """Yield the matrix in each form. The last line printed names the one that failed."""
    for name, form in forms.items():
        print(name)
        (parent / name).mkdir()
        os.chdir(parent / name)
        yield form(A, files)


def test_files_as_operands(files, A, tmp_path):
    forms = STREAMED | {
        "zarr": lambda A, files: zarr_at("a", A),
        "dask on zarr": lambda A, files: lazily(zarr_at("a", A)),
    }
    X = cec.encode(A.T)
    for given in each_in_a_folder(forms, A, files, tmp_path):
        for way in WAYS.values():
            assert_product(way(X, given), A.T, A)


def test_netcdf_is_read_by_one_thread(files, A):
    threads = set()

    def note(block):
        threads.add(threading.get_ident())
        return block

    given = lazily(netcdf(A, files)).map_blocks(note, name="note", meta=A[:0])
    assert_product(cec.encode(given).rmatmat(given), A.T, A)
    assert threads == {threading.get_ident()}


@pytest.mark.parametrize("unpacked", [np.float32, np.float64])
def test_packed_integers_are_encoded_as_the_floats_that_they_stand_for(files, A, unpacked):
    variable = netcdf(A, files, "i2", scale_factor=unpacked(0.01), add_offset=unpacked(1))
    X = cec.encode(variable)
    assert (variable.dtype, X.dtype) == (np.int16, unpacked)
    assert_holds(X, variable[:])


MASKED = {
    "netCDF4": netcdf,
    "numpy": lambda A, files: A,
    "rows": lambda A, files: list(A),
    "dask": lambda A, files: da.from_array(A, (500, 7), asarray=False),
    "dask on netCDF4": lambda A, files: lazily(netcdf(A, files)),
}


@pytest.mark.parametrize("source", MASKED)
def test_a_masked_cell_is_named(files, A, source):
    X, masked = cec.encode(A.T), np.ma.masked_array(A)
    masked[777, 11] = np.ma.masked
    given = MASKED[source](masked, files)
    for use in partial(cec.encode, store="new"), X.matmat, partial(WAYS["lazy"], X):
        with pytest.raises(TypeError, match=r"masked array.* at row 777, column 11"):
            use(given)
    assert not os.path.exists("new")


@pytest.mark.parametrize("source", MASKED)
def test_a_mask_that_hides_nothing_is_no_obstacle(files, A, source):
    assert_holds(cec.encode(MASKED[source](np.ma.masked_array(A, False), files)), A)


def test_a_masked_vector_is_named(files, A, w):
    masked = np.ma.masked_array(w, np.arange(23) == 5)
    with pytest.raises(TypeError, match="masked entry at index 5"):
        cec.encode(A).matvec(netcdf(masked, files))


def test_no_error_for_a_gap_passes_zeros_off_as_harmless(rig):
    A = np.array([[1, np.nan]])
    for given in A, np.ma.masked_invalid(A), pd.DataFrame(A).astype("Float64"):
        with pytest.raises((TypeError, ValueError), match=r"Drop .* or impute .* zeros would bias"):
            cec.encode(given)

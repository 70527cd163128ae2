"""Matrices in the files and arrays that people have them in."""

import dask.array as da
import h5py
import netCDF4
import numpy as np
import xarray as xr
import zarr

# An absolute path that means another folder to each process, as on machines that share no disk.
HERE = "/proc/self/cwd"


def assert_holds(X, A):
    assert np.array_equal(X.to_dask_array().compute(), A)


def zarr_at(store, A, **options):
    return zarr.create_array(store, data=A, chunks=(400, 12), **options)


def lazily(array):
    return da.from_array(array, (600, 12), name=False)


def hdf5(A, files):
    return files.enter_context(h5py.File("a.h5", "w")).create_dataset("A", data=A)


def netcdf(A, files, dtype="f8", **attributes):
    with netCDF4.Dataset("a.nc", "w") as file:
        names = [file.createDimension(f"d{axis}", n).name for axis, n in enumerate(A.shape)]
        variable = file.createVariable("A", dtype, names)
        variable.setncatts(attributes)
        variable[:] = A
    return files.enter_context(netCDF4.Dataset("a.nc"))["A"]


def xarray_on_zarr(A, store, **options):
    chunks = 200, A.shape[1]
    zarr.create_group(store).create_array("A", data=A, chunks=chunks, dimension_names=("i", "j"))
    return xr.open_zarr(store, consolidated=False, **options)["A"]

"""Zarr arrays that are deleted, annotated or written to while dask-cec has them."""

import shutil
import threading
import uuid

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Event
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore

import dask_cec as cec
from support import WAYS, assert_product, logistic

# Dask says so of any array whose last chunk is short.
pytestmark = pytest.mark.filterwarnings("ignore:The input Dask array will be rechunked")

STORES = {
    "local": LocalStore,
    "file://": lambda path: FsspecStore.from_url(f"file://{path}", {"auto_mkdir": True}),
    "memory://": lambda path: FsspecStore.from_url(f"memory://{uuid.uuid4().hex}"),
    "dict": lambda path: MemoryStore(),
    "wrapped": lambda path: WrapperStore(LocalStore(path)),
    # Another folder to each process.
    "not shared": lambda path: LocalStore(f"/proc/self/cwd/{path.name}"),
}


@pytest.fixture
def X(files, patient, A):
    with dask.config.set({"cec.stripe-size": "70 kB"}):
        yield cec.encode(A.T)


def array_in(store, A):
    options = {"chunks": (400, 23), "dimension_names": ("i", "j")}
    return zarr.create_group(store).create_array("A", data=A, **options)


def lazily(array):
    return da.from_array(array, (400, 23), name=False)


@pytest.mark.parametrize("kind", STORES)
def test_an_array_that_is_gone_is_an_error(X, A, store, kind):
    array, lock = array_in(place := STORES[kind](store), A), threading.Lock()
    unpicklable = da.zeros(A.shape).map_blocks(lambda b: lock and b, name="z", meta=A[:0])
    # Early Zarr 3.1 cannot make a wrapper read-only.
    options = {"consolidated": False, "mode": "r+", "engine": "zarr"}
    labelled = [xr.open_dataset(place, chunks=c, **options)["A"] for c in (None, {})]
    forms = (
        array,
        lazily(array),
        *labelled,
        unpicklable + lazily(array),
        lazily(array) + unpicklable,
    )
    sync(place.delete_dir("A"))
    for given in forms:
        for use in cec.encode, X.matmat, X.__matmul__, lambda y: X.T.objective(logistic, y):
            with pytest.raises(FileNotFoundError, match="no longer at"):
                use(given)


def test_an_array_that_goes_during_the_encode_is_an_error(X, A, store, tmp_path):
    array = array_in(store, A)

    def read(block):
        shutil.rmtree(store, ignore_errors=True)
        return array[:]

    with pytest.raises(FileNotFoundError, match="no longer at"):
        cec.encode(da.zeros(A.shape).map_blocks(read, meta=A[:0]), tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_an_array_that_goes_before_the_compute_is_an_error(X, A, store):
    y = X @ lazily(array_in(store, A))
    shutil.rmtree(store)
    with pytest.raises(FileNotFoundError, match="no longer at"):
        y.compute()


@pytest.mark.parametrize("kind", ["local", "file://"])
def test_an_array_may_change_between_building_and_computing(X, A, store, kind):
    array = array_in(STORES[kind](store), -A)
    y, z = (M @ da.from_zarr(array) for M in (X, X.standardized(center=False, scale=np.ones(1009))))
    array.attrs["note"] = 1
    array[:] = A
    for product in y, z:
        assert_product(product.compute(), A.T, A)


def test_attributes_may_change_while_a_product_waits(rig, X, A, store):
    array, go = array_in(store, A), Event()
    operand = dask.delayed(lambda: go.wait() and array[:])()
    future = rig.client.compute(X @ da.from_delayed(operand, A.shape, float))
    array.attrs["note"] = 1
    go.set()
    assert_product(future.result(), A.T, A)


def by_to_zarr(array):
    return (lazily(array) * 2).to_zarr(array, compute=False, return_stored=True)


def by_map_blocks(array):
    def double(block, block_id):
        array.blocks[block_id] = 2 * block
        return 2 * block

    return lazily(array).map_blocks(double, name=uuid.uuid4().hex, meta=np.empty((0, 0)))


@pytest.mark.parametrize(
    ("write", "kind"),
    [(by_to_zarr, "local"), *((by_map_blocks, kind) for kind in ("local", "file://", "dict"))],
)
def test_a_graph_may_write_to_zarr(X, A, store, write, kind):
    """In place, so that a block that was computed twice would show."""
    array = array_in(STORES[kind](store), A)
    assert np.array_equal(cec.encode(write(array)).to_dask_array().compute(), 2 * A)
    assert_product(WAYS["lazy"](X, write(array)), A.T, 4 * A)
    assert_product(WAYS["eager"](X, write(array)), A.T, 8 * A)
    assert np.array_equal(array[:], 8 * A)


def test_a_write_never_lands_in_a_store_that_the_client_does_not_see(X, A, store):
    def stored(values):
        return da.from_array(values, (400, 23)).to_zarr(array, compute=False, return_stored=True)

    array = array_in(STORES["not shared"](store), 0 * A)
    assert np.array_equal(cec.encode(stored(A)).to_dask_array().compute(), A)
    assert np.array_equal(array[:], A)
    with pytest.raises(OSError, match="does not see"):
        (X @ stored(-A)).compute()

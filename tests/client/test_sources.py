"""Where a source is read, in how much memory, and that what is encoded is what it holds."""

import os
import shutil
import threading
import uuid
import zipfile
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

import dask
import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import s3fs
import xarray as xr
import zarr
from distributed import Client, get_task_stream, get_worker
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

import dask_cec as cec
from rig import until
from s3_support import s3_server
from support import WAYS, assert_product, has_prefix, in_thread, within_memory

# An absolute path that means another folder to each process, as on machines that share no disk.
HERE = "/proc/self/cwd"


@pytest.fixture(autouse=True)
def _several_stripes():
    with dask.config.set({"cec.stripe-size": "100 kB"}):
        yield


@pytest.fixture
def files(tmp_path, monkeypatch, rig):
    """Move the client, but not the workers, to a new folder; close what the test opens there."""
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        yield stack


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


def xarray_on_netcdf(A, files):
    xr.DataArray(A, name="A").to_netcdf("a.nc")
    return files.enter_context(xr.open_dataset("a.nc"))["A"]


def xarray_on_zarr(A, store, **options):
    chunks = 200, A.shape[1]
    zarr.create_group(store).create_array("A", data=A, chunks=chunks, dimension_names=("i", "j"))
    return xr.open_zarr(store, consolidated=False, **options)["A"]


def memmap(A, files):
    np.save("a.npy", A)
    return np.load("a.npy", mmap_mode="r")


class Sliceable:
    """No more than a source needs."""

    def __init__(self, A):
        self.shape, self.ndim, self.dtype, self._A = A.shape, A.ndim, A.dtype, A

    def __getitem__(self, rows):
        return self._A[rows].copy()


def read_on_workers(stream):
    """Whether some task read the source, and none failed to."""
    reads = [task for task in stream.data if not has_prefix(task, "cec-")]
    return bool(reads) and all(task["status"] == "OK" for task in reads)


def test_a_token_that_spells_cec_is_not_taken_for_our_task():
    key = "array-1b9d6bcd-0cec-11f1-9b5d-ab8dfbbd4bed", 0, 0
    assert read_on_workers(SimpleNamespace(data=[{"key": key, "status": "OK"}]))


ZARR_STORES = {
    "relative": (lambda: "a", True),
    "file://": (
        lambda: FsspecStore.from_url(f"file://{os.getcwd()}/a", {"auto_mkdir": True}),
        True,
    ),
    "not shared": (lambda: f"{HERE}/a", False),
    "memory://": (lambda: f"memory://{uuid.uuid4().hex}", False),
    "dict": (dict, False),
    "unknown kind": (lambda: WrapperStore(LocalStore("a")), False),
}


@pytest.mark.parametrize("store", ZARR_STORES)
def test_workers_read_only_the_zarr_arrays_that_they_see(files, A, store):
    make, on_workers = ZARR_STORES[store]
    A[400:800] = 0  # Zarr does not write these chunks
    with get_task_stream() as stream:
        X = cec.encode(zarr_at(make(), A))
    assert_holds(X, A)
    assert read_on_workers(stream) == on_workers


@pytest.mark.parametrize("options", [{"zarr_format": 2}, {"shards": (800, 24)}, {"name": "in/it"}])
def test_workers_read_each_zarr_layout(files, A, options):
    with get_task_stream() as stream:
        X = cec.encode(zarr_at("a", A, **options))
    assert_holds(X, A)
    assert read_on_workers(stream)


def test_workers_read_a_zarr_array_on_s3(rig, A):
    with s3_server() as options:
        s3fs.S3FileSystem(**options).mkdir("sources")
        source = zarr.create_array("s3://sources/a", data=A, storage_options=options)
        with get_task_stream() as stream:
            X = cec.encode(source)
    assert_holds(X, A)
    assert read_on_workers(stream)


def in_a_closure(array):
    def read(block):
        return array[:]

    return da.zeros(array.shape, chunks=-1).map_blocks(read, name="read", meta=np.empty((0, 0)))


WRAPPED = {
    "dask": lambda A, store: lazily(zarr_at(store, A / 2)) * 2,
    "dask, inline": lambda A, store: da.from_array(zarr_at(store, A), 300, inline_array=True),
    "dask, closure": lambda A, store: in_a_closure(zarr_at(store, A)),
    "dask, unknown chunks": lambda A, store: (D := lazily(zarr_at(store, A)))[D[:, 0] != 0],
    "xarray on dask": xarray_on_zarr,
}


@pytest.mark.parametrize(
    ("wrap", "store"), [*((wrap, "not shared") for wrap in WRAPPED), ("dask", "memory://")]
)
def test_a_wrapped_zarr_array_obeys_the_same_rule(files, A, wrap, store):
    assert_holds(cec.encode(WRAPPED[wrap](A, ZARR_STORES[store][0]())), A)


def test_a_copy_at_the_same_path_is_not_the_source(rig, files, A, tmp_path):
    source = zarr_at(f"{HERE}/a", A + 1)
    shutil.copytree("a", "elsewhere/a")
    source[:] = A
    (before,) = set(rig.client.run(os.getcwd).values())
    files.callback(rig.client.run, os.chdir, before)
    rig.client.run(os.chdir, tmp_path)
    rig.run("w0", os.chdir, tmp_path / "elsewhere")
    rig.run("w1", os.chdir, tmp_path / "elsewhere")
    assert_holds(cec.encode(source), A)


def test_a_worker_that_joins_during_the_encode_must_see_the_source_too(
    new_rig, A, tmp_path, monkeypatch
):
    rig = new_rig()
    rig.add(2, before=partial(os.chdir, tmp_path))
    monkeypatch.chdir(tmp_path)
    with dask.annotate(workers=["late"]):
        source = lazily(zarr_at(f"{HERE}/a", A))
    encoding = in_thread(partial(cec.encode, source, client=rig.client))
    until(lambda: rig.scheduler.unrunnable or encoding.done())
    assert not encoding.done()
    rig.start("late", before=partial(os.chdir, "/"))
    assert_holds(encoding.result(), A)


def test_a_zarr_array_that_the_client_has_lost_is_refused(files, A):
    X = cec.encode(A.T)
    array, labelled = zarr_at("a", A), xarray_on_zarr(A, LocalStore("b"), chunks=None)
    os.mkdir("other")
    os.chdir("other")
    for given in array, lazily(array), labelled:
        for use in cec.encode, X.matmat, X.__matmul__:
            with pytest.raises(FileNotFoundError, match="working directory has changed"):
                use(given)


@pytest.mark.parametrize("wrap", [lambda array: array, lazily], ids=["zarr", "dask"])
def test_a_zip_that_is_open_for_writing_survives(files, A, tmp_path, wrap):
    with ZipStore(tmp_path / "a.zip", mode="w") as store:
        given = wrap(zarr_at(store, A))
        X = cec.encode(given)
        assert_holds(X, A)
        for way in WAYS.values():
            assert_product(way(X.T, given), A.T, A)
    with zipfile.ZipFile("a.zip") as archive:
        assert archive.testzip() is None
    with ZipStore("a.zip") as store:
        assert np.array_equal(zarr.open_array(store, mode="r")[:], A)


def test_workers_cannot_write_to_a_source_that_was_opened_for_reading(files, A):
    zarr_at("a", A)
    array = zarr.open_array("a", mode="r")

    def overwrite(block):
        array[:] = 0
        return block

    with pytest.raises(ValueError, match="read"):
        cec.encode(da.ones((4, 4)).map_blocks(overwrite, meta=np.empty((0, 0))))
    assert np.array_equal(array[:], A)


def test_a_graph_read_on_the_client_may_use_futures_and_products(files, A):
    X, private = cec.encode(A), lazily(zarr_at({}, A))
    mixed = private + lazily(A).persist() + (X @ np.eye(23)).rechunk(private.chunks)
    np.testing.assert_allclose(cec.encode(mixed).to_dask_array().compute(), 3 * A, atol=1e-12)
    np.testing.assert_allclose((X.T @ mixed).compute(), 3 * A.T @ A, atol=1e-9)


def test_a_dask_source_may_be_persisted_or_shuffled(files, A, monkeypatch):
    on_disk, persisted = lazily(zarr_at("a", A)), lazily(A).persist()
    assert_holds(cec.encode(on_disk + persisted), 2 * A)
    with dask.config.set({"array.rechunk.method": "p2p"}):
        monkeypatch.setattr("dask_cec._opening.stripes._MOST_PIECES", 1)
        for source in on_disk, persisted, zarr_at(f"{HERE}/b", A):
            assert_holds(cec.encode(source), A)


def test_a_shuffle_may_run_for_the_look_and_again_for_the_rest(rig, A):
    shuffled = lazily(A).rechunk((-1, 5), method="p2p")
    assert_holds(cec.encode(shuffled.map_blocks(lambda block: block)), A)


def test_a_shuffle_of_what_only_the_client_can_read_is_refused(files, A):
    with pytest.raises(ValueError, match='method="tasks"'):
        cec.encode(lazily(zarr_at({}, A)).rechunk((-1, 5), method="p2p"))


RECTILINEAR = [[9, 700, 300], [20, 3]]


@pytest.mark.parametrize(
    "grid", [{"chunks": RECTILINEAR}, {"chunks": (1, 23), "shards": [RECTILINEAR[0], [23]]}]
)
def test_rectilinear_chunks(files, A, grid):
    if not hasattr(zarr.Array, "read_chunk_sizes"):
        pytest.skip("needs Zarr 3.2, and so Python 3.12")
    with zarr.config.set({"array.rectilinear_chunks": True}):
        source = zarr.create_array("a", shape=A.shape, dtype="f8", **grid)
        source[:] = A
        assert_holds(cec.encode(source), A)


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


@pytest.mark.parametrize("operand", [*STREAMED, "zarr", "dask on zarr"])
def test_files_as_operands(files, A, operand):
    forms = STREAMED | {
        "zarr": lambda A, files: zarr_at("a", A),
        "dask on zarr": lambda A, files: lazily(zarr_at("a", A)),
    }
    X, given = cec.encode(A.T), forms[operand](A, files)
    for way in WAYS.values():
        assert_product(way(X, given), A.T, A)


def test_an_operand_that_workers_do_not_see_is_never_zeros(files, A):
    X, operand = cec.encode(A.T), lazily(zarr_at(f"{HERE}/a", A))
    assert_product(X.matmat(operand), A.T, A)
    with pytest.raises(OSError, match=r"does not see the Zarr array.*scheduler="):
        (X @ operand).compute()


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


def test_netcdf_is_read_by_one_thread(files, A):
    threads = set()

    def note(block):
        threads.add(threading.get_ident())
        return block

    given = lazily(netcdf(A, files)).map_blocks(note, name="note", meta=A[:0])
    assert_product(cec.encode(given).rmatmat(given), A.T, A)
    assert threads == {threading.get_ident()}


def test_a_masked_vector_is_named(files, A, w):
    masked = np.ma.masked_array(w, np.arange(23) == 5)
    with pytest.raises(TypeError, match="masked entry at index 5"):
        cec.encode(A).matvec(netcdf(masked, files))


@pytest.mark.parametrize("unpacked", [np.float32, np.float64])
def test_packed_integers_are_encoded_as_the_floats_that_they_stand_for(files, A, unpacked):
    variable = netcdf(A, files, "i2", scale_factor=unpacked(0.01), add_offset=unpacked(1))
    X = cec.encode(variable)
    assert (variable.dtype, X.dtype) == (np.int16, unpacked)
    assert_holds(X, variable[:])


def test_a_sources_annotations_are_honoured(rig):
    def worker_number(block):
        return block + int(get_worker().name[1:])

    with dask.annotate(workers=["w2"]):
        source = da.zeros((1200, 20), chunks=400).map_blocks(worker_number, meta=np.empty((0, 0)))
    assert_holds(cec.encode(source + 1), np.full(source.shape, 3))


@pytest.mark.parametrize("direct", [True, False])
def test_a_client_that_will_not_unpickle_results(rig, A, direct):
    options = {"serializers": ["dask", "msgpack"], "direct_to_workers": direct}
    with Client(rig.scheduler.address, set_as_default=False, **options) as client:
        for given in A, (D := da.from_array(A, 300))[D[:, 0] != 0]:
            X = cec.encode(given, client=client)
            assert_product(X.matmat(A.T[:, :20]), A, A.T[:, :20])
            assert_product(client.compute(X.T @ A).result(), A.T, A)
        with pytest.raises(ValueError, match="has nan at row"):
            cec.encode(da.from_array(A * np.nan), client=client)


def test_no_error_for_a_gap_passes_zeros_off_as_harmless(rig):
    A = np.array([[1, np.nan]])
    for given in A, np.ma.masked_invalid(A), pd.DataFrame(A).astype("Float64"):
        with pytest.raises((TypeError, ValueError), match=r"Drop .* or impute .* zeros would bias"):
            cec.encode(given)

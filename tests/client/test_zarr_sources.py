"""Workers read a Zarr array only if they see the same one as the client."""

import os
import shutil
import uuid
import zipfile
from functools import partial
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import s3fs
import zarr
from distributed import get_task_stream
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

import dask_cec as cec
from rig import until
from s3_support import s3_server
from source_support import HERE, assert_holds, lazily, xarray_on_zarr, zarr_at
from support import WAYS, assert_product, has_prefix, in_thread

pytestmark = pytest.mark.usefixtures("several_stripes", "patient")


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


def test_an_operand_that_workers_do_not_see_is_never_zeros(files, A):
    X, operand = cec.encode(A.T), lazily(zarr_at(f"{HERE}/a", A))
    assert_product(X.matmat(operand), A.T, A)
    with pytest.raises(OSError, match=r"does not see the Zarr array.*scheduler="):
        (X @ operand).compute()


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

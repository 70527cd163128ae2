"""Deletes on local stores of every kind. Those on S3 are in test_s3.py."""

import shutil

import numpy as np
import pytest
import zarr
from fsspec.asyn import AsyncFileSystem
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from dask_cec._errors import StoreUnreachableError
from dask_cec._store import io
from dask_cec._store.coded.writing import ParitySaver
from dask_cec._store.location import Location
from store_support import abandon, read, reader_of, write


def through_fsspec(path):
    files = AsyncFileSystemWrapper(LocalFileSystem(auto_mkdir=True), asynchronous=True)
    return FsspecStore(files, path=str(path))


KINDS = {
    "path": Location,
    "file url": lambda path: Location(f"file://{path}"),
    "fsspec url": lambda path: Location(f"local://{path}", {"auto_mkdir": True}),
    "object": lambda path: Location(LocalStore(path)),
    "wrapped": lambda path: Location(WrapperStore(WrapperStore(LocalStore(path)))),
    "wrapped fsspec": lambda path: Location(WrapperStore(through_fsspec(path))),
}


@pytest.fixture(params=KINDS)
def at(request):
    return KINDS[request.param]


@pytest.fixture
def A(A):
    return A[:9]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("name", ["run[1]", "run?", "r*", "run", "new/run"])
def test_deletes_touch_only_their_own_files(A, tmp_path, at, name):
    write(A, tmp_path / "run1")
    before = contents(tmp_path)
    abandon(write(A, at(tmp_path / name), commit=False))
    assert contents(tmp_path) == before

    write(-A, at(tmp_path / name))
    kept = write(A, at(tmp_path / name), overwrite=True).generation
    abandon(write(-A, at(tmp_path / name), overwrite=True, commit=False))
    assert np.array_equal(read(at(tmp_path / name))[0], A)
    assert {path.name for path in (tmp_path / name).iterdir()} == {"zarr.json", kept}
    assert before.items() <= contents(tmp_path).items()


def test_links_are_not_followed(A, tmp_path, store, at):
    other = tmp_path / "other"
    shared = write(A, other).generation
    before = contents(other)
    old = write(A, store).generation
    (store / shared).symlink_to(other / shared)
    (store / old / "link").symlink_to(other)
    with pytest.raises(StoreUnreachableError, match=f"{shared} .* is a link"):
        write(-A, at(store), overwrite=True)
    assert contents(other) == before
    assert not (store / old).exists()
    assert np.array_equal(read(store)[0], -A)


def test_a_path_through_a_missing_folder_is_not_vacant(A, tmp_path, store, at):
    zarr.create_array(store, data=A)
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="not a coded store"):
        write(A, at(tmp_path / "new" / ".." / store.name), overwrite=True)
    assert contents(tmp_path) == before


def test_a_relative_store_stays_where_it_was_named(A, tmp_path, monkeypatch, at):
    monkeypatch.chdir(tmp_path)
    location = at("a.zarr")
    with pytest.raises(FileNotFoundError):
        read(location)
    assert not contents(tmp_path)
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    write(A, location)
    assert np.array_equal(read(tmp_path / "a.zarr")[0], A)


class Deaf(WrapperStore):
    """One of its two ways to delete does nothing, and says nothing."""

    def __init__(self, store, ignored):
        super().__init__(store)
        self.ignored = ignored

    async def delete(self, key):
        if self.ignored != "delete":
            await super().delete(key)

    async def delete_dir(self, prefix):
        if self.ignored != "delete_dir":
            await super().delete_dir(prefix)


@pytest.mark.parametrize("inner", [LocalStore, through_fsspec])
@pytest.mark.parametrize("ignored", ["delete", "delete_dir"])
def test_a_delete_that_did_not_happen_is_noticed(A, store, inner, ignored):
    deaf = Deaf(inner(store), ignored)
    with pytest.raises(StoreUnreachableError, match="still there"):
        abandon(write(A, deaf, commit=False))
    with pytest.raises(StoreUnreachableError, match="still there"):
        write(A, deaf, overwrite=True)
    assert np.array_equal(read(store)[0], A)


class Expanding(AsyncFileSystem):
    async def _rm(self, path, **options):
        raise AssertionError(f"{path} would be expanded")

    async def _cat_file(self, path):
        return b"{}"


def test_a_driver_that_can_only_delete_by_pattern_is_not_asked_to():
    location = Location(FsspecStore(Expanding(asynchronous=True), path="run[1]"))
    with pytest.raises(StoreUnreachableError, match="as a pattern"):
        io.delete(location, "zarr.json")


def test_a_failed_encode_keeps_what_somebody_else_wrote_meanwhile(A, store):
    draft = write(A, store, commit=False)
    (store / "zarr.json").write_text("theirs")
    abandon(draft)
    assert contents(store) == {store / "zarr.json": b"theirs"}


def test_saving_parity_does_not_bring_back_a_deleted_store(A, store):
    write(A, store)
    reader = reader_of(store)
    saver = ParitySaver(reader.location, reader.layout, np.ones((3, 3)))
    saver.add(5, 0, np.ones(reader.layout.chunk_shape))
    shutil.rmtree(store)
    assert saver.finish() == []
    assert not store.exists()


def test_stores_in_a_bucket_are_told_apart_by_their_whole_names():
    """An overwrite releases the matrices whose store has the same name."""
    assert str(Location("s3://b/run?1")) == "s3://b/run?1"
    assert str(Location("s3://b/run?X-Amz-Signature=abcd")) == "s3://b/run"

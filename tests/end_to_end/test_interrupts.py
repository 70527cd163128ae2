"""Ctrl-C, or a failure, at each operation on the store or the scheduler in turn."""

import asyncio
import gc
import itertools
import os
import signal
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse
from zarr.storage import LocalStore, WrapperStore

import dask_cec as cec
from dask_cec._protocol import rpc
from rig import until
from store_support import read, write
from support import assert_product, coordinator, logistic


class Fuse:
    """Blows at the operation that it is set to, in this process alone."""

    def __init__(self):
        self.left, self.way, self.caught = -1, None, threading.Event()

    @contextmanager
    def set(self, operation, way):
        def handler(*_):
            self.caught.set()
            raise KeyboardInterrupt

        self.left, self.way = operation, way
        self.caught.clear()
        before = signal.signal(signal.SIGINT, handler)
        try:
            yield
        finally:
            self.left = -1
            signal.signal(signal.SIGINT, before)

    async def around(self, operation):
        self.left -= 1
        if self.left != -1:
            return await operation()
        if self.way == "refused":
            raise PermissionError("refused")
        found = await operation() if self.way in ("interrupted after", "unanswered") else None
        if self.way == "unanswered":
            raise PermissionError("carried out, but not answered")
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        await asyncio.to_thread(self.caught.wait)
        return found if self.way == "interrupted after" else await operation()

    @property
    def has_blown(self):
        return self.left < 0


FUSE = Fuse()


class FusedStore(WrapperStore):
    async def get(self, *arguments):
        return await FUSE.around(lambda: self._store.get(*arguments))

    async def set(self, *arguments):
        return await FUSE.around(lambda: self._store.set(*arguments))

    async def delete(self, *arguments):
        return await FUSE.around(lambda: self._store.delete(*arguments))

    async def delete_dir(self, *arguments):
        return await FUSE.around(lambda: self._store.delete_dir(*arguments))


def in_turn(way, act):
    """Run ``act`` with the fuse at each operation, and yield after each run that it ended."""
    for operation in itertools.count():
        with FUSE.set(operation, way):
            try:
                found = act()
                if FUSE.has_blown and way.startswith("interrupted"):
                    until(FUSE.caught.is_set)  # the operation was one that nobody waits for
            except (KeyboardInterrupt, OSError) as error:
                # As in a notebook, the traceback lives on.
                kept = error
            else:
                kept = None
            has_blown = FUSE.has_blown
        if kept is None:
            getattr(found, "release", int)()
            del found
        if not has_blown:
            assert operation
            return
        yield kept


def until_nothing_is_held(rig):
    until(lambda: not coordinator(rig).reservations and not coordinator(rig).matrices, 10)


@pytest.mark.filterwarnings("ignore:.*(files remain|could not be read)")
@pytest.mark.parametrize(
    ("way", "form"),
    [
        ("interrupted before", np.asarray),
        ("interrupted after", scipy.sparse.csr_array),
        ("refused", scipy.sparse.csr_array),
        ("unanswered", np.asarray),
    ],
)
def test_an_overwrite_leaves_the_old_matrix_or_the_new(rig, A, store, way, form):
    A, fused, seen = A[:9], FusedStore(LocalStore(store)), set()
    write(-A, store)
    for _ in in_turn(way, lambda: cec.encode(form(A), fused, data_shards=2, overwrite=True)):
        until_nothing_is_held(rig)
        found = read(store)[0]
        assert np.array_equal(found, A) or np.array_equal(found, -A)
        seen.add(is_new := np.array_equal(found, A))
        if is_new:
            write(-A, store, overwrite=True)
        assert len(list(store.glob("g-*"))) == 1
    assert seen == {False, True}


def test_a_first_encode_leaves_a_whole_store_or_none(rig, A, tmp_path):
    A, stores, seen = A[:9], [], set()

    def encode():
        stores.append(tmp_path / str(len(stores)))
        return cec.encode(A, FusedStore(LocalStore(stores[-1])))

    for _ in in_turn("interrupted before", encode):
        until_nothing_is_held(rig)
        seen.add(stores[-1].exists())
        assert not stores[-1].exists() or np.array_equal(read(stores[-1])[0], A)
    assert seen == {False, True}


@pytest.fixture
def deliver_late(rig, monkeypatch):
    """An interrupted call still arrives, and later than the call that undoes it."""
    call, late = rpc.call, []

    async def fused(pool, to, name, *arguments):
        if pool is not rig.client.rpc or name in ("lineup", "ping", "has"):
            return await call(pool, to, name, *arguments)

        async def operation():
            return await call(pool, to, name, *arguments)

        try:
            return await FUSE.around(operation)
        except asyncio.CancelledError:
            late.append(operation)
            raise

    def deliver():
        async def each():
            await asyncio.gather(*(late.pop()() for _ in list(late)), return_exceptions=True)

        rig.client.sync(each)

    monkeypatch.setattr(rpc, "call", fused)
    return deliver


@pytest.mark.parametrize("way", ["interrupted before", "interrupted after"])
def test_no_interrupted_call_leaves_anything_reserved(rig, A, store, way, deliver_late):
    write(A, store)
    for act in lambda: cec.open_coded(store), lambda: cec.encode(A):
        for _ in in_turn(way, act):
            deliver_late()
            until_nothing_is_held(rig)

    X = cec.open_coded(store)
    (matrix,) = coordinator(rig).matrices.values()
    before = matrix.bytes_on(rig.address("w0"))
    for error in in_turn(way, lambda: X.objective(logistic, A[:, 0])):
        deliver_late()
        assert isinstance(error, KeyboardInterrupt)
        assert matrix.bytes_on(rig.address("w0")) == before

    with FUSE.set(0, way), pytest.raises(KeyboardInterrupt):
        X.release()
    until_nothing_is_held(rig)


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """The folder that temporary stores go into."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return tmp_path


def test_no_interrupted_call_leaves_a_temporary_store(rig, A, temporary, deliver_late):
    for _ in in_turn("interrupted before", lambda: cec.encode(A[:9]).release()):
        deliver_late()
        assert not list(temporary.iterdir())


@pytest.mark.parametrize("call", ["mkdir", "rmdir"])
def test_ctrl_c_while_a_temporary_store_is_made_or_removed(rig, A, temporary, monkeypatch, call):
    real = getattr(os, call)

    def interrupted(*arguments, **options):
        monkeypatch.setattr(os, call, real)
        real(*arguments, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(os, call, interrupted)
    with pytest.raises(KeyboardInterrupt):
        cec.encode(A[:9]).release()
    assert not list(temporary.iterdir())


def test_the_error_names_the_matrices_that_fill_the_workers(new_rig, w):
    rig, A = new_rig(2, memory_limit="300 MB"), np.ones((100_000, 23))
    kept = cec.encode(A[:10])
    with pytest.raises(MemoryError) as caught:  # noqa: PT012
        for _ in range(12):
            X = cec.encode(A)
    lines = str(caught.value).splitlines()
    dropped = [line for line in lines if line.endswith("its handle was dropped")]
    assert len(dropped) == len(coordinator(rig).matrices) - 2 > 0
    assert all("dask-cec-" in line and "36800000 bytes" in line for line in dropped)
    assert "dask_cec.CodedMatrix.release_dropped()" in lines[-1]

    del caught
    gc.collect()
    assert cec.CodedMatrix.release_dropped() == len(dropped)
    assert not any(map(os.path.exists, (line.split(":")[0].strip() for line in dropped)))
    for matrix in X, kept, cec.encode(A):
        assert_product(matrix.matvec(w)[:10], A[:10], w)

"""What people have, as they have it: AnnData, frames, any chunking, and what is no array."""

import os
import threading
from collections import Counter
from contextlib import contextmanager
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from anndata import AnnData, read_h5ad
from anndata.experimental import read_elem_lazy
from anndata.io import sparse_dataset, write_elem
from distributed import SchedulerPlugin, get_task_stream
from scipy.sparse.linalg import aslinearoperator

import dask_cec as cec
from dask_cec._store.draft import Draft
from replica_support import dense, skewed
from support import assert_product, has_prefix, logistic, within_memory

# A worker that is importing a large library may look frozen, and its task would then run twice.
pytestmark = pytest.mark.usefixtures("files", "several_stripes", "patient")


@pytest.fixture
def S(rng):
    return skewed(rng, (1009, 60))


def assert_holds(X, A, scheme):
    assert X.scheme == scheme
    assert np.array_equal(dense(X.to_dask_array().compute()), dense(A))


def assert_is_an_operand(given, B):
    """Eager and lazy, of a view too, and as row data."""
    A = np.random.default_rng(1).standard_normal((len(B), 3))
    X, close = cec.encode(A), partial(np.testing.assert_allclose, atol=1e-9)
    assert_product(X.rmatmat(given), A.T, B)
    assert_product((X.T @ given).compute(), A.T, B)
    close((X.standardized(scale=False).T @ given).compute(), (A - A.mean(axis=0)).T @ B)
    f = X.objective(lambda z, y: (z * y.sum(axis=1), y.sum(axis=1)), given)
    close(f(np.ones(3))[1], B.sum(axis=1) @ A)


@contextmanager
def counted_reads(rig):
    """Count the values of each array named "data" that the client and the workers read."""

    def start():
        sizes = []
        for kind in zarr.Array, h5py.Dataset:

            def read(self, *index, real=kind.__getitem__):
                values = real(self, *index)
                sizes.append(values.size * self.name.endswith("/data"))
                return values

            read.real, kind.sizes, kind.__getitem__ = kind.__getitem__, sizes, read

    def stop():
        for kind in zarr.Array, h5py.Dataset:
            kind.__getitem__ = kind.__getitem__.real
        return sum(kind.sizes)

    found = {}
    start(), rig.client.run(start)
    try:
        yield found
    finally:
        found.update(client=stop(), workers=sum(rig.client.run(stop).values()))


def in_h5ad(S):
    AnnData(S).write_h5ad("a.h5ad")
    return os.path.abspath("a.h5ad")


def in_zarr(S, store="a.zarr"):
    layout = {"chunks": (5000,), "shards": None}
    write_elem(zarr.create_group(store), "X", S, dataset_kwargs=layout)
    return zarr.open_group(store, mode="r")["X"]


def lazy(group):
    by_rows = group.attrs["encoding-type"] == "csr_matrix"
    return read_elem_lazy(group, chunks=(400, -1) if by_rows else (-1, 25))


ANNDATA = {
    "backed h5ad": (lambda S: read_h5ad(in_h5ad(S), backed="r").X, "client"),
    "backed zarr": (lambda S: sparse_dataset(in_zarr(S)), "workers"),
    "lazy h5ad": (lambda S: lazy(h5py.File(in_h5ad(S))["X"]), "workers"),
    "lazy zarr": (lambda S: lazy(in_zarr(S)), "workers"),
    "lazy zarr, not shared": (lambda S: lazy(in_zarr(S, "/proc/self/cwd/a.zarr")), "client"),
}


@pytest.mark.parametrize(
    ("form", "layout"),
    [*((form, "csc") for form in ANNDATA), ("backed h5ad", "csr"), ("lazy zarr", "csr")],
)
def test_anndata_is_read_at_most_twice(rig, S, form, layout):
    make, reader = ANNDATA[form]
    given = make(S.asformat(layout))
    with counted_reads(rig) as reads:
        X = cec.encode(given, data_shards=4)
    assert_holds(X, S, "replicated")
    assert reads.pop(reader) == 2 * S.nnz
    assert not any(reads.values())


@pytest.mark.parametrize("layout", ["csc", pytest.param("csr", marks=pytest.mark.slow)])
def test_backed_anndata_streams_in_bounded_memory(rng, layout):
    S = scipy.sparse.csr_array(rng.random((4000, 1000)).round(0)).asformat(layout)
    given = read_h5ad(in_h5ad(S), backed="r").X
    with dask.config.set({"cec.stripe-size": "1 MB"}):
        # The whole takes 12 bytes an entry. How many stripes are on their way at once is chance.
        X = within_memory(9 * S.nnz, partial(cec.encode, data_shards=4), given)
    assert np.array_equal(X.rmatvec(np.arange(4000)), np.arange(4000) @ S)


@pytest.mark.parametrize("form", ["backed h5ad", "lazy zarr"])
def test_anndata_as_an_operand(S, form):
    assert_is_an_operand(ANNDATA[form][0](S.tocsc()), S.toarray())


@pytest.mark.parametrize("wrap", [sparse_dataset, lazy])
@pytest.mark.parametrize("lost", ["X", "X/indptr"])
def test_anndata_that_is_gone_is_an_error(S, wrap, lost):
    in_zarr(S)
    with pytest.warns(UserWarning, match="Consolidated"):
        given = wrap(zarr.consolidate_metadata("a.zarr")["X"])
    os.rename(f"a.zarr/{lost}", "elsewhere")
    for use in cec.encode, cec.encode(np.ones((2, 1009))).matmat:
        with pytest.raises(FileNotFoundError, match="no longer at"):
            use(given)


def logged(array, path, convert=np.asarray, *, only_here=False):
    """Each block adds its place to a file as it is computed."""
    path, lock = os.path.abspath(path), threading.Lock() if only_here else None

    def read(block, block_id):
        with open(path, "a") as log:
            print(block_id, bool(lock), file=log)
        return convert(block)

    return array.map_blocks(read, name=f"read-{path}", meta=np.empty((0, 0)))


def reads_in(path):
    with open(path) as log:
        return set(Counter(log).values())


@pytest.mark.parametrize(
    ("chunks", "only_here"),
    [
        ((-1, -1), False),
        ((-1, 15), False),
        ((-1, 15), True),
        (((9, 0, 700, 300), (50, 0, 10)), False),
        (((9, 0, 700, 300), (50, 0, 10)), True),
    ],
    ids=str,
)
def test_each_chunk_is_read_a_fixed_number_of_times(S, chunks, only_here):
    blocks = da.from_array(S.toarray(), chunks)
    assert_holds(cec.encode(logged(blocks, "dense", only_here=only_here)), S, "coded")
    assert reads_in("dense") == {1}
    given = logged(blocks, "sparse", scipy.sparse.coo_matrix, only_here=only_here)
    assert_holds(cec.encode(given, data_shards=4), S, "replicated")
    assert reads_in("sparse") <= {1, 2}


@pytest.mark.parametrize("kind", ["zarr", pytest.param("h5py", marks=pytest.mark.slow)])
def test_a_file_in_tall_chunks_is_read_once_in_bounded_memory(rig, rng, kind):
    A = rng.standard_normal((4000, 300))
    if kind == "zarr":
        given = zarr.create_array({}, name="data", data=A, chunks=(4000, 20), compressors=None)
    else:
        given = h5py.File("a.h5", "w").create_dataset("data", data=A, chunks=(4000, 20))
    heights, real = [], type(given).__getitem__

    def read(self, index):
        heights.append(len(values := real(self, index)) if self is given else 0)
        return values if self is given else real(self, index)

    with pytest.MonkeyPatch.context() as patch, dask.config.set({"cec.stripe-size": "500 kB"}):
        patch.setattr(type(given), "__getitem__", read)
        X = within_memory(A.nbytes / 2, lambda: heights.clear() or cec.encode(given))
    assert [height for height in heights if height > 1] == [4000] * 15
    assert_holds(X, A, "coded")


class Inputs(SchedulerPlugin):
    """The most bytes that one task took and gave."""

    name, largest = "inputs", 0

    def start(self, scheduler):
        self.tasks = scheduler.tasks

    def transition(self, key, start, finish, *arguments, **options):
        if finish == "memory":
            task = self.tasks[key]
            self.largest = max(self.largest, sum(t.nbytes for t in (task, *task.dependencies)))


@pytest.mark.parametrize("megabytes", [1, pytest.param(8, marks=pytest.mark.slow)])
def test_column_chunks_encode_with_no_task_that_joins_them(new_rig, megabytes):
    """Each of 24 chunks takes so many megabytes. At 8, no worker has room for them all."""
    height = 1668 * megabytes

    def columns(block_id=None):
        rows = np.arange(block_id[1] % 2, height, 2, dtype=np.int32)
        parts = np.ones(100 * len(rows)), np.tile(rows, 100), np.arange(101) * len(rows)
        return scipy.sparse.csc_matrix(parts, (height, 100))

    rig, meta = new_rig(4, memory_limit="500 MB"), scipy.sparse.csc_matrix((0, 0))
    given = da.map_blocks(columns, chunks=((height,), (100,) * 24), meta=meta)
    rig.client.register_plugin(Inputs())
    with dask.config.set({"cec.stripe-size": f"{4 * megabytes} MiB"}):
        X = cec.encode(given, client=rig.client)
    assert rig.scheduler.plugins["inputs"].largest < 2.5e6 * megabytes
    assert (X.matvec(np.ones(2400)) == 1200).all()
    assert len(rig.scheduler.workers) == 4


@pytest.mark.parametrize(
    ("stack", "order"), [(da.hstack, "ds"), (da.hstack, "sd"), (da.vstack, "dsd")]
)
def test_a_mix_of_blocks_is_found_sparse_before_any_write(S, order, stack, monkeypatch):
    begun, begin = [], Draft.begin
    monkeypatch.setattr(Draft, "begin", lambda self: begun.append(1) or begin(self))
    shape = (1009, 1) if stack is da.hstack else (1, 60)
    parts = {
        "d": da.ones(shape),
        "s": da.from_array(S.toarray(), (600, 40)).map_blocks(scipy.sparse.csr_matrix),
    }
    A = stack([np.ones(shape) if kind == "d" else S.toarray() for kind in order]).compute()
    assert_holds(cec.encode(stack([parts[kind] for kind in order])), A, "replicated")
    assert len(begun) == 1


def test_sparse_blocks_that_escape_the_look_are_made_dense(S):
    def some(block, block_id):
        return scipy.sparse.coo_matrix(block) if any(block_id) else block

    for chunks in (400, -1), (400, 40):
        given = da.from_array(S.toarray(), chunks).map_blocks(some, meta=np.empty((0, 0)))
        assert_holds(cec.encode(given), S, "coded")
    assert_holds(cec.encode(given[400:], scheme="coded"), S[400:], "coded")
    assert_is_an_operand(given, S.toarray())


def test_a_plainly_dense_array_is_not_looked_at(A):
    on_disk = da.from_zarr(zarr.create_array("a", data=A))
    with get_task_stream() as stream:
        cec.encode(da.hstack([on_disk * 2, da.random.default_rng(0).random((1009, 2))]) + 1)
    assert not any(has_prefix(task, "cec-inspect") for task in stream.data)


def test_the_look_waits_for_a_worker_only_so_long(new_rig):
    given = da.ones((4, 4)).map_blocks(lambda block: block)
    with pytest.raises(cec.NotEnoughShardsError, match="worker joined within"):
        cec.encode(given, timeout=0.1, client=new_rig().client)


COLUMNS = {
    "boolean": [float, bool],
    "extensions": [
        *("Float32", "Int64", "boolean", "category", pd.SparseDtype(float, 1)),
        *("double[pyarrow]", "int8[pyarrow]", "bool[pyarrow]"),
    ],
    "sparse": [pd.SparseDtype(float, 0), pd.SparseDtype(bool, False), float, "Int8"],
}


@pytest.mark.parametrize("is_lazy", [False, True], ids=["pandas", "dask"])
@pytest.mark.parametrize("columns", COLUMNS)
def test_frames(rng, columns, is_lazy):
    B = rng.integers(2, size=(50, len(COLUMNS[columns]))).astype(float)
    frame = pd.DataFrame(B).astype(dict(enumerate(COLUMNS[columns])))
    given = dd.from_pandas(frame, 3) if is_lazy else frame
    if columns == "sparse":
        assert_holds(cec.encode(given), B, "replicated")
        assert_is_an_operand(given, B)
    X = cec.encode(given, scheme="coded" if columns == "sparse" else None)
    assert_holds(X, B, "coded")
    assert_product(X.rmatmat(given), B.T, B)
    assert_product((X.T @ given[1]).compute(), B.T, B[:, 1])
    value, _ = X.objective(logistic, given[1])(np.ones(B.shape[1]))
    assert value == pytest.approx(logistic(B.sum(axis=1), B[:, 1])[0].sum())


def test_a_mixed_frame_is_not_copied_whole(rng):
    frame = pd.DataFrame(rng.random((20_000, 150))).assign(flag=True)
    with dask.config.set({"cec.stripe-size": "1.5 MB"}):
        within_memory(frame.size * 8 / 2, cec.encode, frame)


@pytest.mark.parametrize("wrap", [pd.DataFrame, partial(dd.from_pandas, npartitions=2)])
def test_what_a_frame_may_not_hold_is_named(wrap):
    frame = pd.DataFrame({"a": pd.arrays.SparseArray([0, 1]), "town": ["x", "y"]})
    with pytest.raises(TypeError, match=r"'town' holds dates"):
        cec.encode(wrap(frame.assign(town=pd.Timestamp(0))))
    with pytest.raises(TypeError, match="missing values"):
        cec.encode(wrap(frame.assign(town=pd.array([1, None], "int8[pyarrow]"))))


def test_a_sparse_operand_is_made_dense(S):
    assert_is_an_operand(S.tocoo(), S.toarray())
    X, lazily = cec.encode(S), da.from_array(S.toarray().T, 300).map_blocks(scipy.sparse.csr_array)
    assert_product((lazily @ X).compute(), S.toarray().T, S.toarray())


class Endless:
    def __len__(self):
        return 2

    def __getitem__(self, index):
        raise AssertionError("It was gone through.")


def test_what_is_no_array_is_refused_at_once(rig):
    X, rows = cec.encode(np.eye(2)), (row for row in np.eye(2))
    sent = rig.scheduler.n_tasks
    for given, message in [
        (Endless(), "Endless"),
        ([Endless(), Endless()], "Endless"),
        (AnnData(np.eye(2)), r"AnnData\. Pass its \.X"),
        ({0: [1, 2], 1: [3, 4]}, "dict. Pass one of"),
        (xr.Dataset({"a": ("i", [1, 2])}).chunk(), "Dataset. Pass one of"),
        (h5py.File("a.h5", "w"), "File. Pass one of"),
        (zarr.create_group({}), "Group. Pass one of"),
        (rows, "generator. Collect"),
        (dask.delayed(np.eye(2)), "Delayed"),
        (None, "NoneType"),
    ]:
        for use in cec.encode, X.matmat, X.__matmul__, partial(X.objective, logistic):
            with pytest.raises(TypeError, match=f"must be an array; got {message}"):
                use(given)
    with pytest.raises(TypeError, match="must be an array"):
        cec.encode(aslinearoperator(np.eye(2)))
    assert (len(list(rows)), rig.scheduler.n_tasks) == (2, sent)

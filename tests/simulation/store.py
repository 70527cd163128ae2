"""A store in memory, in place of `io`'s raw reads and writes. What lies above those is real."""

import numpy as np
import scipy.sparse

from dask_cec._coding import generator
from dask_cec._errors import StoreUnreachableError
from dask_cec._kernels.csr import Csr
from dask_cec._kernels.table import Table
from dask_cec._planning.replicated.blocks import Profile
from dask_cec._store.coded.layout import CodedLayout
from dask_cec._store.coded.writing import commit_code, write_stripe
from dask_cec._store.draft import Draft
from dask_cec._store.extras import Extras, RowDataLayout, StoredVector
from dask_cec._store.extras_io import write_chunk, write_extras
from dask_cec._store.location import Location
from dask_cec._store.replicated.layout import ReplicatedLayout
from dask_cec._store.replicated.stripes import commit_copies, write_copy
from simulation.loop import PROCESS
from simulation.scenario import LEVELS, stored_labels

# Nothing is ever made there.
PATH = "/simulated/store.zarr"
_RETRIES_SECONDS = 1.75


class Store:
    def __init__(self, loop, seconds):
        self._loop, self._seconds, self._keys = loop, seconds, {}
        # Until when it is out of each process's reach. None stands for all of them.
        self.lost = {}
        self.is_damaged = False

    def _failure(self):
        """Take as long as a request and its retries would."""
        if not self._loop.in_thread:
            return None
        lost_for = max(self.lost.get(PROCESS.get(), 0), self.lost.get(None, 0)) - self._loop.now
        self._loop.sleep(self._seconds + min(max(lost_for, 0), _RETRIES_SECONDS))
        if lost_for > _RETRIES_SECONDS:
            return StoreUnreachableError(f"Cannot reach {PATH}.")
        return None

    def try_read(self, location, keys):
        if failure := self._failure():
            return [failure] * len(keys)
        return [np.frombuffer(self._keys[k], np.uint8) if k in self._keys else None for k in keys]

    def read_into(self, location, key, target):
        return False

    def write(self, location, items):
        if failure := self._failure():
            raise failure
        self._keys.update((key, data.tobytes()) for key, data in items.items())

    def children(self, location, prefix):
        if failure := self._failure():
            raise failure
        folder = prefix and f"{prefix}/"
        below = (key.removeprefix(folder) for key in self._keys if key.startswith(folder))
        return sorted({key.partition("/")[0] for key in below})

    def damage(self, chance):
        """Cut one chunk of a shard short."""
        chunks = [key for key in self._keys if "/shards/" in key and not key.endswith(".json")]
        key, self.is_damaged = chance.choice(chunks), True
        self._keys[key] = self._keys[key][:-1]


def _write_row_data(draft, height):
    layout, vector = RowDataLayout(draft.generation, height, 50), StoredVector("y", "uint8", None)
    labels = stored_labels(np.arange(height))[:, None]
    checksums = tuple(
        write_chunk(draft.location, layout, 0, vector, n, labels[layout.matrix_rows(n)])
        for n in range(layout.stripes)
    )
    return write_extras(draft.location, layout, None, [vector._replace(checksums=checksums)])


def _as_table(A):
    """Return a table whose last columns are one category, and that one's size."""
    width, levels = A.shape[1], A[:, -LEVELS:]
    codes = np.where(levels.any(axis=1), width - LEVELS + levels.argmax(axis=1), width)
    return Table(A[:, :-LEVELS].copy(), codes[:, None].astype(np.uint16), width), (LEVELS,)


def encode(A, scenario):
    """Write the store as `encode`'s tasks would, and return its layout."""
    draft = Draft(Location(PATH), overwrite=False)
    draft.begin()
    count, tolerate, where = scenario.data_shards, scenario.tolerate, draft.location
    form, stripe_bytes = (draft.generation, A.shape, A.dtype), A.nbytes // scenario.stripes + 1
    extras = _write_row_data(draft, len(A)) if scenario.has_row_data else Extras()
    if scenario.scheme == "coded":
        layout = CodedLayout.new(*form, count, stripe_bytes)
        parity = generator.extend(np.empty((0, count)), max(1, tolerate))
        parts = (A[layout.matrix_rows(n)] for n in range(layout.stripes))
        stripes = [write_stripe(where, layout, parity, n, rows) for n, rows in enumerate(parts)]
        commit_code(draft, layout, parity, stripes, tolerate, extras)
        return layout
    if is_sparse := scenario.scheme == "sparse":
        A = scipy.sparse.csr_array(A)
    profile = Profile.sparse(A.indptr) if is_sparse else Profile.dense(A.shape)
    levels = ()
    if scenario.scheme == "table":
        A, levels = _as_table(A)
        profile = Profile.dense((len(A), A.numbers + len(levels)))
    layout = ReplicatedLayout.new(
        *form, profile, count, stripe_bytes, is_sparse=is_sparse, levels=levels
    )
    parts = (A[layout.matrix_rows(n)] for n in range(layout.stripes))
    stripes = [
        write_copy(where, layout.place(n), Csr.of(rows) if is_sparse else rows)
        for n, rows in enumerate(parts)
    ]
    commit_copies(draft, layout, stripes, tolerate, scenario.share, extras)
    return layout

"""The metadata and keys of a replicated store. docs/store-format.md is the specification."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dask_cec._coding.operand import working_dtype
from dask_cec._kernels.csr import index_dtype, scipy_sparse
from dask_cec._kernels.table import code_dtype
from dask_cec._planning.replicated.blocks import Profile, RowBlocks
from dask_cec._store.extras import TABLE_VERSION, Extras
from dask_cec._store.format import seal

# The ``format_version`` of a replicated store.
REPLICATED_VERSION = 2
# So that 32 bits can count a stripe's entries, whatever size is asked for.
_LARGEST_STRIPE = 1 << 30


class StripePlace(NamedTuple):
    """All that the writer of one stripe needs to know."""

    generation: str
    path: str
    rows: slice
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    index_dtype: np.dtype[Any] | None
    # As in `ReplicatedLayout`.
    levels: tuple[int, ...] = ()

    def arrays(self, entries: int) -> dict[str, tuple[tuple[int, ...], np.dtype[Any]]]:
        """Return the shape and dtype of each of the stripe's arrays, by its path."""
        height = self.rows.stop - self.rows.start
        if self.index_dtype is None:
            return {self.path: ((height, self.shape[1]), self.dtype)}
        if self.levels:
            return {
                f"{self.path}/numbers": ((height, self.shape[1] - sum(self.levels)), self.dtype),
                f"{self.path}/codes": ((height, len(self.levels)), self.index_dtype),
            }
        return {
            f"{self.path}/data": ((entries,), self.dtype),
            f"{self.path}/indices": ((entries,), self.index_dtype),
            f"{self.path}/indptr": ((height + 1,), self.index_dtype),
        }


@dataclass(frozen=True)
class ReplicatedLayout:
    """A shard is a block of rows, which is stored once, as one or more stripes."""

    generation: str
    shape: tuple[int, int]
    stored_dtype: str
    # Of a sparse matrix's indices, or of a table's codes. None for a dense matrix.
    index_dtype: str | None
    blocks: RowBlocks
    stripe_bounds: tuple[int, ...]
    # For a table: how many columns each of its categories has. They are the last columns.
    levels: tuple[int, ...] = ()
    # For small integers with gaps: the value that stands for a column's fill.
    marker: int | None = None

    @classmethod
    def new(
        cls,
        generation: str,
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        profile: Profile,
        blocks: int,
        stripe_bytes: int,
        *,
        is_sparse: bool,
        levels: tuple[int, ...] = (),
        marker: int | None = None,
    ) -> "ReplicatedLayout":
        """Return a layout of so many ``blocks``, in stripes of about ``stripe_bytes``."""
        dtype = dtype.newbyteorder("=") if dtype.kind in "biu" else working_dtype(dtype)
        indices = index_dtype(shape[1]).name if is_sparse else None
        if levels:
            indices = code_dtype(shape[1]).name
        cut = RowBlocks.cut(profile, blocks)
        uncut = cls(generation, shape, dtype.name, indices, cut, cut.bounds, levels, marker)
        sizes = uncut._block_bytes
        places = [0]
        for size, (start, stop) in zip(sizes, pairwise(profile.cut(blocks)), strict=True):
            stripe_count = -(-size // min(stripe_bytes, _LARGEST_STRIPE))
            places += profile.cut(stripe_count, start, stop)[1:]
        return replace(uncut, stripe_bounds=tuple(profile.rows[places].tolist()))

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that the matrix has in products."""
        return working_dtype(np.dtype(self.stored_dtype))

    @property
    def is_sparse(self) -> bool:
        """Whether its rows leave out their zeros, as a table's do too."""
        return self.index_dtype is not None

    @property
    def kept_as(self) -> str:
        """How the matrix is kept, in words for the status."""
        form = "table, " if self.levels else "sparse, " if self.is_sparse else ""
        gaps = "" if self.marker is None else " with gaps"
        return f"{self.stored_dtype}{gaps}, {form}replicated"

    def no_rows(self) -> Any:
        """Return an empty array of the kind that a stripe is read as."""
        empty = np.empty((0, 0), self.stored_dtype if self.marker is None else float)
        return scipy_sparse().csr_array(empty) if self.is_sparse else empty

    @property
    def data_shards(self) -> int:
        return len(self.blocks)

    @property
    def stripes(self) -> int:
        return len(self.stripe_bounds) - 1

    @cached_property
    def _block_bytes(self) -> list[int]:
        index_bytes = np.dtype(self.index_dtype).itemsize if self.index_dtype else 0
        value_bytes = np.dtype(self.stored_dtype).itemsize
        if self.levels:
            numbers = self.shape[1] - sum(self.levels)
            row_bytes = numbers * value_bytes + len(self.levels) * index_bytes
            return [(stop - start) * row_bytes for start, stop in pairwise(self.blocks.bounds)]
        entry_bytes = value_bytes + index_bytes
        sizes = zip(self.blocks.entries, pairwise(self.blocks.bounds), strict=True)
        return [
            entries * entry_bytes + (stop - start + 1) * index_bytes
            for entries, (start, stop) in sizes
        ]

    @cached_property
    def shard_bytes(self) -> int:
        """The size of the largest block."""
        return max(1, *self._block_bytes)

    @property
    def exponent_bytes(self) -> int:
        return 0

    def bytes_of(self, shards: Collection[int]) -> int:
        return sum(self._block_bytes[shard] for shard in shards)

    def matrix_rows(self, stripe: int) -> slice:
        return slice(*self.stripe_bounds[stripe : stripe + 2])

    def stripes_in(self, start: int, stop: int) -> range:
        """Return the stripes that have any of these rows of the matrix."""
        bounds = self.stripe_bounds
        return range(bisect_right(bounds, start) - 1, bisect_left(bounds, stop))

    def shard_of(self, stripe: int) -> int:
        return bisect_right(self.blocks.bounds, self.stripe_bounds[stripe], hi=self.data_shards) - 1

    def shard_path(self, shard: int) -> str:
        return f"{self.generation}/shards/{shard}"

    def place(self, stripe: int) -> StripePlace:
        return StripePlace(
            self.generation,
            f"{self.shard_path(self.shard_of(stripe))}/{stripe}",
            self.matrix_rows(stripe),
            self.shape,
            np.dtype(self.stored_dtype),
            np.dtype(self.index_dtype) if self.index_dtype else None,
            self.levels,
        )


@dataclass(frozen=True)
class ReplicatedManifest:
    """The root's record. Writing it is what completes an encode."""

    scheme: ClassVar[str] = "replicated"
    layout: ReplicatedLayout
    tolerate: int
    usual_shards: int
    # For each stripe: how many entries it has, and the checksum of each of its arrays.
    entries: tuple[int, ...]
    checksums: tuple[tuple[int, ...], ...]
    extras: Extras = Extras()  # noqa: RUF009 (it is frozen)

    def to_json(self) -> dict[str, Any]:
        layout = self.layout
        newer = self.extras.to_json()
        if layout.levels or self.extras.need_table_version:
            newer |= {
                "format_version": TABLE_VERSION,
                "levels": layout.levels,
                "marker": layout.marker,
            }
        return seal(
            {
                "format_version": REPLICATED_VERSION,
                "complete": True,
                "scheme": self.scheme,
                "generation": layout.generation,
                "shape": layout.shape,
                "dtype": layout.stored_dtype,
                "index_dtype": layout.index_dtype,
                "shard_bounds": layout.blocks.bounds,
                "stripe_bounds": layout.stripe_bounds,
                "mark_rows": layout.blocks.mark_rows,
                "mark_entries": layout.blocks.mark_entries,
                "tolerate": self.tolerate,
                "usual_shards": self.usual_shards,
                "entries": self.entries,
                "checksums": self.checksums,
                **newer,
            }
        )

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "ReplicatedManifest":
        layout = ReplicatedLayout(
            record["generation"],
            tuple(record["shape"]),
            record["dtype"],
            record["index_dtype"],
            RowBlocks(
                tuple(record["shard_bounds"]),
                tuple(record["mark_rows"]),
                tuple(record["mark_entries"]),
            ),
            tuple(record["stripe_bounds"]),
            tuple(record.get("levels", ())),
            record.get("marker"),
        )
        entries = tuple(record["entries"])
        checksums = tuple(map(tuple, record["checksums"]))
        extras = Extras.from_json(record)
        return cls(layout, record["tolerate"], record["usual_shards"], entries, checksums, extras)

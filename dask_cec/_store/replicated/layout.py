"""The metadata and keys of a replicated store. docs/store-format.md is the specification."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dask_cec._coding.operand import working_dtype
from dask_cec._kernels.csr import index_dtype, scipy_sparse
from dask_cec._planning.replicated.blocks import Profile, RowBlocks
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

    def arrays(self, entries: int) -> dict[str, tuple[tuple[int, ...], np.dtype[Any]]]:
        """Return the shape and dtype of each of the stripe's arrays, by its path."""
        height = self.rows.stop - self.rows.start
        if self.index_dtype is None:
            return {self.path: ((height, self.shape[1]), self.dtype)}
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
    # None for a dense matrix.
    index_dtype: str | None
    blocks: RowBlocks
    stripe_bounds: tuple[int, ...]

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
    ) -> "ReplicatedLayout":
        """Return a layout of so many ``blocks``, in stripes of about ``stripe_bytes``."""
        dtype = dtype.newbyteorder("=") if dtype.kind in "biu" else working_dtype(dtype)
        indices = index_dtype(shape[1]).name if is_sparse else None
        cut = RowBlocks.cut(profile, blocks)
        sizes = cls(generation, shape, dtype.name, indices, cut, cut.bounds)._block_bytes
        places = [0]
        for size, (start, stop) in zip(sizes, pairwise(profile.cut(blocks)), strict=True):
            stripe_count = -(-size // min(stripe_bytes, _LARGEST_STRIPE))
            places += profile.cut(stripe_count, start, stop)[1:]
        stripes = tuple(profile.rows[places].tolist())
        return cls(generation, shape, dtype.name, indices, cut, stripes)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that the matrix has in products."""
        return working_dtype(np.dtype(self.stored_dtype))

    @property
    def is_sparse(self) -> bool:
        return self.index_dtype is not None

    @property
    def kept_as(self) -> str:
        """How the matrix is kept, in words for the status."""
        scheme = "sparse, replicated" if self.is_sparse else "replicated"
        return f"{self.stored_dtype}, {scheme}"

    def no_rows(self) -> Any:
        """Return an empty array of the kind that a stripe is read as."""
        empty = np.empty((0, 0), self.stored_dtype)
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
        entry_bytes = np.dtype(self.stored_dtype).itemsize + index_bytes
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

    def to_json(self) -> dict[str, Any]:
        layout = self.layout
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
        )
        entries = tuple(record["entries"])
        checksums = tuple(map(tuple, record["checksums"]))
        return cls(layout, record["tolerate"], record["usual_shards"], entries, checksums)

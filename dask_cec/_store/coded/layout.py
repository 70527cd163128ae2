"""The metadata and keys of a coded store. docs/store-format.md is the specification."""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from dask_cec._store.extras import TABLE_VERSION, Extras
from dask_cec._store.format import is_sealed, parse, seal, zarr_array
from dask_cec._types import Array

# The ``format_version`` of a coded store.
CODED_VERSION = 1
# Each row is scaled by a power of two, whose exponent is stored in this type.
EXPONENT_DTYPE = np.dtype("<i2")


@dataclass(frozen=True)
class CodedLayout:
    """The geometry of one encoding, and the folder, or *generation*, that holds it."""

    generation: str
    shape: tuple[int, int]
    dtype_name: str
    data_shards: int
    chunk_rows: int
    is_sparse: ClassVar[bool] = False

    @classmethod
    def new(
        cls,
        generation: str,
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        data_shards: int,
        stripe_bytes: int,
    ) -> "CodedLayout":
        """Return the layout whose stripes take at most ``stripe_bytes``, or one row a shard."""
        shard_height = max(1, -(-shape[0] // data_shards))
        max_chunk_rows = max(1, stripe_bytes // (data_shards * max(1, shape[1]) * dtype.itemsize))
        # Stripes of even height leave the least padding in the last.
        stripes = -(-shard_height // max_chunk_rows)
        return cls(generation, shape, dtype.name, data_shards, -(-shard_height // stripes))

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.dtype_name)

    @property
    def kept_as(self) -> str:
        """How the matrix is kept, in words for the status."""
        return self.dtype_name

    def no_rows(self) -> Any:
        """Return an empty array of the kind that a stripe is read as."""
        return np.empty((0, 0), self.dtype)

    @property
    def shard_shape(self) -> tuple[int, int]:
        """(R, r), padded to at least one element, since Zarr has no empty chunks."""
        return max(1, -(-self.shape[0] // self.data_shards)), max(1, self.shape[1])

    @property
    def chunk_shape(self) -> tuple[int, int]:
        return self.chunk_rows, self.shard_shape[1]

    @property
    def stripes(self) -> int:
        return -(-self.shard_shape[0] // self.chunk_rows)

    @property
    def shard_bytes(self) -> int:
        return self.shard_shape[0] * self.shard_shape[1] * self.dtype.itemsize

    @property
    def exponent_bytes(self) -> int:
        return self.data_shards * self.shard_shape[0] * EXPONENT_DTYPE.itemsize

    def bytes_of(self, shards: Collection[int]) -> int:
        return len(shards) * self.shard_bytes

    def shard_rows(self, stripe: int) -> slice:
        """Return the rows of each shard that a stripe has."""
        start = stripe * self.chunk_rows
        return slice(start, min(start + self.chunk_rows, self.shard_shape[0]))

    def matrix_rows(self, stripe: int) -> slice:
        """Return the rows of the matrix that a stripe has."""
        height = self.chunk_rows * self.data_shards
        return slice(stripe * height, min((stripe + 1) * height, self.shape[0]))

    def shard_array(self) -> dict[str, Any]:
        """Return the Zarr metadata of a shard."""
        return zarr_array(self.shard_shape, self.chunk_shape, self.dtype)

    def exponents_array(self) -> dict[str, Any]:
        """Return the Zarr metadata of the rows' exponents."""
        count = self.data_shards
        return zarr_array((count, self.shard_shape[0]), (count, self.chunk_rows), EXPONENT_DTYPE)

    @property
    def exponents_path(self) -> str:
        return f"{self.generation}/exponents"

    def shard_path(self, shard: int) -> str:
        return f"{self.generation}/shards/{shard}"

    def exponents_key(self, stripe: int) -> str:
        return f"{self.exponents_path}/c.0.{stripe}"

    def chunk_key(self, shard: int, stripe: int) -> str:
        return f"{self.shard_path(shard)}/c.{stripe}.0"


@dataclass(frozen=True)
class CodedManifest:
    """The root's record. Writing it is what completes an encode."""

    scheme: ClassVar[str] = "coded"
    layout: CodedLayout
    shards: int
    tolerate: int
    exponent_checksums: tuple[int, ...]
    # None in a store from before this was recorded.
    has_unequal_columns: bool | None = None
    extras: Extras = Extras()  # noqa: RUF009 (it is frozen)

    def to_json(self) -> dict[str, Any]:
        layout = asdict(self.layout)
        layout["dtype"] = layout.pop("dtype_name")
        return seal(
            {
                "format_version": TABLE_VERSION
                if self.extras.need_table_version
                else CODED_VERSION,
                "complete": True,
                **layout,
                "shards": self.shards,
                "tolerate": self.tolerate,
                "exponent_checksums": self.exponent_checksums,
                "unequal_columns": self.has_unequal_columns,
                **self.extras.to_json(),
            }
        )

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "CodedManifest":
        layout = CodedLayout(
            record["generation"],
            tuple(record["shape"]),
            record["dtype"],
            record["data_shards"],
            record["chunk_rows"],
        )
        checksums = tuple(record["exponent_checksums"])
        are_unequal = record.get("unequal_columns")
        extras = Extras.from_json(record)
        return cls(layout, record["shards"], record["tolerate"], checksums, are_unequal, extras)


@dataclass(frozen=True)
class ShardRecord:
    """A shard's row of the generator and its chunks' checksums. Written after the chunks."""

    coefficients: tuple[float, ...]
    checksums: tuple[int, ...]

    def to_json(self, layout: CodedLayout, shard: int) -> dict[str, Any]:
        return seal({"generation": layout.generation, "shard": shard, **asdict(self)})

    @classmethod
    def read(cls, document: Array, layout: CodedLayout, shard: int) -> "ShardRecord | None":
        """Return None for a ``zarr.json`` that is altered, or that belongs to another shard."""
        record = parse(document, layout.shard_array())
        if record is None or not is_sealed(record):
            return None
        if (record["generation"], record["shard"]) != (layout.generation, shard):
            return None
        return cls(tuple(record["coefficients"]), tuple(record["checksums"]))


def generator_row(parity: Array, shard: int) -> tuple[float, ...]:
    """Return the weights of the data shards in ``shard``."""
    data_shards = parity.shape[1]
    row = parity[shard - data_shards] if shard >= data_shards else np.eye(1, data_shards, shard)[0]
    return tuple(row.tolist())

"""Reading a store: every chunk checked, and damaged ones rebuilt from the rest of their stripe."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dask_cec._coding import blocks, generator
from dask_cec._coding.code import Code, lost_digits
from dask_cec._errors import CorruptShardError, StoreUnreachableError
from dask_cec._store import io
from dask_cec._store.layout import (
    EXPONENT_DTYPE,
    FORMAT_VERSION,
    GENERATION,
    METADATA,
    Manifest,
    ShardRecord,
    checksum,
    is_sealed,
    marker_key,
    parse,
)
from dask_cec._store.location import Location
from dask_cec._store.replica_layout import REPLICATED_VERSION, ReplicaManifest
from dask_cec._types import Array

_READ_AHEAD = 64

AnyManifest = Manifest | ReplicaManifest
# What is wrong with a chunk, or why that could not be found out.
Flaw = str | StoreUnreachableError


def check_version(location: Location, record: Mapping[str, Any]) -> None:
    if (version := record.get("format_version")) not in (FORMAT_VERSION, REPLICATED_VERSION):
        raise ValueError(
            f"{location} has format version {version!r}, and this dask-cec reads versions "
            f"{FORMAT_VERSION} and {REPLICATED_VERSION}. Upgrade dask-cec."
        )


def read_manifest(location: Location) -> AnyManifest:
    is_file = location.folder is not None and location.folder.is_file()
    record = None if is_file else root_record(location)
    if record is None:
        names = [] if is_file else io.children(location, "")
        if any(GENERATION.fullmatch(name) for name in names):
            where = "with overwrite=True" if has_only_generations(names) else "to another path"
            raise CorruptShardError(
                f"The {METADATA} of {location} is damaged. Encode it again, {where}."
            )
        if names or is_file:
            raise ValueError(f"{location} is not a coded store. Make one with dask_cec.encode.")
        raise FileNotFoundError(f"There is no store at {location}. Make one with dask_cec.encode.")
    check_version(location, record)
    if record.get("complete") is False:
        raise ValueError(
            f"{location} is incomplete: its encode was interrupted, or is still running. "
            "Encode again with overwrite=True."
        )
    if not is_sealed(record):
        raise CorruptShardError(
            f"The {METADATA} of {location} was altered. Encode it again, with overwrite=True."
        )
    kind = Manifest if record["format_version"] == FORMAT_VERSION else ReplicaManifest
    return kind.from_json(record)


def has_only_generations(names: Sequence[str]) -> bool:
    """Whether a folder with these entries is one of our stores, whatever its manifest says."""
    others = [name for name in names if name != METADATA]
    return bool(others) and all(map(GENERATION.fullmatch, others))


def root_record(location: Location) -> dict[str, Any] | None:
    (root,) = io.read(location, [METADATA])
    return None if root is None else parse(root)


def require_visible(location: Location, generation: str) -> None:
    """Tell a store that is out of sight from one that has lost chunks."""
    (marker,) = io.try_read(location, [marker_key(generation)])
    if isinstance(marker, np.ndarray):
        return
    if marker is not None and not isinstance(marker, io.UnlistableError):
        raise marker
    current = (root_record(location) or {}).get("generation")
    if current is None:
        raise StoreUnreachableError(
            f"Cannot see the store {location}: it was removed, or this machine does not share it. "
            "Pass a shared store, such as a network folder or an s3:// URL."
        )
    if current != generation:
        raise StoreUnreachableError(
            f"The matrix in {location} has been overwritten. Release the old one, and call "
            "open_coded for the new."
        )
    if marker is not None:
        raise marker


class CheckedReader(ABC):
    """Checked access to one generation.

    Damage gathers in ``problems``. What gave no answer, and may be intact, gathers in ``unread``.
    """

    def __init__(self, location: Location, generation: str) -> None:
        self.location, self._generation = location, generation
        self.problems: dict[str, str] = {}
        self.unread: dict[str, StoreUnreachableError] = {}

    @abstractmethod
    def code(self) -> Code: ...

    @abstractmethod
    def rows(self, stripe: int) -> Any:
        """Return one stripe of the matrix itself."""

    @abstractmethod
    def check(self) -> str:
        """Go through the whole store. Return what is left of it, in words."""

    def notices(self) -> list[str]:
        damage = [
            f"In {self.location}, {what} {problem}. Encode the matrix again to mend the store."
            for what, problem in self.problems.items()
        ]
        return damage + [
            f"In {self.location}, {what} could not be read, and was made from the rest. It may "
            f"well be intact. {error}"
            for what, error in self.unread.items()
        ]

    def _note(self, what: str, damage: str, flaw: Flaw) -> None:
        if isinstance(flaw, str):
            self.problems.setdefault(what, f"{damage} {flaw}")
        else:
            self.unread.setdefault(what, flaw)

    def _checked(
        self, keys: Sequence[str], checksums: Sequence[int], size: int
    ) -> list[Array | Flaw]:
        """Return each key's bytes, or what is wrong with them."""

        def judge(found: Array | StoreUnreachableError | None, expected: int) -> Array | Flaw:
            if found is None:
                return "is missing"
            if isinstance(found, StoreUnreachableError):
                return found
            if len(found) != size:
                return f"has {len(found)} bytes, not {size}"
            return found if checksum(found) == expected else "fails its checksum"

        results = list(map(judge, io.try_read(self.location, keys), checksums))
        for index, result in enumerate(results):
            # Once more, in case the bytes were hurt on the way and not in the store.
            if isinstance(result, str):
                results[index] = judge(
                    io.try_read(self.location, [keys[index]])[0], checksums[index]
                )
        return results

    def _beyond_repair(self, reason: str) -> OSError:
        require_visible(self.location, self._generation)
        if self.unread:
            return next(reversed(self.unread.values()))
        found = "; ".join(f"{what} {problem}" for what, problem in self.problems.items())
        return CorruptShardError(
            f"{self.location} is damaged beyond repair: {reason} ({found}). "
            "Restore it from a copy, or encode the matrix again."
        )


class Reader(CheckedReader):
    """Reads a coded store."""

    def __init__(self, location: Location, manifest: Manifest) -> None:
        super().__init__(location, manifest.layout.generation)
        self.manifest = manifest
        self.layout = manifest.layout
        self._records: dict[int, ShardRecord | None] = {}
        self._code: Code | None = None

    def record(self, shard: int) -> ShardRecord | None:
        self._read_records([shard])
        return self._records[shard]

    def _read_records(self, shards: Sequence[int]) -> None:
        shards = [shard for shard in shards if shard not in self._records]
        for first in range(0, len(shards), _READ_AHEAD):
            batch = shards[first : first + _READ_AHEAD]
            keys = [f"{self.layout.shard_path(shard)}/{METADATA}" for shard in batch]
            for shard, document in zip(batch, self._documents(keys), strict=True):
                self._records[shard] = (
                    None if document is None else ShardRecord.read(document, self.layout, shard)
                )
                # A later shard with no record was never finished, which is no damage.
                expected = document is not None or shard < self.manifest.shards
                if self._records[shard] is None and expected:
                    self.problems[f"shard {shard}"] = "is damaged: its metadata is lost or altered"

    def _documents(self, keys: Sequence[str]) -> list[Array | None]:
        found = io.try_read(self.location, keys)
        if errors := [item for item in found if isinstance(item, StoreUnreachableError)]:
            for error in errors:
                if not isinstance(error, io.UnlistableError):
                    raise error
            # If the generation can be read, the credentials are good and these keys are absent.
            require_visible(self.location, self.layout.generation)
        return [item if isinstance(item, np.ndarray) else None for item in found]

    def stored(self) -> dict[int, ShardRecord]:
        """Return every shard that has a sound record, added parity included."""
        try:
            names = io.children(self.location, f"{self.layout.generation}/shards")
            added = {int(name) for name in names if name.isdecimal()}
        except io.UnlistableError:
            added = set(itertools.takewhile(self.record, itertools.count(self.manifest.shards)))
        self._read_records(sorted(added.union(range(self.manifest.shards))))
        return {shard: record for shard, record in sorted(self._records.items()) if record}

    def code(self) -> Code:
        """Return the stored generator. A row with no sound record is drawn afresh."""
        if self._code is None:
            stored, count = self.stored(), self.layout.data_shards
            parity = np.empty((0, count))
            for shard in range(count, max(self.manifest.shards, max(stored, default=0) + 1)):
                row = stored[shard].coefficients if shard in stored else generator.draw_row(parity)
                parity = np.vstack([parity, row])
            self._code = Code(parity, self.layout.dtype)
        return self._code

    def chunks(self, wanted: Sequence[tuple[int, int]]) -> list[Array | None]:
        """Return the intact ones of the (shard, stripe) chunks ``wanted``, as stored."""
        layout = self.layout
        self._read_records(sorted({shard for shard, _ in wanted}))
        sums = {(n, s): r.checksums[s] for n, s in wanted if (r := self._records[n]) is not None}
        size = layout.chunk_shape[0] * layout.chunk_shape[1] * layout.dtype.itemsize
        results = self._checked([layout.chunk_key(*at) for at in sums], list(sums.values()), size)
        intact = {}
        for (shard, stripe), result in zip(sums, results, strict=True):
            if isinstance(result, Flaw):
                self._note(f"shard {shard}", f"is damaged: chunk {stripe}", result)
            else:
                intact[shard, stripe] = io.from_bytes(result, layout.dtype, layout.chunk_shape)
        return [intact.get(at) for at in wanted]

    def read_into(self, shard: int, stripe: int, target: Array) -> bool:
        """Try the quick way to put a whole, intact chunk into the contiguous ``target``."""
        record, key = self.record(shard), self.layout.chunk_key(shard, stripe)
        if record is None or target.shape != self.layout.chunk_shape:
            return False
        is_read = io.read_into(self.location, key, target)
        return is_read and checksum(io.to_bytes(target)) == record.checksums[stripe]

    def exponent_chunks(self, stripes: Sequence[int]) -> Iterator[Array]:
        layout = self.layout
        shape = layout.data_shards, layout.chunk_rows
        for first in range(0, len(stripes), _READ_AHEAD):
            batch = stripes[first : first + _READ_AHEAD]
            sums = [self.manifest.exponent_checksums[stripe] for stripe in batch]
            keys = [layout.exponents_key(stripe) for stripe in batch]
            results = self._checked(keys, sums, shape[0] * shape[1] * EXPONENT_DTYPE.itemsize)
            for stripe, result in zip(batch, results, strict=True):
                if isinstance(result, Flaw):
                    self._note("exponents", f"are damaged: chunk {stripe}", result)
                    yield self._recompute_exponents(stripe)
                else:
                    yield io.from_bytes(result, np.dtype(np.int16), shape)

    def exponents(self) -> Array:
        """Return every row's exponent, with shape (L, R)."""
        layout = self.layout
        out = np.empty((layout.data_shards, layout.stripes, layout.chunk_rows), np.int16)
        for stripe, chunk in enumerate(self.exponent_chunks(range(layout.stripes))):
            out[:, stripe] = chunk
        return out.reshape(layout.data_shards, -1)[:, : layout.shard_shape[0]]

    def _recompute_exponents(self, stripe: int) -> Array:
        data = self.chunks([(shard, stripe) for shard in range(self.layout.data_shards)])
        intact = [blocks.row_exponents(chunk) for chunk in data if chunk is not None]
        exponents = np.array(intact, np.int16)
        if checksum(io.to_bytes(exponents)) != self.manifest.exponent_checksums[stripe]:
            raise self._beyond_repair(f"the exponents of stripe {stripe} cannot be recomputed")
        return exponents

    def stripe(self, stripe: int, *, scaled: bool) -> Array:
        """Return a stripe's L blocks. Intact ones are exact; the others are decoded."""
        count = self.layout.data_shards
        data = np.zeros((count, *self.layout.chunk_shape), self.layout.dtype)
        missing = []
        chunks = self.chunks([(shard, stripe) for shard in range(count)])
        for shard in reversed(range(count)):
            if (chunk := chunks.pop()) is None:
                missing.append(shard)
            else:
                data[shard] = chunk
        if not missing and not scaled:
            return data

        (exponents,) = self.exponent_chunks([stripe])
        unit = blocks.scale_rows(data, exponents, out=data if scaled else np.empty_like(data))
        if missing:
            missing.reverse()
            rebuilt = self._decode(stripe, unit, missing)
            sizes = blocks.row_sizes(exponents[missing])[..., None]
            blocks.as_real(data)[missing] = rebuilt * (sizes != 0 if scaled else sizes)
        return data

    def _decode(self, stripe: int, unit: Array, missing: list[int]) -> Array:
        """Return the ``missing`` blocks, scaled and real, from as much parity as it takes."""
        code, count = self.code(), self.layout.data_shards
        have = np.arange(code.shard_count) < count
        have[missing] = False
        values = {}
        for shard in range(count, code.shard_count):
            if have.sum() >= count and code.is_steady(have):
                break
            if (chunk := self.chunks([(shard, stripe)])[0]) is not None:
                have[shard], values[shard] = True, chunk
        if have.sum() < count:
            raise self._beyond_repair(
                f"stripe {stripe} has {have.sum()} intact shards and needs {count}"
            )
        solver = code.solver(have)
        if not code.is_steady(have):
            self.problems["the repair"] = f"is imprecise. {lost_digits(solver.amplification)[:-1]}"
        # One pass: missing = inverse @ parity - (inverse @ G) @ present.
        weights = np.hstack([-solver.inverse @ code.parity[solver.parity], solver.inverse])
        return blocks.as_real(blocks.mix(weights, np.concatenate([unit, list(values.values())])))

    def verify(self) -> list[int]:
        """Check every chunk. Return the number of intact shards in each stripe."""
        shards, stripes = list(self.stored()), range(self.layout.stripes)
        step = self.layout.data_shards
        intact = [
            sum(
                chunk is not None
                for first in range(0, len(shards), step)
                for chunk in self.chunks([(n, stripe) for n in shards[first : first + step]])
            )
            for stripe in stripes
        ]
        for _ in self.exponent_chunks(stripes):
            pass
        return intact

    def check(self) -> str:
        worst, needed = min(self.verify()), self.layout.data_shards
        if not self.problems:
            return f"{worst} shards, of which any {needed} decode"
        outlook = "The matrix can still be read" if worst >= needed else "Rows are lost"
        return f"its worst stripe has {worst} intact shards and needs {needed}. {outlook}"

    def rows(self, stripe: int) -> Array:
        span, whole = self.layout.matrix_rows(stripe), self.stripe(stripe, scaled=False)
        return blocks.collect(whole)[: span.stop - span.start, : self.layout.shape[1]]

"""Reading a coded store, with damaged chunks rebuilt from the rest of their stripe."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dask_cec._coding import blocks, generator
from dask_cec._coding.code import Code, lost_digits
from dask_cec._errors import StoreUnreachableError
from dask_cec._kernels.rows import row_sizes
from dask_cec._store import io
from dask_cec._store.coded.layout import EXPONENT_DTYPE, CodedManifest, ShardRecord
from dask_cec._store.drivers import REQUESTS_AT_ONCE
from dask_cec._store.format import METADATA, checksum
from dask_cec._store.location import Location
from dask_cec._store.manifests import require_visible
from dask_cec._store.reading import Flaw, Reader
from dask_cec._types import Array


class CodedReader(Reader):
    """Reads a coded store."""

    def __init__(self, location: Location, manifest: CodedManifest) -> None:
        super().__init__(location, manifest.layout.generation)
        self.manifest = manifest
        self.layout = manifest.layout
        self._records: dict[int, ShardRecord | None] = {}
        self._code: Code | None = None

    def record(self, shard: int) -> ShardRecord | None:
        """Return a shard's record, or None if it is absent or damaged."""
        self._read_records([shard])
        return self._records[shard]

    def _read_records(self, shards: Sequence[int]) -> None:
        """Read and cache the records of these shards, and note any damage."""
        shards = [shard for shard in shards if shard not in self._records]
        for first in range(0, len(shards), REQUESTS_AT_ONCE):
            batch = shards[first : first + REQUESTS_AT_ONCE]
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
        """Return each key's bytes, or None if it is absent."""
        results = io.try_read(self.location, keys)
        errors = [item for item in results if isinstance(item, StoreUnreachableError)]
        if errors:
            for error in errors:
                if not isinstance(error, io.UnlistableError):
                    raise error
            # If the generation can be read, the credentials are good and these keys are absent.
            require_visible(self.location, self.layout.generation)
        return [item if isinstance(item, np.ndarray) else None for item in results]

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
            stored = self.stored()
            count = self.layout.data_shards
            parity = np.empty((0, count))
            for shard in range(count, max(self.manifest.shards, max(stored, default=0) + 1)):
                row = stored[shard].coefficients if shard in stored else generator.draw_row(parity)
                parity = np.vstack([parity, row])
            self._code = Code(parity, self.layout.dtype)
        return self._code

    def parity(self) -> Array:
        return self.code().parity

    def chunks(self, wanted: Sequence[tuple[int, int]]) -> list[Array | None]:
        """Return the intact ones of the (shard, stripe) chunks ``wanted``, as stored."""
        layout = self.layout
        self._read_records(sorted({shard for shard, _ in wanted}))
        checksums = {}
        for shard, stripe in wanted:
            record = self._records[shard]
            if record is not None:
                checksums[shard, stripe] = record.checksums[stripe]
        keys = [layout.chunk_key(shard, stripe) for shard, stripe in checksums]
        size = layout.chunk_shape[0] * layout.chunk_shape[1] * layout.dtype.itemsize
        results = self._checked(keys, list(checksums.values()), size)
        intact = {}
        for (shard, stripe), result in zip(checksums, results, strict=True):
            if isinstance(result, Flaw):
                self._note(f"shard {shard}", f"is damaged: chunk {stripe}", result)
            else:
                intact[shard, stripe] = io.from_bytes(result, layout.dtype, layout.chunk_shape)
        return [intact.get(chunk_id) for chunk_id in wanted]

    def read_into(self, shard: int, stripe: int, target: Array) -> bool:
        """Try the quick way to put a whole, intact chunk into the contiguous ``target``."""
        record = self.record(shard)
        key = self.layout.chunk_key(shard, stripe)
        if record is None or target.shape != self.layout.chunk_shape:
            return False
        is_read = io.read_into(self.location, key, target)
        return is_read and checksum(io.to_bytes(target)) == record.checksums[stripe]

    def exponent_chunks(self, stripes: Sequence[int]) -> Iterator[Array]:
        """Yield each stripe's exponents, recomputed from the data if damaged."""
        layout = self.layout
        shape = layout.data_shards, layout.chunk_rows
        for first in range(0, len(stripes), REQUESTS_AT_ONCE):
            batch = stripes[first : first + REQUESTS_AT_ONCE]
            checksums = [self.manifest.exponent_checksums[stripe] for stripe in batch]
            keys = [layout.exponents_key(stripe) for stripe in batch]
            results = self._checked(keys, checksums, shape[0] * shape[1] * EXPONENT_DTYPE.itemsize)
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

    def sample_has_unequal_columns(self) -> bool:
        """Judge the columns by three chunks, for a store whose manifest does not say."""
        layout = self.layout
        stripes = sorted({0, layout.stripes // 2, layout.stripes - 1})
        chunks = self.chunks([(0, stripe) for stripe in stripes])
        return any(
            blocks.are_unequal(blocks.column_peaks(chunk), len(chunk))
            for chunk in chunks
            if chunk is not None
        )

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
            chunk = chunks.pop()  # so that each is freed once it is copied
            if chunk is None:
                missing.append(shard)
            else:
                data[shard] = chunk
        if not missing and not scaled:
            return data

        (exponents,) = self.exponent_chunks([stripe])
        scaled_data = blocks.scale_rows(
            data, exponents, out=data if scaled else np.empty_like(data)
        )
        if missing:
            missing.reverse()
            rebuilt = self._decode(stripe, scaled_data, missing)
            sizes = row_sizes(exponents[missing])[..., None]
            # A row of zeros must come out exact, and its size is zero.
            factors = np.sign(sizes).astype(rebuilt.dtype) if scaled else sizes
            blocks.as_real(data)[missing] = rebuilt * factors
        return data

    def _decode(self, stripe: int, scaled_data: Array, missing: list[int]) -> Array:
        """Return the ``missing`` blocks, scaled and real, from as much parity as it takes."""
        code = self.code()
        count = self.layout.data_shards
        is_intact = np.arange(code.shard_count) < count
        is_intact[missing] = False
        values = {}
        for shard in range(count, code.shard_count):
            if is_intact.sum() >= count and code.is_steady(is_intact):
                break
            (chunk,) = self.chunks([(shard, stripe)])
            if chunk is not None:
                is_intact[shard] = True
                values[shard] = chunk
        if is_intact.sum() < count:
            raise self._beyond_repair(
                f"stripe {stripe} has {is_intact.sum()} intact shards and needs {count}"
            )
        solver = code.solver(is_intact)
        if not code.is_steady(is_intact):
            self.problems["the repair"] = f"is imprecise. {lost_digits(solver.amplification)[:-1]}"
        # One pass: missing = inverse @ parity - (inverse @ G) @ present.
        weights = np.hstack([-solver.inverse @ code.parity[solver.parity], solver.inverse])
        return blocks.as_real(
            blocks.mix(weights, np.concatenate([scaled_data, list(values.values())]))
        )

    def verify(self) -> list[int]:
        """Check every chunk. Return the number of intact shards in each stripe."""
        shards = list(self.stored())
        stripes = range(self.layout.stripes)
        step = self.layout.data_shards
        intact = [0 for _ in stripes]
        for stripe in stripes:
            for first in range(0, len(shards), step):
                batch = [(shard, stripe) for shard in shards[first : first + step]]
                intact[stripe] += sum(chunk is not None for chunk in self.chunks(batch))
        for _ in self.exponent_chunks(stripes):
            pass  # reading them notes any damage
        return intact

    def check(self) -> str:
        worst = min(self.verify())
        needed = self.layout.data_shards
        if not self.problems:
            return f"{worst} shards, of which any {needed} decode"
        outlook = "The matrix can still be read" if worst >= needed else "Rows are lost"
        return f"its worst stripe has {worst} intact shards and needs {needed}. {outlook}"

    def rows(self, stripe: int) -> Array:
        span = self.layout.matrix_rows(stripe)
        whole = self.stripe(stripe, scaled=False)
        return blocks.collect(whole)[: span.stop - span.start, : self.layout.shape[1]]

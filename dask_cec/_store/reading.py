"""Reading chunks against their checksums."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_cec._errors import CorruptShardError, StoreUnreachableError
from dask_cec._store import io
from dask_cec._store.extras import Blob, Extras
from dask_cec._store.format import checksum
from dask_cec._store.location import Location
from dask_cec._store.manifests import require_visible
from dask_cec._types import Array

# What is wrong with a chunk, or why that could not be found out.
Flaw = str | StoreUnreachableError


class Reader(ABC):
    """Checked access to one generation.

    Damage gathers in ``problems``. What gave no answer, and may be intact, gathers in ``unread``.
    """

    def __init__(self, location: Location, generation: str) -> None:
        self.location = location
        self._generation = generation
        self.problems: dict[str, str] = {}
        self.unread: dict[str, StoreUnreachableError] = {}

    def parity(self) -> Array | None:
        """Return the stored rows of the generator, if the scheme has one."""
        return None

    @abstractmethod
    def rows(self, stripe: int) -> Any:
        """Return one stripe of the matrix itself."""

    @abstractmethod
    def check(self) -> str:
        """Go through the whole store. Return what is left of it, in words."""

    def notices(self) -> list[str]:
        """Return a warning for everything that was damaged, or could not be read."""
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
        """Record the first flaw of ``what``, as damage or as a failure to read."""
        if isinstance(flaw, str):
            self.problems.setdefault(what, f"{damage} {flaw}")
        else:
            self.unread.setdefault(what, flaw)

    def _checked(
        self, keys: Sequence[str], checksums: Sequence[int], size: int
    ) -> list[Array | Flaw]:
        """Return each key's bytes, or what is wrong with them."""

        def check_chunk(data: Array | StoreUnreachableError | None, expected: int) -> Array | Flaw:
            if data is None:
                return "is missing"
            if isinstance(data, StoreUnreachableError):
                return data
            if len(data) != size:
                return f"has {len(data)} bytes, not {size}"
            return data if checksum(data) == expected else "fails its checksum"

        results = list(map(check_chunk, io.try_read(self.location, keys), checksums))
        for index, result in enumerate(results):
            # Once more, in case the bytes were hurt on the way and not in the store.
            if isinstance(result, str):
                (data,) = io.try_read(self.location, [keys[index]])
                results[index] = check_chunk(data, checksums[index])
        return results

    def unique_bytes(self, what: str, key: str, blob: Blob) -> Array:
        """Return a chunk that nothing else in the store can stand in for, or raise."""
        (data,) = self._checked([key], [blob.checksum], blob.size)
        if isinstance(data, Flaw):
            self._note(what, "is damaged: a chunk", data)
            raise self._beyond_repair(f"{what} is stored only once")
        return data

    def blob(self, name: str, blob: Blob) -> Array:
        """Return the bytes of the schema, or of the fills."""
        if not blob.size:
            return np.empty(0, np.uint8)
        return self.unique_bytes(f"the array {name!r}", f"{self._generation}/{name}/c.0", blob)

    def fills(self, extras: Extras) -> Array | None:
        if extras.fills is None:
            return None
        return self.blob("fills", extras.fills).view("<f8").astype(float)

    def _beyond_repair(self, reason: str) -> OSError:
        """Return the error for rows that cannot be had. It blames damage only if sure."""
        require_visible(self.location, self._generation)
        if self.unread:
            return next(reversed(self.unread.values()))
        damage = "; ".join(f"{what} {problem}" for what, problem in self.problems.items())
        return CorruptShardError(
            f"{self.location} is damaged beyond repair: {reason} ({damage}). "
            "Restore it from a copy, or encode the matrix again."
        )

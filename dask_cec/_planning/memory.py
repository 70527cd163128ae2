"""How large a product's parts may be, so that none can kill a worker."""

from dataclasses import dataclass

from dask_cec._errors import DoesNotFitError, in_bytes

# Of its memory limit, where Dask pauses a worker by default.
_USUAL_PAUSE = 0.8
# Of the point of pausing, what shards may fill by default.
_USUAL_SHARDS = 7 / 8
# A lazy result, the pieces that it is decoded from, and a copy for whoever uses it.
_COPIES_OF_A_RESULT = 3
# Chunks pile up a little before the tasks that use them can run.
_CHUNKS_AT_ONCE = 8
_RANGES_AT_ONCE = 16
_LARGEST_RANGE = 128 << 20


def usable_fraction(pause: float | None) -> float:
    """Return the part of a worker's limit that products may fill. ``pause`` is Dask's, if any."""
    return _USUAL_PAUSE if pause is None else pause


def shard_fraction(wanted: float, pause: float | None) -> float:
    """Return the part that shards may fill: ``wanted``, unless that would pause the worker."""
    return wanted if pause is None or wanted < pause else _USUAL_SHARDS * pause


@dataclass(frozen=True)
class Room:
    """The bytes beside the shards on the tightest worker: in all, and for each of its threads."""

    total: int = 1 << 62
    per_thread: int = 1 << 62

    @property
    def range(self) -> int:
        """How much of a tall result or operand one round may move."""
        return min(self.per_thread // _RANGES_AT_ONCE, _LARGEST_RANGE)

    @property
    def chunk(self) -> int:
        return self.per_thread // _CHUNKS_AT_ONCE

    def fits_as_one_chunk(self, size: int) -> bool:
        return _COPIES_OF_A_RESULT * size <= self.total

    def require(self, size: int, what: str, remedy: str) -> None:
        """Raise unless every worker has ``size`` bytes beside its shards."""
        if size > self.total:
            raise DoesNotFitError(
                f"{what} needs {in_bytes(size)} on a worker, and the tightest has "
                f"{in_bytes(self.total)} beside its shards. {remedy}, or give the workers more "
                "memory."
            )

    def require_short_side(self, rows: int, columns: int, itemsize: int, copies: int = 2) -> None:
        """Raise unless every worker can hold all of ``W`` in ``X @ W``, or of ``X.T @ V``."""
        what = f"A product with {columns:,} columns of length {rows:,}"
        self.require(copies * rows * columns * itemsize, what, "Multiply fewer columns at a time")

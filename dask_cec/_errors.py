"""Errors and warnings, and the messages that several packages give."""

import math
import numbers
import sys
import warnings
from types import FrameType

GAPS_IN_THE_MATRIX = (
    'Drop the rows or columns that have gaps, or impute them, as with encode(..., impute="mean"). '
    "Whatever fills a gap counts as data, so zeros would bias the result."
)
MISSING_VALUES = (
    "Drop the rows or columns that have gaps, or impute values that suit your analysis. Whatever "
    "fills a gap counts as data, so zeros would bias the result."
)

SMALL_COLUMNS_LOSE_DIGITS = (
    "Some rows are in no worker's memory and the store cannot be read, so they are recovered from "
    "parity. This matrix's columns differ widely in size, so the smaller ones lose digits. Restore "
    "the workers' access to the store, or scale the columns alike before encoding."
)


class NotEnoughShardsError(RuntimeError):
    """The live workers held fewer than ``data_shards`` shards for longer than the timeout.

    Add workers and try again: the handle stays usable.
    """


class CorruptShardError(OSError):
    """The store is damaged beyond what its parity can repair.

    Shards that are already in memory go on working. ``dask cec verify`` names the damage.
    """

    # The shards that cannot be had, where others still can.
    _shards: tuple[int, ...] = ()


class StoreUnreachableError(OSError):
    """The store could not be read or written. Its contents may be fine."""


class StoreGoneError(StoreUnreachableError):
    """The store answers, and does not have the matrix."""


class DoesNotFitError(MemoryError, ValueError):
    """Shards, row data or a product exceed a worker's memory. Nothing was allocated."""


class NewSchedulerError(RuntimeError):
    """The matrix was pinned under another scheduler than the one that answers now."""

    def __str__(self) -> str:
        return (
            "The scheduler is new since this coded matrix was opened, and does not have it. "
            "Call open_coded to pin it again."
        )


class CECWarning(UserWarning):
    """The answer is delayed, less accurate or less protected than it should be."""


def caller_level() -> int:
    """Return the ``stacklevel`` that puts a warning at the first line outside the package."""
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("dask_cec."):
        frame = frame.f_back
        level += 1
    return level


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in the package this is."""
    warnings.warn(message, CECWarning, stacklevel=caller_level())


def in_bytes(count: int) -> str:
    """Return a size for a message, both exact and in megabytes."""
    return f"{max(count, 0)} bytes ({math.ceil(max(count, 0) / 1e6):,} MB)"


def _shortage(live: int, needed: int, has_workers: bool) -> str:
    cause = "no worker can read the store" if has_workers else "no worker is left to compute"
    return f"{live} shards are live and {needed} are needed, and {cause}"


def not_enough_shards(
    live: int, needed: int, timeout: float, *, has_workers: bool = True
) -> NotEnoughShardsError:
    """Return the error for a wait for shards that has timed out."""
    restore = "restore their access to the store, " if has_workers else ""
    return NotEnoughShardsError(
        f"{_shortage(live, needed, has_workers)}; gave up after {timeout:g} s. Add workers, "
        f"{restore}or pass a longer timeout= to encode or open_coded."
    )


def calls_keep_failing(addresses: list[str], seconds: float) -> NotEnoughShardsError:
    """Return the error for workers that the scheduler can reach, and the caller cannot."""
    return NotEnoughShardsError(
        f"Calls to workers that cannot be spared have failed for {seconds:g} s, though the "
        f"scheduler hears from them: {', '.join(addresses) or 'several, in turn'}. "
        "Check their logs and the network, or restart them."
    )


def waiting_for_shards(live: int, needed: int, timeout: float, *, has_workers: bool) -> str:
    """Return the warning for a product that has begun to wait for shards."""
    return (
        f"{_shortage(live, needed, has_workers)}; the product waits up to {timeout:g} s for "
        "workers to load more. If none are coming, add workers."
    )


def reading_from_the_store(live: int, needed: int) -> str:
    """Return the warning for products that read lost rows from the store."""
    return (
        f"{live} shards are live and {needed} are needed, so products are slow: each reads the "
        "missing rows from the store. That ends once workers have loaded more shards. "
        "If none are coming, add workers."
    )


def released() -> RuntimeError:
    """Return the error for the use of a matrix that is no longer pinned."""
    return RuntimeError(
        "This coded matrix is not on the cluster: it was released, or the client that opened it "
        "has closed. Call open_coded to attach it again."
    )


class JobCancelledError(Exception):
    """Whoever asked for a job no longer waits for it."""


class UserLossError(Exception):
    """A user's loss raised the error that is our argument. That is no fault of the worker's."""


class CannotIsolateError(Exception):
    """A loss raised in a process of its own, which may be only for want of its worker."""


def loss_under_deaths(name: str, deaths: int) -> str:
    """Return the message for a user's loss that may be what kills workers."""
    return (
        f"{deaths} worker(s) were lost while they ran the loss {name}. If it can end or block its "
        "process, or needs much memory, correct it: try it on a few thousand rows here."
    )


def whole_number(name: str, value: object, *, minimum: int) -> int:
    """Check a count that a user gave."""
    message = f"{name} must be a whole number, {minimum} or more; got {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    if not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(message)
    return int(value)

"""Memory as the operating system sees it: control groups' limits, and glibc's freed buffers."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_GLIBC = _LIBC if hasattr(_LIBC, "gnu_get_libc_version") else None
# From glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_DEFAULT_MMAP_THRESHOLD = 128 << 10
# Dask's default.
_NANNY_TRIM_THRESHOLD = 65536
# From this size NumPy asks for huge pages, which make fresh memory cheap.
_LARGE_BUFFER = 4 << 20


class SharedMemory(NamedTuple):
    """The bytes of a machine, or of a control group, which several workers may share."""

    total: int
    available: int


class _CgroupFiles(NamedTuple):
    mount: str
    limit: str
    usage: str
    # The line of memory.stat for the part of the usage that the kernel would drop at need.
    cache: str


_V1 = _CgroupFiles(
    "sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
)
_V2 = _CgroupFiles("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file")


def shared_memories(root: Path = Path("/")) -> list[SharedMemory]:
    """Return the machine's memory, and that of each control group that limits this process."""
    machine = psutil.virtual_memory()
    found = [SharedMemory(machine.total, machine.available)]
    for folder, files in _cgroups(root):
        with suppress(OSError, ValueError, KeyError):  # "max" stands for no limit
            limit = int((folder / files.limit).read_text())
            if limit < machine.total:
                usage = int((folder / files.usage).read_text())
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                found.append(SharedMemory(limit, limit - usage + int(stat[files.cache])))
    return found


def _cgroups(root: Path) -> Iterator[tuple[Path, _CgroupFiles]]:
    """Yield this process's groups and their ancestors. A container's may be mounted as the top."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            files = _V1 if controllers else _V2
            group = PurePosixPath(path.lstrip("/"))
            for each in group, *group.parents:
                yield root / files.mount / each, files


def unmap_large_buffers() -> None:
    """Have glibc return large buffers as they are freed, unless it has been tuned, as by a nanny.

    By default it keeps up to 64 MiB for each thread, which not even `trim_heap` returns.
    """
    if not _tuning():
        _set_thresholds(_LARGE_BUFFER, 2 * _LARGE_BUFFER)  # glibc's own ratio


def _tuning() -> dict[str, str]:
    """Return what the environment has told glibc's allocator."""
    names = "MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"
    tuning = {name: os.environ[name] for name in names if name in os.environ}
    tunables = os.environ.get("GLIBC_TUNABLES", "")
    return tuning | ({"GLIBC_TUNABLES": tunables} if "glibc.malloc" in tunables else {})


def _set_thresholds(mapped: int, trimmed: int) -> None:
    if _GLIBC is not None:
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, mapped)
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, trimmed)


class _KeptBuffers:
    """While any thread is inside, glibc keeps some megabytes of freed buffers even under a nanny.

    A nanny has it return them at once. Each slab's temporaries would then be faulted in anew, which
    can take longer than the arithmetic on them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @cached_property
    def _is_under_a_nanny(self) -> bool:
        return _tuning() == {"MALLOC_TRIM_THRESHOLD_": str(_NANNY_TRIM_THRESHOLD)}

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1 and self._is_under_a_nanny:
                _set_thresholds(_LARGE_BUFFER, 2 * _LARGE_BUFFER)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0 and self._is_under_a_nanny:
                _set_thresholds(_DEFAULT_MMAP_THRESHOLD, _NANNY_TRIM_THRESHOLD)


kept_buffers = _KeptBuffers()


def trim_heap() -> None:
    """Return to the system the smaller freed buffers, which lie among those in use."""
    if _GLIBC is not None:
        _GLIBC.malloc_trim(0)

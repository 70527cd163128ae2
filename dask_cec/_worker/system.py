"""Memory as the operating system sees it: control groups' limits, and glibc's freed buffers."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_GLIBC = _LIBC if hasattr(_LIBC, "gnu_get_libc_version") else None
# From glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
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
    variables = {"MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"} & os.environ.keys()
    is_tuned = bool(variables) or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "")
    if _GLIBC is not None and not is_tuned:
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, _LARGE_BUFFER)
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGE_BUFFER)  # glibc's own ratio


def trim_heap() -> None:
    """Return to the system the smaller freed buffers, which lie among those in use."""
    if _GLIBC is not None:
        _GLIBC.malloc_trim(0)

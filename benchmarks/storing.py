"""The time and memory that encoding and loading take."""

import re
import shutil
from pathlib import Path
from statistics import median

import dask.array as da
import numpy as np
import zarr

import dask_cec as cec
from benchmarks.common import (
    MEMORY,
    WORKERS,
    check,
    matrix,
    persisted,
    scattered,
    timed,
    until_compiled,
    vector,
)
from tests.rig import HostRig, Rig, until


def _touch(size):
    """Start every contender from memory that was just freed.

    A virtual machine may give idle pages back to its host, and they then cost ten times as much
    to fault in. That would charge each contender for how long its predecessor ran.
    """
    np.empty(size, np.uint8)[::4096] = 1


def encoding(scale):
    """Both start from the same persisted dask.array, on hosts that share a disk."""
    size, widths = scale.rows * scale.columns // 2, (scale.columns, 20)[scale.is_toy :]
    return {columns: _encoding(matrix(size // columns, columns), scale) for columns in widths}


def _encoding(A, scale):
    w, path = vector(A.shape[1]), scale.folder / "a.zarr"
    with HostRig(WORKERS, memory_limit=MEMORY) as rig:
        source = scattered(rig, A, -(-len(A) // (2 * WORKERS)))
        tasks, made = len(rig.scheduler.tasks), []

        def plain(**options):
            source.to_zarr(path, **options)
            made.append(persisted(da.from_zarr(path)))

        contenders = {
            "encode": lambda: made.append(cec.encode(source, path)),
            "to_zarr and persist, uncompressed": lambda: plain(compressors=None),
        }
        times, moved = {name: [] for name in contenders}, {}
        for _ in range(1 if scale.is_toy else 3):
            for name, contender in contenders.items():
                _touch(3 * A.nbytes)
                before = sum(rig.network.traffic().values())
                times[name].append(timed(contender))
                # Each byte crosses two links.
                moved[name] = (sum(rig.network.traffic().values()) - before) // 2
                check((made[0] @ w).compute(), A @ w)
                if isinstance(made[0], cec.CodedMatrix):
                    until_compiled(rig)
                    made[0].release()
                made.clear()
                until(lambda: len(rig.scheduler.tasks) <= tasks)
                shutil.rmtree(path)
    return {name: {"seconds": median(times[name]), "bytes": moved[name]} for name in times}


def _kilobytes(pid, field):
    return int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def peak_memory(scale):
    """The highest rise of any worker's resident memory, less its shard, in bytes."""
    rows = scale.rows // 2
    A = matrix(rows, scale.columns)
    w, v, path = vector(scale.columns), vector(rows), scale.folder / f"{rows}.zarr"
    source = zarr.create_array(
        scale.folder / f"source-{rows}.zarr", data=A, chunks=(500, A.shape[1]), compressors=None
    )
    with Rig(WORKERS, memory_limit=MEMORY) as rig:
        pids = [process.pid for process in rig.processes.values()]
        # Once before, so that imports, Numba and thread stacks are not counted.
        with cec.encode(A[: len(A) // 4]) as X:
            (X @ w).compute()
            until_compiled(rig)
        idle = {pid: _kilobytes(pid, "VmRSS") for pid in pids}
        shard = A.nbytes / (WORKERS - 1)

        def peak(resident, idle=idle):
            """Return the peak since the last call, and start a new one."""
            rise = max(_kilobytes(pid, "VmHWM") - before for pid, before in idle.items())
            for pid in idle:
                Path(f"/proc/{pid}/clear_refs").write_text("5")
            return 1024 * rise - resident

        peak(0)
        found = {"shard": shard}
        cec.encode(source, path).release()
        found["encode"] = peak(shard)
        with cec.open_coded(path) as X:
            found["load"] = peak(shard)
            check((X @ w).compute(), A @ w)
            check((v @ X).compute(), v @ A)
            check(X.matvec(w), A @ w)
            found["product"] = peak(shard)
    return found

"""Workers' real limits, and memory that must come back."""

import ctypes
import gc
import os
import platform
from functools import partial
from types import SimpleNamespace

import dask
import numpy as np
import psutil
import pytest

import dask_cec as cec
from dask_cec._worker import memory, system
from dask_cec._worker.matrix import WorkerMatrix
from rig import until
from support import coordinator, plant, resident_bytes, until_holders

MB = 10**6


def as_without_a_nanny():
    """Set the thresholds that an untuned glibc reaches once it has freed a large buffer."""
    del os.environ["MALLOC_TRIM_THRESHOLD_"]
    libc = ctypes.CDLL(None)
    libc.mallopt(system._M_MMAP_THRESHOLD, 32 << 20)
    libc.mallopt(system._M_TRIM_THRESHOLD, 64 << 20)


def beside_shards(dask_worker):
    return psutil.Process().memory_full_info().uss - resident_bytes(dask_worker)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="It is glibc that keeps buffers.")
def test_a_newcomer_with_no_nanny_returns_the_buffers_that_made_its_parity(rig, patient):
    X = cec.encode(np.ones((40_000, 100)))
    (plain,) = rig.add(before=as_without_a_nanny)
    (tuned,) = rig.add()
    until_holders(X, rig.processes)
    assert rig.run(plain, beside_shards) < rig.run(tuned, beside_shards) + 12 * MB


def test_shards_and_products_stay_below_a_lower_point_of_pausing(rig, A):
    def start(pause):
        lower = partial(dask.config.set, {"distributed.worker.memory.pause": pause})
        return rig.add(before=lower, memory_limit=10_000 * MB)[0]

    def free(dask_worker):
        return dask_worker.plugins["dask-cec"]._memory.free()

    rig.kill(*rig.processes)
    name = start(0.2)
    with pytest.raises(MemoryError, match="do not fit"):
        cec.encode(np.broadcast_to(1.0, (2_000_000, 125)), tolerate=0)
    X = cec.encode(A, tolerate=0)
    assert 1000 * MB < X._matrix.link().fresh().room.total < 2000 * MB
    assert 1000 * MB < rig.run(name, free) < 2000 * MB


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        ("0::/job/step", "job", system._V2),
        ("4:memory:/job/step", "job", system._V1),
        ("4:cpu,memory:/docker/mounted-as-the-top", "", system._V1),
    ],
)
def test_a_worker_with_no_limit_minds_its_control_group(tmp_path, monkeypatch, line, folder, files):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"9:name=systemd:/\n{line}\n")
    group = tmp_path / files.mount / folder
    (group / "step").mkdir(parents=True)
    (group / "step" / files.limit).write_text("max\n")
    (group / files.limit).write_text(f"{1000 * MB}\n")
    (group / files.usage).write_text(f"{950 * MB}\n")
    (group / "memory.stat").write_text(f"anon 1\n{files.cache} {150 * MB}\n")
    monkeypatch.setattr(memory, "shared_memories", partial(system.shared_memories, tmp_path))
    machine = SimpleNamespace(total=8000 * MB, available=7000 * MB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: machine)
    manager = SimpleNamespace(
        memory_limit=None, memory_spill_fraction=0.7, memory_pause_fraction=0.8
    )
    monitor = SimpleNamespace(get_process_memory=lambda: 100 * MB)
    own = memory.WorkerMemory(SimpleNamespace(memory_manager=manager, monitor=monitor), bool)
    assert own.limit == 1000 * MB
    assert own.can_lend(90 * MB)
    assert not own.can_lend(110 * MB)


def failing_loss(z, y):
    raise MemoryError("The loss has no room.")


def run_out_of_memory():
    def fail(*arguments):
        raise MemoryError("The worker has no room.")

    plant(WorkerMatrix, "compute", fail)


@pytest.mark.parametrize("refuser", ["scheduler", "loss", "worker"])
def test_row_data_is_freed_as_soon_as_an_error_is_dropped(rig, A, w, refuser):
    X = cec.encode(A)
    (matrix,) = coordinator(rig).matrices.values()
    if refuser == "worker":
        rig.run("w0", run_out_of_memory)

    def fit():
        objective = X.objective(failing_loss if refuser == "loss" else "squared", A[:, 0])
        assert matrix._row_data
        if refuser == "scheduler":
            keep = matrix.keep_row_data
            matrix.keep_row_data = lambda handle, name, size: keep(handle, name, 1 << 60)
            X.objective("squared", A[:, 1])
        objective(w)

    gc.disable()
    try:
        with pytest.raises(MemoryError):
            fit()
        until(lambda: not matrix._row_data, 10)
    finally:
        gc.enable()

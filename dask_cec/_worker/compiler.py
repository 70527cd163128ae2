"""Getting compiled loops ready beside a worker's jobs, which use BLAS and SciPy meanwhile.

Compiling is seconds of Python, which would fight every job and ping for the GIL. So a child process
does it, once for each machine, and the worker only loads the result.
"""

import atexit
import hashlib
import json
import logging
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

import locket  # type: ignore[import-untyped]

from dask_cec._kernels import compiled
from dask_cec._kernels.compiled import Loops
from dask_cec._kernels.rows import RowType
from dask_cec._worker.isolation import import_path
from dask_cec._worker.memory import WorkerMemory

logger = logging.getLogger("dask_cec")

# Numba takes about 170 MB in the worker, and its child peaks at 266 MB.
_MEMORY_NEEDED = 512 << 20
# How long the child process may take to compile.
_CHILD_SECONDS = 600
_CHILD = """
import json, sys
sys.path[:], row_type, folder = json.loads(sys.argv[1])
from dask_cec._kernels.compiled import build
from dask_cec._kernels.rows import RowType
build(RowType(*row_type), folder)
"""


class Compiler:
    """``grew`` is called once the process has taken on Numba's memory."""

    def __init__(self, memory: WorkerMemory, grew: Callable[[], object]) -> None:
        self._memory = memory
        self._grew = grew
        # None while they are on their way, and for good if Numba has failed.
        self._loops: dict[RowType, Loops | None] = {}
        self._one_at_a_time = threading.Lock()

    def loops(self, row_type: RowType | None) -> Loops | None:
        return self._loops.get(row_type) if row_type else None

    def prepare(self, row_type: RowType) -> None:
        """Does not wait."""
        if row_type in self._loops:
            return
        if self._memory.free() <= _MEMORY_NEEDED:
            logger.info("dask-cec uses BLAS and SciPy here, since Numba needs 512 MiB free.")
        else:
            self._loops[row_type] = None
            threading.Thread(
                target=self._build, args=[row_type], name="cec-compile", daemon=True
            ).start()

    def _build(self, row_type: RowType) -> None:
        try:
            with self._one_at_a_time:
                is_first = "numba" not in sys.modules
                self._loops[row_type] = compiled.build(row_type, _compiled_elsewhere(row_type))
            if is_first:
                self._grew()
        except Exception as error:
            logger.warning("dask-cec goes on with BLAS and SciPy, since Numba failed: %s", error)


def _compiled_elsewhere(row_type: RowType) -> str:
    """Return a folder in which Numba will find the loops."""
    source = Path(compiled.__file__).with_name("loops.py")
    facts = source, source.stat().st_mtime_ns, version("numba"), sys.version, platform.node()
    folder = _cache() / hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
    done = folder / "-".join(map(str, row_type))
    folder.mkdir(exist_ok=True)
    with locket.lock_file(str(folder / "lock")):
        if not done.exists():
            order = json.dumps([import_path(), row_type, str(folder)])
            command = [sys.executable, "-c", _CHILD, order]
            child = subprocess.run(command, capture_output=True, text=True, timeout=_CHILD_SECONDS)
            if child.returncode:
                last = child.stderr.strip().rpartition("\n")[2]
                raise RuntimeError(last or f"exit status {child.returncode}")
            done.touch()
    return str(folder)


@cache
def _cache() -> Path:
    """A pod's home may be read-only. A folder that others can write to would not be safe."""
    with suppress(OSError, RuntimeError):
        base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
        folder = Path(base or Path.home() / ".cache", "dask-cec")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder
    atexit.register(shutil.rmtree, own := tempfile.mkdtemp(prefix="dask-cec-loops-"), True)
    return Path(own)

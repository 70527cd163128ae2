"""A worker's compiled loops. Until it has them, its jobs use BLAS and SciPy.

Compiling is seconds of Python, which would fight every job and ping for the GIL. So a child process
does it, once for each machine, and the worker only links the result.
"""

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dask_cec._kernels import native
from dask_cec._kernels.compiled import Loops
from dask_cec._kernels.loops.signatures import library
from dask_cec._kernels.rows import RowType
from dask_cec._worker import loop_cache
from dask_cec._worker.memory import WorkerMemory

logger = logging.getLogger("dask_cec")

# The child peaks at about 270 MB, which a container counts with the worker's own.
_MEMORY_TO_COMPILE = 512 << 20
# LLVM's linker takes about 50 MB in the worker.
_MEMORY_TO_LINK = 128 << 20


class Compiler:
    """``grew`` is called once the process has taken on LLVM's memory."""

    def __init__(self, memory: WorkerMemory, grew: Callable[[], object]) -> None:
        self._memory = memory
        self._grew = grew
        # None while they are on their way, and for good if they have failed.
        self._loops: dict[RowType, Loops | None] = {}
        # LLVM is not safe in several threads at once.
        self._linking = threading.Lock()

    def loops(self, row_type: RowType | None) -> Loops | None:
        return self._loops.get(row_type) if row_type else None

    def prepare(self, row_type: RowType) -> None:
        """Link the best loops that are on disk. If better can be had, start compiling those."""
        if row_type in self._loops:
            return
        if self._memory.free() <= _MEMORY_TO_LINK:
            logger.info("dask-cec uses BLAS and SciPy here, since memory is short.")
            return
        self._loops[row_type] = None
        with _or_without_loops():
            is_first = "llvmlite.binding" not in sys.modules
            has_best = self._link(row_type, row_type)
            if not has_best and row_type.width:
                self._link(row_type, row_type._replace(width=0))
            if is_first:
                self._grew()
            if not has_best:
                self._start_compiling(row_type)

    def _link(self, row_type: RowType, built_for: RowType) -> bool:
        """Use the loops ``built_for`` a type on rows of ``row_type``, if they are on disk."""
        with self._linking:
            codes = {part: loop_cache.find(part) for part in (built_for, None)}
            functions: native.Functions = {}
            for part, code in codes.items():
                if code is None:
                    return False
                functions |= native.load(code, library(part))
            self._loops[row_type] = Loops(built_for, functions)
        return True

    def _start_compiling(self, row_type: RowType) -> None:
        if self._memory.free() > _MEMORY_TO_COMPILE:
            threading.Thread(
                target=self._compile, args=[row_type], name="cec-compile", daemon=True
            ).start()
        elif self._loops[row_type] is None:
            del self._loops[row_type]  # the next load may find more room, or the files
            logger.info("dask-cec uses BLAS and SciPy here, since compiling needs 512 MiB free.")

    def _compile(self, row_type: RowType) -> None:
        with _or_without_loops():
            for part in row_type, None:
                if loop_cache.find(part) is None:
                    loop_cache.compile_loops(part, native.usable_processors()[0])
            self._link(row_type, row_type)


@contextmanager
def _or_without_loops() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        logger.warning("dask-cec goes on with BLAS and SciPy, since Numba failed: %s", error)

"""Object files of compiled loops on disk, and the child process that makes them.

A file depends only on the loops' source, the platform and the processor. So it may be made on
another machine, as in an image, and be read from a folder that cannot be written.
"""

import atexit
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

import locket  # type: ignore[import-untyped]

from dask_cec._kernels import loops, native
from dask_cec._kernels.native import Processor
from dask_cec._kernels.rows import RowType
from dask_cec._worker.isolation import import_path

# How long the child process may take to compile.
_CHILD_SECONDS = 600
_CHILD = """
import json, sys
sys.path[:], row_type, processor = json.loads(sys.argv[1])
from dask_cec._kernels.loops import build, signatures
library = signatures.library(row_type and signatures.RowType(*row_type))
with open(sys.argv[2], "wb") as file:
    file.write(build.object_code(library, *processor))
"""


def find(row_type: RowType | None) -> bytes | None:
    """Return the best object code that this machine can run, if there is any: see `library`."""
    folders = shared_folder(), writable_folder()
    for processor in native.usable_processors():
        for folder in folders:
            if code := _read(folder / _name(row_type, processor)):
                return code
    return None


def compile_loops(row_type: RowType | None, processor: Processor) -> bytes:
    """Return the object code, which takes seconds unless some process has made it already."""
    path = writable_folder() / _name(row_type, processor)
    # One at a time on a machine, since each child takes a core and some memory.
    with locket.lock_file(str(path.with_name("lock"))):
        if code := _read(path):
            return code
        draft = path.with_name(f"draft-{uuid.uuid4().hex}")
        try:
            _run_child(row_type, processor, draft)
            code = draft.read_bytes()
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    return code


def _run_child(row_type: RowType | None, processor: Processor, out: Path) -> None:
    order = json.dumps([import_path(), row_type, processor])
    environment = os.environ | {
        "NUMBA_CPU_NAME": processor.name,
        "NUMBA_CPU_FEATURES": processor.features,
        # Coverage and debugging set these, and the code would then need Numba.
        "NUMBA_DISABLE_JIT": "0",
        "NUMBA_BOUNDSCHECK": "0",
    }
    command = [sys.executable, "-c", _CHILD, order, str(out)]
    child = subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=_CHILD_SECONDS
    )
    if child.returncode:
        last_line = child.stderr.strip().rpartition("\n")[2]
        raise RuntimeError(last_line or f"exit status {child.returncode}")


def _read(path: Path) -> bytes | None:
    """Return a file's code. None if it is absent, or fails the checksum that it begins with."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    size = hashlib.sha256().digest_size
    code = content[size:]
    return code if hashlib.sha256(code).digest() == content[:size] else None


def _name(row_type: RowType | None, processor: Processor) -> str:
    parts = ["losses"] if row_type is None else [str(part) for part in row_type if part]
    return f"{'-'.join(parts)}.{processor.label}.{_source_digest()}"


@cache
def _source_digest() -> str:
    digest = hashlib.sha256(native.platform().encode())
    for path in sorted(Path(loops.__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def shared_folder() -> Path:
    """Return the folder that outlasts this process. It may not exist."""
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(base or os.path.expanduser("~/.cache"), "dask-cec")


def writable_folder() -> Path:
    """Return the shared folder if it can be written, and otherwise one of this process's own."""
    folder = shared_folder()
    with suppress(OSError):
        if folder.is_absolute():
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return _own_folder()


@cache
def _own_folder() -> Path:
    """A pod's home may be read-only. A folder that others can write to would not be safe."""
    folder = tempfile.mkdtemp(prefix="dask-cec-loops-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)

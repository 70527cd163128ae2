"""Calling a user's loss in a process of its own, which it may crash or fill at no other cost."""

import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import cloudpickle
import psutil

from dask_cec._errors import CannotIsolateError, JobCancelledError, in_bytes
from dask_cec._planning.user_losses import name_of

# How many processes one call may use up.
_LIVES = 3
# What a process may take even on a full worker, since Python and NumPy need some of it.
_LEAST_MEMORY = 256 << 20
# How often a running process is checked.
_WATCH_SECONDS = 0.01
# It imports nothing of ours, which would take longer than most steps.
_SERVE = """
import os, pickle, sys
asks, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:], pickled = pickle.load(asks)
function = None
while asks.peek(1):
    z, *rows = pickle.load(asks)
    try:
        function = function or pickle.loads(pickled)
        for array in rows:
            array.flags.writeable = False
        answer = pickle.dumps([function(z, *rows)])
    except BaseException:
        answer = pickle.dumps([])
    pickle.dump(answer, answers)
    answers.flush()
"""


def import_path() -> list[str]:
    """Return ``sys.path`` for a child process, without the non-strings, which imports ignore."""
    return [str(entry) for entry in sys.path if isinstance(entry, str)]


class Isolated:
    """Stands in for ``function``, in one thread. The process may take ``memory`` bytes."""

    def __init__(
        self, function: Callable[..., Any], memory: int, raise_if_cancelled: Callable[[], None]
    ) -> None:
        self._pickled = cloudpickle.dumps(function)
        self._name = name_of(function)
        self._memory = max(memory, _LEAST_MEMORY)
        self._raise_if_cancelled = raise_if_cancelled
        self._process: subprocess.Popen[bytes] | None = None
        self._was_too_large = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._end()

    def __call__(self, *arguments: Any) -> Any:
        # Several times, since the process too may be killed from outside.
        for _ in range(_LIVES):
            try:
                answer = self._ask(arguments)
            except (OSError, EOFError, pickle.UnpicklingError):
                status = self._end()
                self._raise_if_cancelled()
                continue
            if not (found := pickle.loads(answer)):
                raise CannotIsolateError
            return found[0]
        did = f"took over {in_bytes(self._memory)}" if self._was_too_large else _ending(status)
        raise RuntimeError(
            f"The loss {self._name} {did}, on each of {_LIVES} tries with the same "
            f"{len(arguments[0]):,} rows. It is no longer run inside the workers' own processes. "
            "Correct it, and check how its row data broadcasts."
        )

    def _ask(self, arguments: tuple[Any, ...]) -> bytes:
        messages: list[Any] = [arguments]
        if self._process is None:
            pipe = subprocess.PIPE
            try:
                self._process = subprocess.Popen(
                    [sys.executable, "-c", _SERVE], -1, None, pipe, pipe
                )
            except OSError:
                raise CannotIsolateError from None
            threading.Thread(target=self._watch, args=[self._process], daemon=True).start()
            messages.insert(0, (import_path(), self._pickled))
        asks = self._process.stdin
        answers = self._process.stdout
        assert asks is not None
        assert answers is not None
        for message in messages:
            pickle.dump(message, asks, protocol=4)
        asks.flush()
        answer: bytes = pickle.load(answers)
        return answer

    def _watch(self, process: "subprocess.Popen[bytes]") -> None:
        with suppress(psutil.Error, JobCancelledError):
            memory = psutil.Process(process.pid).memory_info
            while memory().rss <= self._memory:
                self._raise_if_cancelled()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_WATCH_SECONDS)
                    return
            self._was_too_large = True
        process.kill()

    def _end(self) -> int:
        """Return the process's exit status."""
        process = self._process
        self._process = None
        if process is None:
            return 0
        with suppress(subprocess.TimeoutExpired, OSError):
            process.communicate(timeout=1)
        process.kill()
        return process.wait()


def _ending(status: int) -> str:
    how = f"signal {-status}" if status < 0 else f"exit status {status}"
    return f"ended the process that ran it, with {how}"

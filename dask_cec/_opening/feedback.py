"""The progress bar."""

import sys
import time

from distributed.utils import is_kernel

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.1
_WIDTH = 30


class ProgressBar:
    """One line on a terminal or in a notebook, once work has gone on for a second."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._began = time.monotonic()
        self._drawn_at: float | None = None
        self._visible = is_kernel() or (sys.stderr is not None and sys.stderr.isatty())

    def __enter__(self) -> "ProgressBar":
        return self

    def show(self, done: int, total: int) -> None:
        now = time.monotonic()
        if not self._visible or now - self._began < _QUIET_SECONDS:
            return
        if self._drawn_at is None or now - self._drawn_at >= _REDRAW_SECONDS or done == total:
            self._drawn_at = now
            bar = "#" * (_WIDTH * done // max(total, 1))
            line = f"\r{self._label} [{bar:<{_WIDTH}}] {done}/{total}  {now - self._began:.0f} s "
            print(line, end="", file=sys.stderr, flush=True)

    def __exit__(self, *error: object) -> None:
        if self._drawn_at is not None:
            print(file=sys.stderr)

"""Showing how a fit is getting on."""

import logging
import sys
from time import monotonic

from distributed.utils import is_kernel

logger = logging.getLogger("dask_cec.ml")

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.1


class Progress:
    """One line on a terminal or in a notebook, once a fit has gone on for a second, and a log."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._state = ""
        self._passes = 0
        self._began = monotonic()
        self._next_draw = self._began + _QUIET_SECONDS
        self._drawn = 0
        self._is_visible = is_kernel() or (sys.stderr is not None and sys.stderr.isatty())

    def count_pass(self) -> None:
        self._passes += 1
        if self._is_visible and monotonic() >= self._next_draw:
            self._draw()

    def note(self, state: str) -> None:
        self._state = f", {state}"
        logger.info("%s", self._line())

    def close(self) -> None:
        if self._drawn:
            self._draw()
            print(file=sys.stderr)

    def _line(self) -> str:
        return f"{self._name}: pass {self._passes}{self._state}, {monotonic() - self._began:.0f} s"

    def _draw(self) -> None:
        line = self._line().ljust(self._drawn)
        self._next_draw = monotonic() + _REDRAW_SECONDS
        self._drawn = len(line)
        print(f"\r{line}", end="", file=sys.stderr, flush=True)

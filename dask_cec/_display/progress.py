"""Showing on one line of a terminal or a notebook how long work is getting on."""

import sys
from time import monotonic

from distributed.utils import is_kernel

# Work that ends sooner than this shows nothing.
_QUIET_SECONDS = 1.0
# The least time between two draws, so that a notebook is not flooded.
_REDRAW_SECONDS = 0.1
# In characters.
_BAR_WIDTH = 30


class ProgressLine:
    """A line on standard error that is drawn over and over. Close it when the work ends."""

    def __init__(self) -> None:
        self._began = monotonic()
        self._next_draw = self._began + _QUIET_SECONDS
        self._is_visible = is_kernel() or (sys.stderr is not None and sys.stderr.isatty())
        self._text = ""
        self._drawn_length = 0

    @property
    def seconds(self) -> float:
        """How long the work has taken so far."""
        return monotonic() - self._began

    def show(self, text: str) -> None:
        """Set the text, and draw it if a draw is due."""
        self._text = text
        if self._is_visible and monotonic() >= self._next_draw:
            self._draw()

    def show_bar(self, label: str, done: int, total: int) -> None:
        """Show a bar for ``done`` out of ``total``."""
        bar = "#" * (_BAR_WIDTH * done // max(total, 1))
        self.show(f"{label} [{bar:<{_BAR_WIDTH}}] {done}/{total}  {self.seconds:.0f} s ")

    def close(self) -> None:
        """If anything was drawn, draw the latest text and end the line."""
        if self._drawn_length:
            self._draw()
            print(file=sys.stderr)

    def _draw(self) -> None:
        line = self._text.ljust(self._drawn_length)  # to cover what was there
        self._next_draw = monotonic() + _REDRAW_SECONDS
        self._drawn_length = len(line)
        print(f"\r{line}", end="", file=sys.stderr, flush=True)

"""Showing and logging how a fit is getting on."""

import logging

from dask_cec._display.progress import ProgressLine

logger = logging.getLogger("dask_cec.ml")


class Progress:
    """Counts a fit's passes over the matrix, and reports them with the solver's state.

    With no name it reports nothing, as for each of many fits that share their passes.
    """

    def __init__(self, estimator_name: str | None) -> None:
        self._estimator_name = estimator_name
        self._state = ""
        self._passes = 0
        self._line = ProgressLine()

    def count_pass(self) -> None:
        self._passes += 1
        self._show()

    def note(self, state: str) -> None:
        """Log the solver's state, and show it from now on."""
        self._state = f", {state}"
        if self._estimator_name:
            logger.info("%s", self._text())

    def close(self) -> None:
        self._show()
        self._line.close()

    def _show(self) -> None:
        if self._estimator_name:
            self._line.show(self._text())

    def _text(self) -> str:
        seconds = self._line.seconds
        return f"{self._estimator_name}: pass {self._passes}{self._state}, {seconds:.0f} s"

import warnings

import pytest
from sklearn.exceptions import ConvergenceWarning

from dask_cec.ml import _design, _progress, _wide


@pytest.fixture(autouse=True)
def _every_fit_converges():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        yield


@pytest.fixture
def few_columns(monkeypatch):
    """Set how many columns are few, so that a small matrix goes the way of a very wide one."""
    monkeypatch.setattr(_wide, "_LARGEST_DIRECT", 0)

    def set_to(count):
        monkeypatch.setattr(_design, "_FEW_COLUMNS", dict.fromkeys(_design._FEW_COLUMNS, count))

    return set_to


@pytest.fixture
def passes(monkeypatch):
    """Has an entry for each pass of any fit. ``passes.at[n]`` is called after the nth."""

    class Passes(list):
        pass

    seen, count_pass = Passes(), _progress.Progress.count_pass
    seen.at = {}

    def counted(progress):
        count_pass(progress)
        seen.append(progress)
        seen.at.pop(len(seen), lambda: None)()

    monkeypatch.setattr(_progress.Progress, "count_pass", counted)
    return seen

from contextlib import ExitStack

import dask
import pytest


@pytest.fixture
def several_stripes():
    with dask.config.set({"cec.stripe-size": "100 kB"}):
        yield


@pytest.fixture
def files(tmp_path, monkeypatch, rig):
    """Move the client, but not the workers, to a new folder; close what the test opens there."""
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        yield stack

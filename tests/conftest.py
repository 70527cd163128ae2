import numpy as np
import pytest

from rig import Rig, until


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def A(rng):
    """Its row count divides by no L that the tests use."""
    return rng.standard_normal((1009, 23))


@pytest.fixture
def w(rng):
    return rng.standard_normal(23)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "a.zarr"


@pytest.fixture
def new_rig():
    """Start clusters that a test may damage."""
    rigs = []

    def start(*arguments, **options):
        rigs.append(Rig(*arguments, **options))
        return rigs[-1]

    yield start
    for rig in reversed(rigs):
        rig.close()


@pytest.fixture(scope="module")
def _module_rig():
    with Rig(4) as rig:
        yield rig


@pytest.fixture
def rig(_module_rig):
    """Four workers that a module's tests share, with each test's matrices released after it."""
    yield _module_rig
    if coordinator := _module_rig.scheduler.extensions.get("dask-cec"):
        _module_rig.client.loop.add_callback(coordinator.client_left, _module_rig.client.id)
        until(lambda: not coordinator.matrices)

import gc
import os
import socket
from contextlib import ExitStack
from functools import partial

import dask
import numpy as np
import pytest
import scipy.sparse
from threadpoolctl import threadpool_limits

import dask_cec as cec
from rig import HostRig, Rig, SharedRig, until, why_not
from simulation.rig import SimulatedRig
from support import WAYS, is_reusable

# Workers' own monitoring would take a good part of two cores.
Rig.base_config = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}


Rig.preload = "pytest", "support"


def pytest_collection():
    gc.disable()  # imports make next to no garbage, and looking for it would take seconds


def pytest_collection_finish():
    threadpool_limits(1)  # BLAS's idle threads would spin on the cores that clusters need
    gc.freeze()  # or each collection walks every library that any test imports
    gc.enable()


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("replicas"):
        coded = pytest.param("coded", id=pytest.HIDDEN_PARAM)
        metafunc.parametrize("kept_as", [coded, *(marker.args or ["sparse"])], indirect=True)


def pytest_collection_modifyitems(items):
    """``replicas(way=["lazy"])`` gives replicas only that part of a test's grid."""

    def is_wanted(item):
        marker = item.get_closest_marker("replicas")
        if marker is None or (given := item.callspec.params)["kept_as"] == "coded":
            return True
        return all(given[name] in values for name, values in marker.kwargs.items())

    items[:] = filter(is_wanted, items)


@pytest.fixture
def kept_as(request):
    """How the matrix is kept. ``replicas`` adds runs with "sparse" or "dense" to the coded one."""
    return getattr(request, "param", "coded")


@pytest.fixture
def scheme(kept_as):
    return "coded" if kept_as == "coded" else "replicated"


@pytest.fixture
def encode(kept_as, scheme):
    """`cec.encode` with this run's scheme, and with the matrix made sparse if the run is."""

    def encode(A, *arguments, **options):
        A = scipy.sparse.csr_array(A) if kept_as == "sparse" else A
        return cec.encode(A, *arguments, scheme=scheme, **options)

    return encode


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
def patient():
    """A busy machine gets no worker taken for frozen, or gone around in its first products."""
    with dask.config.set({"cec.grace": "15s"}):
        yield


@pytest.fixture
def new_port():
    """Ports on loopback that refuse calls. A server may ask for one, but none gets it by chance."""
    with ExitStack() as stack:

        def hold():
            held = stack.enter_context(socket.socket())
            held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            held.bind(("127.0.0.1", 0))
            return held.getsockname()[1]

        yield hold


@pytest.fixture(scope="session")
def run_folder(tmp_path_factory):
    """One folder for all the processes of this run, for what is costly to compile."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@pytest.fixture(scope="session", autouse=True)
def _one_cache_of_loops(run_folder):
    """Any worker with a large shard compiles them, so all share the cache that tests fill."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NUMBA_CACHE_DIR", str(run_folder / "cache"))
        yield


@pytest.fixture
def new_sim():
    """Start a simulated cluster of another size. A test can have only one, and no real one."""
    with ExitStack() as stack:

        def start(*arguments, **options):
            return stack.enter_context(SimulatedRig(*arguments, **options).running())

        yield start


@pytest.fixture
def sim(new_sim):
    """Simulated workers w0 to w3, in this thread, for whatever needs no task graph."""
    return new_sim(4)


@pytest.fixture(params=WAYS)
def multiply(request):
    """``multiply(X, w)``, eager on the simulated cluster and lazy on the real one."""
    request.getfixturevalue({"eager": "sim", "lazy": "rig"}[request.param])
    return WAYS[request.param]


@pytest.fixture
def new_rig():
    """Start clusters that a test may damage."""
    rigs = []

    def start(*arguments, kind=Rig, **options):
        rigs.append(kind(*arguments, **options))
        return rigs[-1]

    yield start
    for rig in reversed(rigs):
        rig.close()


@pytest.fixture
def new_hosts(new_rig):
    if reason := why_not():
        pytest.skip(reason)
    return partial(new_rig, kind=HostRig)


@pytest.fixture
def forking():
    """Have nannies fork their workers from the server that has imported Dask already."""
    Rig.start_fork_server()
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        yield


@pytest.fixture(scope="session")
def _idle_rigs():
    rigs = []
    yield rigs
    for rig in rigs:
        rig.close()


@pytest.fixture
def rig(_idle_rigs):
    """Workers w0 to w3, which all tests share.

    A test may kill, stop, add or `plant` traps in them. To change anything else in the scheduler or
    a worker for good, it takes a `new_rig`.
    """
    rig = _idle_rigs.pop() if _idle_rigs else SharedRig(4)
    try:
        rig.lend()
        yield rig
        rig.take_back(is_reusable)
        if coordinator := rig.scheduler.extensions.get("dask-cec"):
            until(lambda: not coordinator.matrices and not coordinator.reservations, 10)
    except BaseException:
        rig.close()
        raise
    _idle_rigs.append(rig)

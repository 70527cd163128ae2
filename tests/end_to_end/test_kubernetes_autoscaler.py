"""The operator's autoscaling settles while the cluster is held in one state.

Kubernetes' objects are stand-ins, so that ten passes take no time. tests/kubernetes has real ones.
"""

import asyncio
import logging
from itertools import count
from types import SimpleNamespace

import dask
import pytest
from dask_kubernetes.operator.controller import controller
from test_kubernetes import MANIFESTS

import dask_cec as cec
from rig import until
from scaling_support import API
from support import assert_product, coordinator, gate, hold_stripes, holdings, in_thread

LOGGER = logging.getLogger("operator")
BOTH_SHAPES = pytest.mark.parametrize("keep", [True, False], ids=["shipped", "no CEC_KEEP"])


def resources(kind):
    (container,) = MANIFESTS[kind]["spec"]["worker"]["spec"]["containers"]
    pairs = container["args"][container["args"].index("--resources") + 1].split(",")
    return {name: float(value) for name, value in (pair.split("=") for pair in pairs)}


def returning(value):
    async def call(*arguments, **options):
        return value

    return call


class Kubernetes:
    """Plays the default worker group, whose pods are a rig's workers."""

    def __init__(self, rig, monkeypatch, default, spot, keep):
        self.rig = rig
        self.replicas = default
        self.pods = []
        self.on_start = lambda name: None
        self._numbers = count()
        offered = {k: v for k, v in resources("DaskWorkerGroup").items() if keep or k != "CEC_KEEP"}
        for number in range(spot):
            rig.add(name=f"cec-spot-worker-{number}", resources=offered)
        self._create()

        async def address(service, namespace, port_name="tcp-comm", **options):
            assert port_name == "http-dashboard"
            return f"http://127.0.0.1:{rig.scheduler.http_server.port}"

        # It forgets its annotations, so no pass is skipped for the cooldown.
        autoscaler = SimpleNamespace(annotations={}, annotate=returning(None))
        objects = {
            "Pod": SimpleNamespace(ready=returning(True)),
            "DaskAutoscaler": autoscaler,
            "DaskWorkerGroup": self,
        }
        for kind, found in objects.items():
            monkeypatch.setattr(controller, kind, SimpleNamespace(get=returning(found)))
        monkeypatch.setattr(controller, "get_scheduler_address", address)
        monkeypatch.setattr(controller, "kr8s", None)

    def _create(self):
        while len(self.pods) < self.replicas:
            name = f"cec-default-worker-{next(self._numbers)}"
            self.pods += self.rig.add(name=name, resources=resources("DaskCluster"))
            self.on_start(name)

    async def scale(self, replicas):
        self.replicas = replicas
        self._create()
        if surplus := len(self.pods) - replicas:
            group = "cec-scheduler", "cec-default", "default"
            names = await controller.retire_workers(surplus, *group, LOGGER)
            self.pods = [pod for pod in self.pods if pod not in names]
            self.rig.kill(*names)

    def adapt(self, before=lambda: None):
        """Return the default group's size after each pass."""
        spec = MANIFESTS["DaskAutoscaler"]["spec"]
        sizes = []
        workers = coordinator(self.rig).roster.workers
        for _ in range(10):
            until(lambda: all(worker.ready for worker in list(workers.values())))
            before()
            asyncio.run(controller.daskautoscaler_adapt(spec, "cec", "default", LOGGER))
            sizes.append(self.replicas)
        return sizes


@pytest.fixture
def kubernetes(new_rig, monkeypatch):
    with dask.config.set({"cec.linger": "1h"}):
        yield lambda **shape: Kubernetes(new_rig(config=API), monkeypatch, **shape)


@BOTH_SHAPES
def test_eager_products_settle(kubernetes, A, w, keep):
    cluster = kubernetes(default=1, spot=1, keep=keep)
    X = cec.encode(A)
    (matrix,) = coordinator(cluster.rig).matrices.values()

    def product():
        until(lambda: len(holdings(X)) == len(cluster.rig.processes))
        assert_product(X.matvec(w), A, w)
        until(lambda: matrix.products)

    assert cluster.adapt(product) == [1 if keep else 2] * 10


@BOTH_SHAPES
def test_lazy_products_that_keep_every_worker_busy_settle(kubernetes, A, w, tmp_path, keep):
    cluster = kubernetes(default=1, spot=1, keep=keep)
    rig, products = cluster.rig, []
    with dask.config.set({"cec.grace": "1h", "cec.balance": "equal"}):
        X = cec.encode(A)
    rig.client.run(gate, tmp_path)
    cluster.on_start = lambda name: rig.run(name, gate, tmp_path)

    def occupy():
        until(lambda: len(holdings(X)) == len(rig.processes))
        if len(products) < len(rig.processes) - 1:
            products.append(rig.client.compute(X @ (w + len(products))))
        until(lambda: len(list(tmp_path.glob("reached-*"))) == len(rig.processes))

    # A long task would make Dask itself ask for workers.
    with dask.config.set({"distributed.adaptive.target-duration": "1h"}):
        sizes = cluster.adapt(occupy)
    (tmp_path / "open").touch()
    assert sizes == [1 if keep else 2] * 10
    assert_product(products[0].result(), A, w)


@BOTH_SHAPES
def test_a_long_encode_settles(kubernetes, A, tmp_path, keep):
    cluster = kubernetes(default=1, spot=1, keep=keep)
    cluster.rig.client.run(hold_stripes, tmp_path)
    encoding = in_thread(cec.encode, A)
    until((tmp_path / "reached").exists)
    sizes = cluster.adapt()
    (tmp_path / "open").touch()
    assert sizes == [1 if keep else 2] * 10
    assert encoding.result().status().tolerates >= 1


@BOTH_SHAPES
def test_a_deficit_settles_while_newcomers_load(kubernetes, A, keep):
    cluster = kubernetes(default=2, spot=1, keep=keep)
    X = cec.encode(A)
    (matrix,) = coordinator(cluster.rig).matrices.values()
    cluster.rig.client.sync(matrix._growing.acquire)  # no load begins without it
    cluster.rig.kill(cluster.pods.pop())
    cluster.replicas = 1
    sizes = cluster.adapt()
    assert sizes == [2 if keep else 3] * 10
    assert X.status().tolerates == 0
    cluster.rig.client.loop.add_callback(matrix._growing.release)
    until(lambda: X.status().tolerates >= 1)

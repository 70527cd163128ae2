"""The DaskAutoscaler, with the operator's own timers and cool-down."""

import time

import dask
import numpy as np
import pytest
import scipy.optimize
from kube.cluster import events, names
from kube.fits import Fits

import dask_cec as cec


@pytest.fixture(autouse=True)
def _no_autoscaler_afterwards(cluster):
    yield
    cluster.kubectl("delete", "daskautoscalers", "--all")


def slow_least_squares(table):
    """Return what fits least squares and checks it. A step takes one worker 1.2 s."""

    def loss(z, y):
        time.sleep(len(z) * 2e-4)  # so that more workers help, however few cores there are
        return (z - y) ** 2 / 2, z - y

    y = table.y.astype(float)
    expected = np.linalg.lstsq(table.A, y)[0]

    def check(X):
        start = np.zeros(X.shape[1])
        options = {"ftol": 1e-14}
        found = scipy.optimize.minimize(
            X.objective(loss, y), start, jac=True, method="L-BFGS-B", options=options
        )
        np.testing.assert_allclose(found.x, expected, atol=1e-6)

    return check


def test_from_zero_to_a_target_time_and_back(cluster, client, url, table):
    cluster.kubectl("delete", "daskworkergroup", "cec-spot")
    cluster.scale(0)
    cluster.until_it_has(default=0, spot=0)
    cluster.apply("autoscaler.yaml")

    with dask.config.set({"cec.target-time": "300ms"}):
        X = cec.encode(table.A, url, data_shards=2)
    assert X.status().tolerates == 1
    assert cluster.replicas() == 3

    # Three workers take at least 400 ms.
    with Fits(X, slow_least_squares(table)) as fits:
        cluster.until(lambda: sum(w.load > 0 for w in X.status().workers.values()) >= 5)
    cluster.until(lambda: cluster.replicas() == 3 and cluster.has(default=3))
    table.check(X)
    assert fits.least_margin >= 1
    assert X.status().tolerates == 1

    X.release()
    cluster.until_it_has(default=0)

    with cec.open_coded(url) as X:
        assert X.status().tolerates == 1
        table.check(X)


def test_it_sheds_only_the_workers_that_the_margin_can_spare(cluster, client, url, table):
    spot = names(cluster.pods("spot"))
    with dask.config.set({"cec.target-time": "60s"}):
        X = cec.encode(table.A, url, data_shards=4)
    with Fits(X, table.check) as fits:
        cluster.apply("autoscaler.yaml")
        cluster.until(lambda: cluster.replicas() == 2 and cluster.has(default=2))
        assert client.sync(client.scheduler.adaptive_target) == 2
    assert fits.least_margin == 1
    X.release()
    cluster.until_it_has(default=0, spot=2)
    assert names(cluster.pods("spot")) == spot


def test_a_pod_that_was_pending_when_it_should_have_gone(cluster, client):
    """The operator already takes the group for empty when the pod joins."""
    cluster.scale(0)
    cluster.until_it_has(default=0)
    cluster.kubectl("cordon", "--selector=kubernetes.io/hostname")
    cluster.scale(1)
    cluster.until(lambda: cluster.pods("default"))
    before = len(events(client, "scale-down-refused"))
    cluster.apply("autoscaler.yaml")
    (event,) = cluster.until(lambda: events(client, "scale-down-refused")[before:])
    assert event["reason"] == "only 0 worker(s) without CEC_KEEP have joined"
    assert cluster.replicas() == 0

    cluster.nodes.restore()
    cluster.until_it_has(default=0, spot=2)

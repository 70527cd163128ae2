"""Pods that are deleted, evicted or lost with their node."""

import time
from collections import Counter
from concurrent.futures import CancelledError

import pytest
from distributed import Client
from kube.cluster import SCHEDULER, is_ready, names
from kube.fits import Fits

import dask_cec as cec

SCHEMES = pytest.mark.parametrize("scheme", ["coded", "replicated"])


def fullest_node(cluster):
    ((node, pods),) = Counter(p["spec"]["nodeName"] for p in cluster.pods("default")).most_common(1)
    assert pods >= 2
    return node


def until_replaced(cluster, X, old):
    cluster.until(lambda: names(cluster.pods()).isdisjoint(old))
    cluster.until_it_has(default=4, spot=2)
    cluster.until_all_hold(X)


def pods_on(cluster, node):
    return names(pod for pod in cluster.pods() if pod["spec"]["nodeName"] == node)


@pytest.mark.parametrize("flags", [[], ["--force"]], ids=["with grace", "without"])
def test_the_spot_group_is_deleted(cluster, client, url, table, flags):
    X = cec.encode(table.A, url, data_shards=4, tolerate=2)
    old = names(cluster.pods("spot"))
    with Fits(X, table.check) as fits:
        cluster.kubectl("delete", "pods", *old, "--wait=false", *flags)
        until_replaced(cluster, X, old)
    assert fits.least_shards == 4
    assert X.status().tolerates == 2


@SCHEMES
def test_a_node_vanishes(cluster, client, url, table, scheme):
    """No connection is closed, so the scheduler still lists the workers that are replaced."""
    X = cec.encode(table.A, url, scheme=scheme)
    assert X.status().tolerates_domains == 1
    node = fullest_node(cluster)
    old = pods_on(cluster, node)
    before = names(cluster.pods())
    with Fits(X, table.check) as fits:
        began = time.monotonic()
        cluster.nodes.cut_power(node)
        until_replaced(cluster, X, old)
        print(f"{scheme}: a node's workers were replaced in {time.monotonic() - began:.1f} s")
    assert fits.least_shards >= X.data_shards
    assert X.status().tolerates >= 1
    for name in names(cluster.pods()) - before:
        assert cluster.nodes.pods[name].restarts == 0


@SCHEMES
def test_drains_keep_within_the_margin(cluster, client, url, table, scheme):
    """The two nodes have more shards than the matrix can lose at once."""
    X = cec.encode(table.A, url, scheme=scheme)
    assert X.status().tolerates == 1
    nodes = fullest_node(cluster), cluster.pods("spot")[0]["spec"]["nodeName"]
    old = pods_on(cluster, nodes[0]) | pods_on(cluster, nodes[1])
    with Fits(X, table.check) as fits:
        output = cluster.kubectl(
            "drain", *nodes, "--pod-selector=dask.org/component=worker", "--timeout=5m"
        )
        until_replaced(cluster, X, old)
    assert "would violate the pod's disruption budget" in output
    assert fits.least_shards >= X.data_shards
    assert X.status().tolerates == 1


@pytest.mark.parametrize("flags", [[], ["--force"]], ids=["with grace", "without"])
def test_the_scheduler_is_replaced(cluster, client, url, table, flags):
    X = cec.encode(table.A, url)
    with pytest.raises((OSError, CancelledError, RuntimeError)), Fits(X, table.check):
        cluster.kubectl("delete", "pod", *names(cluster.scheduler_pods()), *flags)
    cluster.until(lambda: any(map(is_ready, cluster.scheduler_pods())))
    with pytest.raises(RuntimeError, match="Call open_coded"):
        table.check(X)

    with Client(SCHEDULER, timeout=60) as new_client:
        new_client.wait_for_workers(6, timeout=400)
        with cec.open_coded(url) as Y:
            assert Y.status().tolerates == 1
            table.check(Y)

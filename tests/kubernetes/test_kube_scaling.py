"""Scaling by hand, with `kubectl scale`."""

import re
import time

import pytest
from kube.cluster import events, names
from kube.fits import Fits, Table

import dask_cec as cec
from support import ROOT, counts


@pytest.fixture
def shrink(cluster, request):
    """Lower the default group's size, wait until the pods have gone, and print how long it took."""

    def shrink(replicas):
        began = time.monotonic()
        cluster.scale(replicas)
        cluster.until(lambda: len(cluster.pods("default")) == replicas)
        print(f"{request.node.name}: down to {replicas} in {time.monotonic() - began:.1f} s")

    return shrink


def test_two_matrices_follow_the_group_up_and_down(cluster, client, url, table, shrink):
    other = Table.random(1)
    X = cec.encode(table.A, url, data_shards=4)
    Y = cec.encode(other.A, f"{url}2", scheme="replicated", data_shards=12, sigma=8)
    spot = names(cluster.pods("spot"))
    with Fits(X, table.check) as coded, Fits(Y, other.check) as replicated:
        cluster.scale(6)
        cluster.until_it_has(default=6, spot=2)
        cluster.until_all_hold(X)
        cluster.until_all_hold(Y)
        cluster.until(lambda: set(counts(Y).values()) == {3})
        shrink(4)
    assert coded.least_margin >= 1
    assert replicated.least_margin == 1
    assert X.status().tolerates_domains >= 1
    assert Y.status().tolerates_domains == 1
    assert names(cluster.pods("spot")) == spot
    assert not events(client, "scale-down-refused")


@pytest.mark.parametrize(
    "options",
    [{"data_shards": 4}, {"scheme": "replicated", "data_shards": 12, "sigma": 8}],
    ids=["coded", "replicated"],
)
def test_a_request_just_after_a_pod_is_lost(cluster, client, url, table, shrink, options):
    """The coded matrix has no room for its margin until the replacement has joined."""
    X = cec.encode(table.A, url, **options)
    with Fits(X, table.check) as fits:
        lost = len(events(client, "lost"))
        cluster.kubectl("delete", "pod", min(names(cluster.pods("spot"))), "--force")
        cluster.until(lambda: len(events(client, "lost")) > lost)
        shrink(3)
        assert X.status().tolerates >= 1
    assert fits.least_shards >= X.data_shards


def test_pods_that_cannot_go_are_explained_and_go_when_asked_again(cluster, client, url, table):
    X = cec.encode(table.A, url, data_shards=6)
    Y = cec.encode(table.A, f"{url}2", data_shards=4)
    before = len(events(client, "scale-down-refused"))
    with Fits(Y, table.check) as fits:
        cluster.scale(3)
        (event,) = cluster.until(lambda: events(client, "scale-down-refused")[before:])
        assert (event["asked"], event["offered"]) == (1, 0)
        assert f"the margin of {url} needs" in event["reason"]
        assert event["reason"] in repr(X.status())
        assert event["reason"] in cluster.scheduler_log()
        table.check(X)
        assert len(cluster.pods("default")) == 4

        X.release()
        manual = (ROOT / "docs" / "kubernetes.md").read_text()
        (command,) = re.findall(r"^kubectl (annotate .*)$", manual, re.MULTILINE)
        cluster.kubectl(*command.split())
        cluster.until_it_has(default=3, spot=2)
    assert fits.least_margin >= 1
    assert "scale-down" not in repr(Y.status())


def test_pods_that_are_still_starting_go_too(cluster):
    """The operator asks for more workers than have joined, and asks only once."""
    cluster.scale(5)
    cluster.until(lambda: len(cluster.pods("default")) == 5)
    cluster.scale(0)
    cluster.until_it_has(default=0, spot=2)

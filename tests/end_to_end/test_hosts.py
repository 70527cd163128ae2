"""Hosts in network namespaces. The store is out of reach."""

import dask
import pytest

import dask_cec as cec
from rig import until
from support import WAYS, assert_all_products, assert_product, events, hide, states


def test_a_host_with_two_workers_goes_silent(new_hosts, A, store):
    rig = new_hosts(3, workers_each=2)
    with dask.config.set({"cec.grace": "1h"}):
        X = cec.encode(A, store)
    hide(store)
    link = X._matrix.link()
    assert (X.data_shards, X.status().tolerates_domains) == (4, 1)
    assert {worker.domain for worker in X.status().workers.values()} == {
        rig.network.addresses[host] for host in rig.hosts
    }
    for host, first in zip(rig.hosts, WAYS.values(), strict=False):
        for _ in range(8):
            assert_all_products(X, A)
        rig.network.set_link(host, up=False)
        assert_product(first(X, A[0]), A, A[0])
        assert_all_products(X, A)
        rig.network.set_link(host, up=True)
        until(lambda: not link.late(link.fresh()))


@pytest.mark.filterwarnings("ignore:.*shards are live")
def test_a_cut_between_the_client_and_one_worker(new_hosts, A, w, store):
    """With no margin, so that the product has to find another way to that worker."""
    rig = new_hosts(3)
    with dask.config.set({"cec.grace": "400ms"}):
        X = cec.encode(A, store, tolerate=0)
    hide(store)
    calls = X._matrix.link().calls
    until(lambda: X.matvec(w).any() and len(calls.reached) == 3)
    rig.network.set_route("client", "h1", up=False)
    assert_all_products(X, A)
    assert rig.address("w1") not in calls.reached
    until(lambda: set(states(X).values()) == {"live"})
    assert not events(rig, "lost")

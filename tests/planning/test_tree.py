"""The shape of the trees that jobs are passed down."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_cec._planning.memory import Room
from dask_cec._planning.products import Traffic
from dask_cec._planning.tree import FanOut, TreeBuilder

MB = 1 << 20
NARROW, WIDE = Traffic(800, 800, 0), Traffic(8 * MB, 8 * MB, 0)


def grown(addresses, fan_out, domains={}, shaky=(), turn=0):  # noqa: B006
    return TreeBuilder(domains, shaky, turn).trees(dict.fromkeys(addresses), fan_out)


def on_hosts(*counts):
    return [f"tcp://h{host}:{port}" for host, n in enumerate(counts) for port in range(n)]


@pytest.mark.parametrize(
    ("traffic", "count", "is_relayed", "first"),
    [
        (NARROW, 6, False, 6),
        (NARROW, 6, True, 6),
        (NARROW, 1000, False, 32),
        (NARROW, 1000, True, 1),
        (WIDE, 3, False, 3),
        (WIDE, 3, True, 1),
        (WIDE, 16, False, 4),
        (WIDE, 16, True, 1),
        # The stacked result is most of the traffic, whoever carries it.
        (Traffic(MB, 0, 100 * MB), 16, False, 16),
    ],
)
def test_how_many_the_caller_calls(traffic, count, is_relayed, first):
    assert FanOut.of(traffic, count, Room(), is_relayed=is_relayed).first == first


def test_no_worker_is_passed_more_than_it_has_room_for():
    assert FanOut.of(WIDE, 16, Room(total=60 * MB)).first == 16
    tall = Traffic(800, 0, 100 * MB)
    assert FanOut.of(tall, 1000, Room(per_thread=16 * MB), is_relayed=True).first == 100


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.integers(1, 40), min_size=1, max_size=12),
    st.integers(1, 6),
    st.integers(1, 6),
    st.integers(0, 99),
)
def test_every_job_is_sent_once_and_nobody_calls_too_many(hosts, first, further, turn):
    roots = grown(addresses := on_hosts(*hosts), FanOut(first, further), turn=turn)
    trees = [tree for root in roots for tree in root.walk()]
    assert sorted(tree.address for tree in trees) == sorted(addresses)
    assert len(roots) <= first
    assert max(len(tree.delegates) for tree in trees) <= further


@pytest.mark.parametrize(("count", "fan_out"), [(16, FanOut(4, 3)), (1000, FanOut(32, 31))])
def test_trees_are_no_taller_than_they_must_be(count, fan_out):
    for addresses in on_hosts(count), on_hosts(*[1] * count):
        assert {root.height for root in grown(addresses, fan_out)} == {2}


def test_an_operand_enters_each_domain_and_each_host_once():
    addresses = on_hosts(4, 3, 4, 2)
    host = {address: address[6:8] for address in addresses}
    domains = {address: "ab"[int(host[address][1]) % 2] for address in addresses}
    roots = grown(addresses, FanOut(4, 3), domains)
    assert sorted(domains[root.address] for root in roots) == ["a", "b"]
    hops = [(e.address, d.address) for root in roots for e in root.walk() for d in e.delegates]
    assert all(domains[a] == domains[b] for a, b in hops)
    assert sum(host[a] != host[b] for a, b in hops) == 2


def test_nobody_depends_on_a_late_worker_and_callers_choose_differently():
    addresses = on_hosts(16)

    def leaders(**options):
        return {root.address for root in grown(addresses, FanOut(4, 3), **options)}

    assert leaders(shaky=leaders()).isdisjoint(leaders())
    assert leaders(turn=1).isdisjoint(leaders())

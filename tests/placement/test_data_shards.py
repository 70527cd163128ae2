"""Who gets the data shards, and how they come back."""

from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_cec._placement.margin import remove_if_safe
from dask_cec._placement.moves import Move
from placement_support import Model


def placed(workers, data_shards, **options):
    model = Model(data_shards)
    for _ in range(workers):
        model.join(**options)
    model.settle()
    return model


def test_equal_workers_get_shards_in_order_and_data_evenly():
    assert list(placed(4, 3).memory.values()) == [{0}, {1}, {2}, {3}]
    assert list(placed(3, 3, base=2).memory.values()) == [{0, 3}, {1, 4}, {2, 5}]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 3), st.integers(1, 5)), min_size=1, max_size=4), st.data())
def test_no_other_spread_is_quicker(workers, data):
    needed = data.draw(st.integers(1, sum(sigma for sigma, _ in workers)))
    model = Model(needed)
    for sigma, speed in workers:
        model.join(sigma, fixed=True, speed=speed)
    model.settle(wait=0)

    def time(counts):
        return max(count / speed for count, (_, speed) in zip(counts, workers, strict=True))

    spreads = product(*(range(sigma + 1) for sigma, _ in workers))
    found = [sum(shard < needed for shard in shards) for shards in model.memory.values()]
    assert sum(found) == needed
    assert time(found) == min(time(counts) for counts in spreads if sum(counts) == needed)


def test_a_newcomer_in_time_spares_the_swap():
    model = placed(5, 3)
    model.leave("w1")
    model.settle(wait=0.5)
    assert model.placement.is_waiting()
    model.join()
    model.settle()
    assert list(model.memory.values()) == [{0}, {2}, {3}, {4}, {1}]
    assert not model.placement.is_waiting()


def overdue(model, *lost):
    for name in lost:
        model.leave(name)
    model.step()
    assert not model.moves
    model.now += 2
    model.step()
    return list(model.moves.values())


def test_the_fastest_holder_of_parity_loads_and_then_drops():
    model = placed(5, 3)
    model.speeds["w4"] = 2
    assert overdue(model, "w1") == [Move("w4", load=(1,))]
    model.settle()
    assert list(model.memory.values()) == [{0}, {2}, {3}, {1}]


def test_a_fixed_sigma_drops_first_but_only_within_the_margin():
    assert overdue(placed(6, 3, fixed=True), "w1") == [Move("w3", load=(1,), drop=(3,))]
    model = placed(5, 3, fixed=True)
    assert overdue(model, "w1") == []
    assert not model.placement.is_waiting()


def test_a_store_out_of_reach_costs_one_shard_at_most():
    model = placed(9, 3, fixed=True)
    overdue(model, "w1")
    for _ in range(20):
        for name in list(model.moves):
            model.finish(name, fail=True)
        model.now += 3
        model.step()
    assert len(model.placement.live()) == 7
    assert (model.settle(), model.unheld()) == ([1] * 8, set())


def test_healing_and_hand_over_end_with_every_data_shard():
    model = placed(4, 3)
    model.leave("w0")
    assert (model.settle(), model.unheld()) == ([2, 2, 1], set())
    model.join()
    assert (model.settle(), model.unheld()) == ([1] * 4, set())


def test_parity_that_was_traded_for_loans_comes_back_so_that_a_worker_can_go():
    model = Model(4)
    small = [model.join(fixed=True) for _ in range(3)]
    large = [model.join(base=2, fixed=True) for _ in range(2)]
    model.settle()
    placement = model.placement
    for name in placement.tradable(large):
        placement.workers[name].beside_loans = 1
    assert model.settle() == [1] * 5
    assert not model.scale_down()

    assert remove_if_safe(placement.margins(after_moves=True), small[:1])
    placement.make_way({small[0]: 1000})
    assert model.settle() == [1, 1, 1, 2, 2]
    assert not placement.tradable(large)
    assert model.scale_down() == small[:1]


@pytest.mark.parametrize("way", ["left", "frozen"])
def test_no_parity_is_given_up_while_the_rest_of_a_domain_may_follow_a_lost_worker(way):
    """A node's workers are seldom found to be gone at the same moment."""
    model = Model(6)
    first, second, *_ = [model.join(fixed=True, domain=domain) for domain in "aabc"]
    for domain in "de":
        model.join(base=2, fixed=True, domain=domain)
    model.settle()
    placement = model.placement
    others = [name for name in model.memory if name not in (first, second)]
    if way == "left":
        model.leave(first)
    else:
        placement.workers[first].available = False
    for _ in range(5):
        model.step()
        assert not model.moves
        assert not placement.tradable(others)
        model.now += 5

    if way == "left":
        model.settle()
        assert not model.unheld()
        assert not placement.is_waiting()

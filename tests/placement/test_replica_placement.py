"""Copies on a model of workers."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest

from dask_cec._placement.margin import remove_if_safe
from dask_cec._placement.placement import at_once
from dask_cec._placement.replicated.placement import ReplicatedPlacement
from placement_support import Model


def model(blocks, workers=0, tolerate=1, usual=1, **options):
    found = Model(blocks)
    found.placement = ReplicatedPlacement(blocks, tolerate, usual, 2, 1)
    for _ in range(workers):
        found.join(**options)
    return found


def copies(found):
    return Counter(block for held in found.memory.values() for block in held)


@pytest.mark.parametrize(("workers", "tolerate"), [(6, 1), (7, 2), (40, 1)])
def test_copies_are_even_and_their_pairs_spread(workers, tolerate):
    found = model(4 * workers, workers, tolerate)
    assert set(found.settle()) == {4 * (tolerate + 1)}
    assert set(copies(found).values()) == {tolerate + 1}
    partners = Counter(
        name for pair in combinations(found.memory, 2) for name in pair
        if found.memory[pair[0]] & found.memory[pair[1]]
    )  # fmt: skip
    assert min(partners.values()) >= min(workers - 2, 6)


def test_a_replacement_takes_just_what_was_lost_and_survivors_wait_for_it():
    found = model(24, 6)
    found.settle()
    lost = found.memory["w2"]
    found.leave("w2")
    found.step()
    assert not found.moves
    name = found.join()
    found.step()
    assert {w: set(move.load) for w, move in found.moves.items()} == {name: lost}


def test_survivors_heal_and_newcomers_take_over_with_the_margin_kept():
    found = model(24, 6)
    found.settle()
    found.leave("w0")
    assert sorted(found.settle()) == [9, 9, 10, 10, 10]
    before = {name: set(held) for name, held in found.memory.items()}
    for _ in range(3):
        found.join()
    found.step()
    while found.moves:
        assert found.placement.tolerates() == 1
        found.finish(next(iter(found.moves)))
        found.step()
    assert found.settle() == [6] * 8
    assert all(found.memory[name] <= held for name, held in before.items())


def test_a_second_copy_gives_way_to_a_block_that_has_none():
    found = model(2, 4, fixed=True)
    found.settle()
    for name in [name for name, held in found.memory.items() if held == {0}]:
        found.leave(name)
    found.settle(wait=0)
    assert copies(found) == {0: 1, 1: 1}


def test_a_damaged_block_stays_where_it_is():
    found = model(8, 2)
    found.settle()
    name = found.join()
    found.step()
    damaged = found.moves.pop(name).load[0]
    found.memory[name].clear()
    found.placement.rule_out(name, [damaged])
    found.settle()
    assert found.memory[name]
    assert damaged in found.memory["w0"] & found.memory["w1"]
    assert not found.placement.is_lost()
    found.leave("w0")
    found.leave("w1")
    assert found.placement.is_lost()


@pytest.mark.parametrize(
    ("domains", "room", "spare"),
    [("aabbcc", 99, 1), ("aaab", 99, 1), ("aaab", 8, 0), ("aa", 99, 0)],
)
def test_domains(domains, room, spare):
    found = model(12)
    for domain in domains:
        found.join(domain=domain, room=room)
    found.settle()
    assert (found.placement.tolerates(), found.placement.tolerates_domains()) == (1, spare)
    assert bool(found.placement.fell_back) == (room == 8)


def test_a_worker_may_go_only_once_others_stand_in_for_it():
    found = model(16, 6, usual=8)
    found.settle()
    assert not found.scale_down()
    margins = found.placement.margins(after_moves=True)
    going = [name for name in found.memory if remove_if_safe(margins, [name])]
    assert going == ["w0", "w1"]
    found.placement.make_way(dict.fromkeys(going, 1000))
    assert found.settle()[2:] == [8] * 4
    assert found.scale_down() == going

    found.now = 1000
    assert sorted(found.settle()) == [5, 5, 5, 5, 6, 6]
    for name in "w0", "w1", "w2":
        found.leave(name)
    found.settle()
    assert found.placement.workers_wanted() == 4


@pytest.mark.parametrize("seed", range(60))
def test_any_history_ends_with_the_best_margin_in_reach(seed):
    rng = np.random.default_rng(seed)
    blocks, tolerate = int(rng.integers(1, 20)), int(rng.integers(3))
    found = model(blocks, tolerate=tolerate)
    placement = found.placement
    for _ in range(25):
        event = rng.choice(["join", "join", "leave", "finish", "finish", "fail", "wait"])
        if event == "join":
            domain = rng.choice(list("abc")) if seed % 2 else None
            found.join(int(rng.integers(1, 4)), rng.random() < 0.3, int(rng.integers(12)), domain)
        elif event == "leave" and found.memory:
            found.leave(rng.choice(list(found.memory)))
        elif event in ("finish", "fail") and found.moves:
            found.finish(rng.choice(list(found.moves)), fail=event == "fail")
        found.now += 3 * (event == "wait")
        before = placement.tolerates()
        found.step()
        assert placement.tolerates() >= min(before, tolerate)
        for name, held in found.memory.items():
            leaving = found.moves[name].drop if name in found.moves else ()
            assert len(held - set(leaving)) <= min(found.room[name], found.sigma[name] or 99)
    found.settle()
    places = {w: min(found.room[w], found.sigma[w] or blocks, blocks) for w in found.memory}
    assert placement.tolerates() == min(tolerate, sum(places.values()) // blocks - 1)
    assert placement.tolerates() < tolerate or placement.has_margin()
    assert max(copies(found).values(), default=0) <= tolerate + 1


def deferred(found):
    """Leave the model's long computations to the test, which calls each when it likes."""
    pending = []
    found.placement.offload = lambda compute, apply: pending.append(lambda: apply(compute()))
    return pending


def test_an_arrangement_that_ends_later_gives_the_same_moves():
    plain, paused = model(80, 20), model(80, 20)
    pending = deferred(paused)
    for _ in range(2):
        plain.step()
        paused.step()
        assert paused.placement.is_behind
        assert not paused.moves
        pending.pop()()
        paused.step()
        assert paused.moves == plain.moves != {}
        assert not paused.placement.is_behind
        for found in plain, paused:
            found.settle()
            for _ in range(20):
                found.join()


def test_steady_arrivals_do_not_keep_moves_from_starting():
    found = model(24, 6)
    pending = deferred(found)
    found.step()
    found.leave("w0")
    found.join()
    pending.pop()()
    found.step()
    assert set(found.moves) == {"w1", "w2", "w3", "w4", "w5"}
    assert found.placement.is_waiting()


@pytest.mark.parametrize("seed", range(30))
def test_the_margin_holds_whatever_happens_during_an_arrangement(seed):
    rng = np.random.default_rng(seed)
    found = model(12, 5, tolerate=seed % 3)
    placement, pending = found.placement, deferred(found)
    for event in rng.choice(["join", "leave", "fail", *["finish", "arrange"] * 3], 120):
        if event == "join":
            found.join(room=int(rng.integers(2, 12)), domain=rng.choice(list("abc")))
        elif event == "leave" and len(found.memory) > 3:
            found.leave(rng.choice(list(found.memory)))
        elif event in ("finish", "fail") and found.moves:
            found.finish(rng.choice(list(found.moves)), fail=event == "fail")
        elif event == "arrange" and pending:
            pending.pop()()
        found.now += 1
        before = placement.tolerates()
        found.step()
        assert placement.tolerates() >= min(before, seed % 3)
    placement.offload = at_once
    for finish in pending:
        finish()
    found.settle()
    places = sum(min(found.room[name], 12) for name in found.memory)
    assert placement.tolerates() == min(seed % 3, places // 12 - 1)

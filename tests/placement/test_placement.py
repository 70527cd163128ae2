from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
)

from dask_cec._errors import DoesNotFitError
from dask_cec._placement.coded.sizing import size_code
from dask_cec._placement.margin import ShardCounts
from dask_cec._placement.sizing import CandidateWorker, Sigma
from placement_support import Model


class Elastic(RuleBasedStateMachine):
    pick = st.integers(0, 1000)

    @initialize(
        data_shards=st.integers(1, 6), tolerate=st.integers(0, 2), domains=st.integers(0, 2)
    )
    def begin(self, data_shards, tolerate, domains):
        self.model = Model(data_shards, tolerate, domains)
        self.domains = domains if tolerate else 0

    @rule(
        base=st.integers(0, 3),
        fixed=st.booleans(),
        room=st.integers(0, 7),
        domain=st.sampled_from([None, *"abc"]),
        speed=st.integers(1, 3),
    )
    def join(self, base, fixed, room, domain, speed):
        self.model.join(base if fixed else max(base, 1), fixed, room, domain, speed)

    def one_of(self, names, pick):
        return list(names)[pick % len(names)]

    @precondition(lambda self: self.model.memory)
    @rule(pick=pick)
    def leave(self, pick):
        self.model.leave(self.one_of(self.model.memory, pick))

    @precondition(lambda self: self.model.memory)
    @rule(pick=pick)
    def pause_or_resume(self, pick):
        seat = self.model.placement.workers[self.one_of(self.model.memory, pick)]
        seat.available = not seat.available

    @precondition(lambda self: self.model.moves)
    @rule(pick=pick, fail=st.sampled_from([False, False, False, True]))
    def load(self, pick, fail):
        self.model.finish(self.one_of(self.model.moves, pick), fail)

    @rule(seconds=st.sampled_from([0, 1, 40]))
    def step(self, seconds):
        placement = self.model.placement
        before = placement.shard_counts().tolerates(placement.data_shards)
        domains = min(self.model.domains_spare(), self.domains)
        busy = set(self.model.moves)
        unheld = self.model.unheld() - {n for move in self.model.moves.values() for n in move.drop}
        self.model.now += seconds
        self.model.step()
        started = [move for name, move in self.model.moves.items() if name not in busy]
        loaded = {shard for move in started for shard in move.load}
        assert unheld <= loaded or loaded <= unheld, "parity was loaded before data"
        for move in started:
            kept = placement.workers[move.address].held
            if min(move.drop, default=placement.data_shards) < placement.data_shards:
                assert max(kept, default=0) < placement.data_shards, "data went before parity"
        after = placement.shard_counts().tolerates(placement.data_shards)
        assert after >= min(before, placement.tolerate), "a move cost margin"
        assert placement.tolerates_domains() == self.model.domains_spare() >= domains

    @rule()
    def settle(self):
        self.model.settle()

    @rule()
    def offer_to_scale_down(self):
        model = self.model
        if (
            model.placement.shard_counts().tolerates(model.placement.data_shards)
            >= model.placement.tolerate
        ):
            left = model.domains_spare(without=model.scale_down())
            assert left >= min(model.domains_spare(), self.domains)

    @invariant()
    def no_shard_has_two_holders(self):
        resident = self.model.resident()
        assert sum(map(len, resident)) == len(set().union(*resident))

    @invariant()
    def no_sigma_or_memory_is_exceeded(self):
        for name, shards in self.model.memory.items():
            assert len(shards) <= self.model.room[name]
            assert self.model.sigma[name] is None or len(shards) <= self.model.sigma[name]

    @invariant()
    def only_resident_shards_are_offered(self):
        for name, shards in self.model.placement.live().items():
            assert set(shards) <= self.model.memory[name]
            assert self.model.placement.workers[name].available

    @invariant()
    def the_store_grows_only_to_the_most_held_at_once(self):
        placement = self.model.placement
        first = placement.data_shards + placement.tolerate
        assert placement.shard_count <= max(first, self.model.most_at_once)

    def could_swap(self, name, tolerates):
        model, placement = self.model, self.model.placement
        if model.sigma[name] is None and model.room[name] > len(model.memory[name]):
            return True
        domains, held = model.domains_spare(), placement.workers[name].held
        held.remove(shard := max(held))
        after = placement.shard_counts().tolerates(placement.data_shards), model.domains_spare()
        held.add(shard)
        margins = max(0, min(tolerates, placement.tolerate)), min(domains, self.domains)
        return after[0] >= margins[0] and after[1] >= margins[1]

    def teardown(self):
        """Left in peace, it reaches the best margin that its workers allow."""
        if model := getattr(self, "model", None):
            placement = model.placement
            model.settle()
            best = ShardCounts(
                min(model.room[n], placement.data_shards if model.sigma[n] is None else seat.base)
                for n, seat in placement.workers.items()
                if seat.available
            ).tolerates(placement.data_shards)
            found = placement.shard_counts().tolerates(placement.data_shards)
            assert found >= min(best, placement.tolerate)
            spanned = {s.domain or n for n, s in placement.workers.items() if s.available}
            if found >= placement.tolerate and len(spanned) > 1:
                assert placement.has_margin()
                assert model.domains_spare() >= self.domains or placement.fell_back
            for name, shards in placement.live().items():
                # Below L shards no product runs, and a surplus that cannot go is not swapped.
                if found >= 0 and model.unheld() and max(shards) >= placement.data_shards:
                    assert not self.could_swap(name, found), "a data shard was not restored"
            model.now += 1000
            model.step()
            assert not model.moves, "it flaps"


TestElastic = Elastic.TestCase
TestElastic.settings = settings(
    derandomize=True, deadline=None, max_examples=50, stateful_step_count=60
)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 4), max_size=6), st.integers(1, 10))
def test_the_margin_is_the_worst_case(counts, data_shards):
    survived = [
        lost
        for lost in range(len(counts) + 1)
        if all(sum(counts) - sum(gone) >= data_shards for gone in combinations(counts, lost))
    ]
    assert ShardCounts(counts).tolerates(data_shards) == max(survived, default=-1)


def test_survivors_heal_after_a_delay_and_hand_over():
    model = Model(3)
    names = [model.join() for _ in range(4)]
    assert model.settle() == [1, 1, 1, 1]
    assert model.placement.workers_wanted() == 0
    model.leave(names[0])
    assert model.settle(wait=0.5) == [1, 1, 1]
    assert model.settle() == [2, 2, 1]
    assert model.placement.workers_wanted() == 4
    model.join()
    assert model.settle() == [1, 1, 1, 1]


def test_a_hand_over_keeps_the_margin_while_a_newcomer_waits_to_heal():
    model = Model(4, tolerate=2)
    for _ in range(3):
        model.join()
    assert model.settle() == [4, 4, 4]
    model.join()
    model.settle(wait=0)
    assert model.placement.shard_counts().tolerates(4) == 2
    assert model.settle() == [2, 2, 2, 2]


def test_a_replacement_that_is_still_loading_is_not_spare():
    model = Model(3)
    names = [model.join() for _ in range(4)]
    model.settle()
    model.leave(names[0])
    model.settle()
    newcomer = model.join()
    model.step()
    assert model.placement.has_margin()
    assert model.placement.workers_wanted() == 0
    assert not all(margin.holds_without([newcomer]) for margin in model.placement.margins())


def test_a_deficit_leaves_out_workers_that_are_not_scaled():
    model = Model(3)
    names = [model.join(fixed=True) for _ in range(4)]
    model.settle()
    model.placement.workers[names[0]].available = False
    assert model.placement.workers_wanted() == 5
    assert model.placement.workers_wanted(besides=names[:2]) == 3


def test_stalled_products_heal_at_once():
    model = Model(3)
    names = [model.join() for _ in range(4)]
    model.settle()
    for name in names[:3]:
        model.leave(name)
    assert model.settle(wait=0) == [3]


def test_a_thousand_replacements_reuse_shards():
    model = Model(5)
    for _ in range(6):
        model.join()
    for number in range(1000):
        model.settle()
        model.leave(next(iter(model.memory)))
        model.settle(wait=number % 3)
        model.join()
    assert model.settle() == [1] * 6
    assert model.placement.shard_count <= 8


def sized(memories, given=None, data_shards=None, tolerate=1, matrix=1200, resources=None):
    machines = [CandidateWorker(n, m, m, (resources or {}).get(n)) for n, m in enumerate(memories)]
    rule = Sigma.among(machines, given)
    found = size_code(
        machines, rule, data_shards, tolerate, lambda count: (-(-matrix // count), 0), 1
    )
    return found.data_shards, found.shards, found.tolerates


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"memories": [9000] * 4}, (3, 4, 1)),
        ({"memories": [9000] * 6, "tolerate": 2}, (4, 6, 2)),
        ({"memories": [9000] * 4, "tolerate": 0}, (4, 4, 0)),
        ({"memories": [9000]}, (1, 1, 0)),
        ({"memories": [9000] * 2, "tolerate": 5}, (1, 2, 1)),
        ({"memories": [9000] * 4, "given": 2}, (6, 8, 1)),
        ({"memories": [9000] * 3, "given": {"0": 3, "1": 0}}, (1, 4, 1)),
        ({"memories": [9000] * 3, "resources": {0: 2, 1: 2}}, (3, 5, 1)),
        ({"memories": [9000, 9000, 18000, 18000]}, (4, 6, 1)),
        ({"memories": [9000] * 4, "data_shards": 6}, (6, 8, 1)),
        ({"memories": [9000, 9000, 9000, 10]}, (8, 12, 1)),
    ],
)
def test_sizing(options, expected):
    assert sized(**options) == expected


def test_what_cannot_fit_is_refused_with_both_numbers():
    with pytest.raises(DoesNotFitError, match=r"needs 400 bytes.* 399 bytes"):
        sized([399] * 4)
    with pytest.raises(DoesNotFitError, match=r"Worker 0 needs 800 bytes.* has 700 bytes"):
        sized([700] * 4, given=2, data_shards=3)
    with pytest.raises(ValueError, match="hold 4 shards, fewer than data_shards=5"):
        sized([9000] * 4, given=1, data_shards=5)

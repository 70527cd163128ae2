"""Failure domains in sizing, healing and scale-down."""

import re
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_cec._placement.coded.sizing import size_code
from dask_cec._placement.domains import raise_to_margins
from dask_cec._placement.sizing import CandidateWorker, Sigma
from placement_support import Model


def sized(domains, free=9000, given=None, data_shards=None, tolerate=1, asked=1):
    frees = [free] * len(domains) if isinstance(free, int) else free
    workers = [CandidateWorker(n, 9000, frees[n], None, d) for n, d in enumerate(domains)]
    rule = Sigma.among(workers, given)
    found = size_code(workers, rule, data_shards, tolerate, lambda n: (-(-1200 // n), 0), asked)
    return found.data_shards, found.shards, found.tolerates


@pytest.mark.parametrize(
    ("domains", "options", "expected"),
    [
        ("aabbcc", {}, (4, 6)),
        ("aaabbb", {}, (3, 6)),
        ("aaab", {}, (3, 6)),
        ("aaab", {"given": 1}, (3, 4)),
        ("aaaa", {}, (3, 4)),
        ("abcd", {}, (3, 4)),
        ([None, "0", "0", None], {}, (2, 4)),
        ("aabbcc", {"asked": 0}, (5, 6)),
        ("aabbcc", {"tolerate": 0}, (6, 6)),
        ("aabbcc", {"tolerate": 3}, (3, 6)),
        ("aabbcc", {"asked": 2}, (4, 6)),
        ("aabbccdd", {"asked": 2}, (4, 8)),
        ("aabbcc", {"free": 299}, (5, 6)),
        ("aabbcc", {"free": 299, "given": 2}, (10, 12)),
        ("aabbcc", {"data_shards": 5}, (5, 8)),
        ("aabbcc", {"data_shards": 5, "given": 1}, (5, 6)),
    ],
)
def test_sizing(domains, options, expected):
    assert sized(domains, **options)[:2] == expected


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 1500)), min_size=1, max_size=7),
    st.none() | st.integers(1, 2),
    st.none() | st.integers(1, 6),
    st.integers(1, 2),
)
def test_what_fits_without_domains_fits_with_them(workers, sigma, data_shards, tolerate):
    options = *map(list, zip(*workers, strict=True)), sigma, data_shards, tolerate
    try:
        _, shards, tolerates = sized(*options, asked=0)
    except ValueError:
        return
    found = sized(*options)
    assert found[1] <= max(shards, 2 * found[0])
    assert found[2] >= min(tolerates, tolerate)


@settings(derandomize=True, deadline=None, max_examples=75)
@given(
    st.lists(st.tuples(st.sampled_from("abc"), st.integers(1, 3)), min_size=2, max_size=5),
    st.integers(1, 6),
)
def test_a_domain_is_covered_whenever_twice_the_matrix_can_do_it(workers, needed):
    domains = {f"w{n}": domain for n, (domain, _) in enumerate(workers)}
    ceilings = {f"w{n}": ceiling for n, (_, ceiling) in enumerate(workers)}

    def covered(counts):
        placed = list(zip(counts, domains.values(), strict=True))
        return all(sum(n for n, d in placed if d != lost) >= needed for lost in "abc")

    aim = raise_to_margins(dict.fromkeys(domains, 1), ceilings, domains, needed, 1, 1)
    budget = max(2 * needed, sum(aim.for_workers.values()))
    choices = product(*(range(1, ceiling + 1) for ceiling in ceilings.values()))
    possible = any(covered(counts) for counts in choices if sum(counts) <= budget)
    assert covered(aim.counts.values()) == possible == bool(aim.domains)
    assert sum(aim.counts.values()) <= budget


def placed(domains, data_shards, asked=1, **options):
    model = Model(data_shards, domains=asked)
    for domain in domains:
        model.join(domain=domain, **options)
    model.settle()
    return model


def test_survivors_heal_for_a_domain_and_hand_over_to_its_replacement():
    model = placed("aabbcc", 4)
    model.leave("w0")
    model.leave("w1")
    assert model.settle(wait=0.5) == [1] * 4
    assert (model.settle(), model.domains_spare()) == ([2] * 4, 1)
    model.join(domain="d")
    model.join(domain="d")
    assert (model.settle(), model.domains_spare()) == ([1] * 6, 1)
    assert model.placement.fell_back is None


def test_a_newcomer_in_the_fullest_domain_does_not_cost_the_margin():
    model = placed("aab", 2)
    model.join(domain="a")
    assert (model.settle(), model.domains_spare()) == ([1, 1, 2, 1], 1)
    assert model.placement.fell_back is None


@pytest.mark.parametrize(("domains", "needed", "left"), [("aabbccdd", 4, 6), ("aaabbb", 1, 2)])
def test_scale_down_keeps_a_domain_to_spare(domains, needed, left):
    model = placed(domains, needed)
    going = model.scale_down()
    assert (len(domains) - len(going), model.domains_spare(without=going)) == (left, 1)


def test_no_worker_is_asked_for_or_held_for_a_margin_out_of_reach():
    model = placed("aaaab", 3, fixed=True)
    assert (model.placement.workers_wanted(), model.placement.has_margin()) == (0, True)
    assert len(model.scale_down()) == 1


@pytest.mark.parametrize(
    ("domains", "options", "cause"),
    [
        ("aaab", {"fixed": True}, "workers only.* sigma or memory"),
        ("aaab", {"room": 2}, "workers only.* sigma or memory"),
        ("aaaab", {}, "workers only.* more than twice"),
        ("aaabbb", {"asked": 2}, r"and 1 domain\(s\).* only 2 domains"),
    ],
)
def test_a_fallback_has_its_cause(domains, options, cause):
    assert re.search(cause, placed(domains, 3, **options).placement.fell_back)


def test_one_domain_or_a_passing_shortfall_is_no_fallback():
    assert placed("aaaa", 3).placement.fell_back is None
    model = placed("aabbcc", 4, fixed=True)
    model.leave("w0")
    model.settle(wait=0.5)
    assert (model.placement.fell_back, model.placement.is_waiting()) == (None, True)
    model.settle()
    assert "workers only" in model.placement.fell_back
    assert not model.placement.is_waiting()

import doctest
from fractions import Fraction
from importlib import import_module

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from dask_cec import assign

# The worked examples of Woolsey, Chen and Ji: speeds, sigma, L, load, time, row sets.
PAPER = {
    "example 1, t=1": (
        [2, 2, 3, 3, 4, 4], [1] * 6, 3, "1/3 1/3 1/2 1/2 2/3 2/3", "1/6",
        [("1/3", 0, 4, 5), ("1/3", 1, 2, 3), ("1/6", 2, 4, 5), ("1/6", 3, 4, 5)],
    ),
    "example 1, t=2": (
        [2, 2, 3, 4, 4], [1] * 5, 3, "2/5 2/5 3/5 4/5 4/5", "1/5",
        [("2/5", 0, 3, 4), ("1/5", 1, 2, 4), ("1/5", 1, 2, 3), ("1/5", 2, 3, 4)],
    ),
    "example 1, t=3": (
        [2, 2, 3, 4], [1] * 4, 3, "4/7 4/7 6/7 1", "2/7",
        [("3/7", 0, 2, 3), ("1/7", 0, 1, 3), ("3/7", 1, 2, 3)],
    ),
    "example 1, t=4": ([2, 3, 4], [1] * 3, 3, "1 1 1", "1/2", [("1", 0, 1, 2)]),
    "example 2": (
        [2, 3, 4, 2, 3, 4], [2, 2, 2, 1, 1, 1], 6, "8/11 12/11 16/11 8/11 1 1", "4/11",
        [
            ("1/11", 2, 3, 4, 6, 7, 8), ("3/11", 0, 2, 4, 5, 7, 8),
            ("2/11", 2, 4, 5, 6, 7, 8), ("5/11", 0, 2, 4, 6, 7, 8),
        ],
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", PAPER)
@pytest.mark.parametrize("kind", [int, float, Fraction, np.int32, np.float32])
def test_the_papers_examples(case, kind):
    speeds, sigma, data_shards, load, time, row_sets = PAPER[case]
    found = assign(map(kind, speeds), sigma, data_shards)
    assert found.load == tuple(map(Fraction, load.split()))
    assert found.time == Fraction(time)
    assert [(str(s.fraction), *s.shards) for s in found.row_sets] == row_sets
    assert all(s.rows is None for s in found.row_sets)


@st.composite
def clusters(draw):
    speed = st.integers(1, 20) | st.floats(0.01, 100) | st.fractions(1, 9, max_denominator=12)
    workers = draw(st.lists(st.tuples(speed, st.integers(0, 4)), min_size=1, max_size=12))
    speeds, sigma = map(list, zip(*workers, strict=True))
    sigma[0] = max(sigma[0], 1)
    return speeds, sigma, draw(st.integers(1, sum(sigma)))


seeded = settings(derandomize=True, max_examples=100, deadline=None)


@seeded
@given(clusters())
def test_the_time_is_a_linear_programs_optimum(cluster):
    speeds, sigma, data_shards = cluster
    n = len(speeds)
    best = linprog(
        np.eye(n + 1)[-1],
        A_ub=np.column_stack([np.eye(n), -np.array(speeds, float)]),
        b_ub=np.zeros(n),
        A_eq=[[1] * n + [0]],
        b_eq=[data_shards],
        bounds=[(0, held) for held in sigma] + [(0, None)],
    )
    assert float(assign(*cluster).time) == pytest.approx(best.fun, rel=1e-6)


@seeded
@given(clusters(), st.none() | st.integers(1, 12) | st.integers(1, 10**12))
def test_row_sets_carry_out_the_load(cluster, rows):
    speeds, sigma, data_shards = cluster
    found = assign(speeds, sigma, data_shards, rows)
    owner = np.repeat(range(len(sigma)), sigma)

    assert len(found.row_sets) <= len(speeds)
    assert sum(s.fraction for s in found.row_sets) == 1
    done = [Fraction(0)] * len(speeds)
    for row_set in found.row_sets:
        assert row_set.fraction > 0
        assert len(set(row_set.shards)) == len(row_set.shards) == data_shards
        for shard in row_set.shards:
            done[owner[shard]] += row_set.fraction
    if rows is None:
        assert tuple(done) == found.load
    else:
        assert all(abs(d - m) * rows < 1 for d, m in zip(done, found.load, strict=True))
        edges = [0] + [s.rows.stop for s in found.row_sets]
        assert [s.rows.start for s in found.row_sets] == edges[:-1]
        assert edges[-1] == rows
        assert all(len(s.rows) == s.fraction * rows for s in found.row_sets)


def test_whole_loads_make_one_row_set():
    (only,) = assign([1, 2], [2, 3], 3).row_sets
    assert (only.fraction, only.shards) == (1, (0, 2, 3))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1, 0], [1, 1], 1), ValueError, "positive and finite; got 0"),
        (([1, float("nan")], [1, 1], 1), ValueError, "got nan"),
        (([1, float("inf")], [1, 1], 1), ValueError, "got inf"),
        ((["2"], [1], 1), TypeError, "got '2'"),
        (([1, 1], [1], 1), ValueError, "2 speeds and 1 values of sigma"),
        (([1, 1], [1, -1], 1), ValueError, "sigma .* got -1"),
        (([1, 1], [1, 1.5], 1), ValueError, "sigma .* got 1.5"),
        (([1, 1], [1, 1], 3), ValueError, "holds 2 shards, fewer than data_shards=3"),
        (([], [], 1), ValueError, "holds 0 shards"),
        (([1], [1], 0), ValueError, "data_shards .* got 0"),
        (([1], [1], 1, 0), ValueError, "rows .* got 0"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        assign(*arguments)


def test_the_docstrings_example():
    assert tuple(doctest.testmod(import_module("dask_cec._planning.coded.assign"))) == (0, 2)

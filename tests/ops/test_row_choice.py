"""The rules by which a worker finds a step's rows."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_cec._ops.step import RowChoice, sample_mask


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.data())
def test_any_run_of_any_shard_gets_the_rows_that_numpy_would(data):
    def whole(low, high):
        return data.draw(st.integers(low, high))

    height = whole(1, 300)
    first = whole(0, height - 1)
    rows = range(first, whole(first + 1, height), whole(1, 12))
    every = whole(1, 9)
    mask = np.random.default_rng(height).random(height) < 0.7
    is_masked = data.draw(st.booleans())
    expected = np.isin(np.arange(height), rows) & sample_mask(range(height), every)
    if is_masked:
        expected &= mask

    start = whole(rows.start, rows.stop - 1)
    run = range(start, whole(start + 1, rows.stop), whole(1, 7))
    found = RowChoice(rows, None, every).among(run, mask[run] if is_masked else None)
    assert (expected[run] == (True if found is None else found)).all()


def test_a_sample_has_one_row_from_each_run_and_falls_in_with_no_period():
    sampled = np.flatnonzero(sample_mask(range(640_000), 64))
    assert (sampled // 64 == np.arange(10_000)).all()
    for period in 2, 7, 24, 64, 128:
        counts = np.bincount(sampled % period, minlength=period)
        assert np.abs(counts * period / len(sampled) - 1).max() < 0.2


def test_a_sample_is_the_same_far_into_a_tall_matrix():
    far = 64 * 10**10
    whole = sample_mask(range(far, far + 6400), 64)
    assert whole.sum() == 100
    assert (sample_mask(range(far + 1, far + 6400, 3), 64) == whole[1::3]).all()

"""Every fit on a seeded awkward table is right or warns. See the package `awkward_tables`."""

from collections import Counter

import numpy as np
import pytest

from awkward_tables import judge as judging
from awkward_tables.judge import judge
from awkward_tables.tables import MODELS, ROUTES

# So many seeds give each model each solver once.
_ROUND = len(MODELS) * len(ROUTES)


def test_each_model_by_each_solver():
    outcomes = sum(map(judge, range(_ROUND, 2 * _ROUND)), Counter())
    assert outcomes["right"] >= 0.9 * _ROUND


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("first", range(0, 3000, 250))
def test_thousands_of_tables(first):
    outcomes = sum(map(judge, range(first, first + 250)), Counter())
    assert outcomes["right"] >= 225


@pytest.mark.parametrize("seed", range(len(MODELS)), ids=MODELS)
def test_the_judge_notices_an_error_of_a_hundredth(monkeypatch, seed):
    fit = judging._fit

    def spoilt(case, options):
        said = fit(case, options)
        name = "coef_" if case.y is not None else "singular_values_"
        setattr(case.model, name, getattr(case.model, name) * np.float32(1.01))
        return said

    monkeypatch.setattr(judging, "_fit", spoilt)
    with pytest.raises(AssertionError, match="says nothing"):
        judge(seed)

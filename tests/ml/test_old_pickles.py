"""Models that releases have pickled. The files must never be regenerated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from support import ROOT


@pytest.mark.parametrize("name", ["models-b7ea8d2", "models-of-tables"])
def test_they_predict_print_and_clone(name):
    columns, models = pickle.loads((ROOT / "tests" / "stores" / f"{name}.pickle").read_bytes())
    assert models
    for model, expected in models:
        apply = model.predict if hasattr(model, "predict") else model.transform
        np.testing.assert_allclose(apply(pd.DataFrame(columns)), expected, rtol=1e-12)
        assert repr(clone(model)) == repr(model)

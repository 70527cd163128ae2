"""A fit that is refused for memory costs nothing, and keeps nothing."""

import gc

import numpy as np
import pytest
import scipy.sparse

import dask_cec as cec
from dask_cec import ml
from dask_cec._client import fitting
from dask_cec._planning.memory import Room
from ml_support import assert_same_fit
from support import row_data_bytes, within_memory


def test_too_many_coefficients_are_refused_before_they_are_made(sim, rng):
    A = scipy.sparse.random_array((2000, 200_000), density=1e-5, random_state=rng, format="csr")
    X = cec.encode(A)

    def refused():
        with pytest.raises(MemoryError, match=r"200,000 columns and 1,000 classes.*fewer columns"):
            ml.LogisticRegression().fit(X, np.arange(2000) % 1000)
        with pytest.raises(MemoryError, match=r"200,000 columns and 1,000 target.*fewer targets"):
            ml.Ridge().fit(X, targets)

    targets = np.zeros((2000, 1000))
    within_memory(100e6, refused)  # the coefficients would take 1.6 GB


def test_a_fit_that_is_refused_midway_frees_its_row_data_at_once(sim, A, monkeypatch):
    X = cec.encode(A)
    (matrix,) = sim.coordinator.matrices.values()
    require = Room.require

    def no_room_for_a_hessian(room, size, what, remedy):
        if what == "The Hessian":
            assert matrix._row_data
            room = Room(0, 0)
        require(room, size, what, remedy)

    monkeypatch.setattr(Room, "require", no_room_for_a_hessian)
    assert not gc.isenabled()
    try:  # unlike `pytest.raises`, this keeps no traceback
        ml.LogisticRegression().fit(X, A[:, 0] > 0)
    except MemoryError:
        pass
    else:
        pytest.fail("It was not refused.")
    sim.until(lambda: not matrix._row_data and not any(sim.run(row_data_bytes).values()))


def test_a_fit_whose_square_has_no_room_goes_without_one(sim, A, monkeypatch):
    X, y = cec.encode(A), A[:, 0] + A[::-1, 1] > 0
    monkeypatch.setattr(fitting, "room_for_a_sum", lambda X: 8 * 20**2)
    monkeypatch.delattr(fitting.ViewSteps, "_squares")
    for model in ml.LogisticRegression(), ml.Ridge(), ml.PCA(2):
        assert_same_fit(model, X, A, y, 1e-4)

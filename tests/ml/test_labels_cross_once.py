"""A fit sends its row data once, in its own width, however many samples and columns it takes."""

import gc

import numpy as np
import pytest

import dask_cec as cec
from dask_cec import ml
from dask_cec._planning.row_vectors import Supplies
from dask_cec.ml import _design, _steppers
from ml_support import assert_same_fit
from support import row_data_bytes

HEIGHT = 48_000


@pytest.fixture
def A(rng):
    return rng.standard_normal((HEIGHT, 6))


@pytest.fixture
def sent(monkeypatch):
    """The bytes of each delivery of row data. Hessians come from samples, as on a tall matrix."""
    sizes, of = [], Supplies.of

    def counted(*arguments):
        supplies = of(*arguments)
        sizes.append(supplies.nbytes)
        return supplies

    monkeypatch.setattr(Supplies, "of", counted)
    monkeypatch.setattr(_steppers, "_SMALL_HESSIAN", 0)
    return sizes


@pytest.mark.parametrize(("scheme", "copies"), [("coded", 1), ("replicated", 2)])
def test_a_logistic_fit_puts_under_two_bytes_a_row_on_the_network(sim, A, sent, scheme, copies):
    X = cec.encode(A, scheme=scheme)
    y = A[:, 0] + A[::-1, 1] > 1
    traffic = sim.cluster.network.bytes
    traffic.clear()
    assert_same_fit(ml.LogisticRegression(), X, A, y, 1e-3)
    assert sum(sent) == copies * HEIGHT // 8
    from_the_client = [
        size for (sender, _), size in traffic.items() if sender == sim.client.address
    ]
    assert sum(from_the_client) < 2 * HEIGHT


@pytest.mark.parametrize(
    ("model", "labels", "width"),
    [
        (ml.LogisticRegression(), lambda z: np.digitize(z, [-1, 1]), 1),
        (ml.PoissonRegressor(), lambda z: np.exp(z / 2).astype(int), 1),
        (ml.Ridge(), lambda z: (z + 1e4).astype(np.float32), 4),
        (ml.ElasticNet(alpha=0.01), lambda z: z, 8),
    ],
    ids=["classes", "counts", "float32", "float64"],
)
def test_labels_and_weights_go_in_their_own_width(sim, A, sent, model, labels, width):
    weights = np.linspace(0.5, 2, HEIGHT, dtype=np.float32)
    model.fit(cec.encode(A), labels(A[:, 0] + A[::-1, 1]), sample_weight=weights)
    assert sum(sent) == (width + 4) * HEIGHT


def test_targets_go_once_though_each_is_solved_on_columns_of_its_own(sim, A, sent, monkeypatch):
    monkeypatch.setattr(_design, "_FEW_COLUMNS", {"coded": 4})
    Y = A[:, :2] + A[::-1, 2:4] + 100
    assert_same_fit(ml.ElasticNet(alpha=0.1, tol=1e-8), cec.encode(A), A, Y, 1e-4)
    assert sum(sent) == Y.nbytes


def test_a_mask_goes_once_and_is_freed_with_the_fit(sim, A, sent, rng):
    is_kept = rng.random(HEIGHT) < 0.8
    is_kept[[0, -1]] = True
    view = cec.encode(A)[is_kept]
    y = A[:, 0] + A[::-1, 1] > 1
    assert_same_fit(ml.LogisticRegression(), view, A[is_kept], y[is_kept], 1e-3)
    assert sum(sent) == 2 * HEIGHT // 8
    gc.collect()
    sim.until(lambda: not any(sim.run(row_data_bytes).values()))


@pytest.mark.parametrize("rows", [slice(None), slice(9, 40_000), slice(None, None, -2)], ids=str)
def test_a_sample_or_a_slice_sends_nothing(sim, A, sent, rows):
    view = cec.encode(A)[rows]
    assert_same_fit(ml.PCA(2), view, A[rows], None, 1e-6)
    np.testing.assert_allclose(view.std(axis=0), A[rows].std(axis=0))
    assert sent == []

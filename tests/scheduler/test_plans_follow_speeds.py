"""Plans on real clusters: lazy products follow them and feed the speeds, and σ follows memory."""

import dataclasses

import dask
import numpy as np
import pytest

import dask_cec as cec
from dask_cec._errors import CECWarning
from dask_cec._worker import products
from rig import until
from support import (
    WAYS,
    assert_product,
    assert_rows_follow_the_plan,
    computed_by,
    hide,
    holdings,
    start_recording,
    wrap_kernels,
)


def record_in_no_time():
    """A busy machine could stretch a tiny job until it counted as a measurement."""
    start_recording()
    recording = products.multiply
    wrap_kernels(lambda _, *arguments: dataclasses.replace(recording(*arguments), seconds=1e-6))


def test_lazy_products_follow_the_plan_with_the_store_gone(new_rig, patient, rng, store):
    """It is the paper's example 2. So few products have no deadline yet that could move rows."""
    speeds = [2, 3, 4, 2, 3, 4]
    sigma = [2, 2, 2, 1, 1, 1]
    rig = new_rig()
    # On a matrix too small to measure, the plugin takes a worker's speed from its threads.
    for threads in speeds:
        rig.start(nthreads=threads)
    until(lambda: len(rig.scheduler.running) == len(speeds))
    rig.client.run(record_in_no_time)
    A = rng.standard_normal((6 * 110, 8))
    X = cec.encode(A, store, data_shards=6, sigma=dict(zip(rig.processes, sigma, strict=True)))
    hide(store)
    for M, B in (X, A), (X.T, A.T):
        assert_product((M @ B[0]).compute(), B, B[0])
        assert_rows_follow_the_plan(computed_by(rig), X, speeds, sigma)


def claim_a_pace(seconds_per_row):
    """Have this worker's products say that they took so long."""

    def claiming(multiply, context, job, *rest):
        answer = multiply(context, job, *rest)
        return dataclasses.replace(answer, seconds=job.rows * seconds_per_row)

    wrap_kernels(claiming)


def test_lazy_products_feed_the_speeds(new_rig, patient, A, w):
    rig = new_rig(2)
    X = cec.encode(A, data_shards=4, sigma=4)
    rig.run("w0", claim_a_pace, 2e-4)
    rig.run("w1", claim_a_pace, 5e-5)
    for _ in range(4):
        assert_product((X @ w).compute(), A, w)
    assert X.status().workers["w0"].load == pytest.approx(4 / 5, rel=0.01)


def test_sigma_follows_resources_and_memory(new_rig, A):
    rig = new_rig(2, memory_limit="2 GiB")
    rig.add(memory_limit="4 GiB")
    rig.add(resources={"CEC_SHARDS": 3})
    assert [len(shards) for shards in holdings(cec.encode(A)).values()] == [1, 1, 2, 3]
    assert len(holdings(cec.encode(A, sigma=1))["w3"]) == 1


@pytest.mark.parametrize("way", WAYS)
def test_poor_conditioning_is_avoided_or_else_reported(new_rig, patient, A, w, monkeypatch, way):
    parity = np.array([[0.6, 0.8], [0.6, 0.8 + 1e-7], [0.8, -0.6]])
    monkeypatch.setattr("dask_cec._coding.generator.extend", lambda _, count: parity[:count])
    rig = new_rig(5)
    with dask.config.set({"cec.heal-after": "1h"}):  # or parity is traded for a lost data shard
        X = cec.encode(A, data_shards=2, sigma=1)
    rig.kill("w0", "w1")
    assert_product(WAYS[way](X, w), A, w)
    rig.kill("w4")
    with pytest.warns(CECWarning, match=r"lose about 7\.\d digits"):
        y = WAYS[way](X, w)
    np.testing.assert_allclose(y, A @ w, atol=1e-5)

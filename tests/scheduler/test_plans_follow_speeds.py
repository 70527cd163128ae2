"""Which worker computes which rows, on real clusters."""

import dataclasses
import time

import dask
import numpy as np
import pytest

import dask_cec as cec
from dask_cec._errors import CECWarning
from dask_cec._worker import products
from rig import until
from support import WAYS, assert_product, computed_by, hide, holdings, start_recording, wrap_kernels


def assert_follows(rig, X, A, speeds, sigma):
    """Each shard does just the rows that `assign` gives it.

    From a matrix's fifth check, deadlines have been learnt, and a hiccup could move rows.
    """
    rows = len(A) // X.data_shards
    numbers = [shard for shards in holdings(X).values() for shard in shards]
    expected = {shard: set() for shard in numbers}
    for row_set in cec.assign(speeds, sigma, X.data_shards, rows).row_sets:
        for index in row_set.shards:
            expected[numbers[index]].update(row_set.rows)
    for M, B in (X, A), (X.T, A.T):
        for way in WAYS.values():
            assert_product(way(M, B[0]), B, B[0])
            found = {shard: [] for shard in numbers}
            for name, spans in computed_by(rig).items():
                for shard, start, stop in spans:
                    assert shard in holdings(X)[name]
                    found[shard] += range(start, stop)
            assert found == {shard: sorted(own) for shard, own in expected.items()}


def record_in_no_time():
    """A busy machine could stretch a tiny job until it counted as a measurement."""
    start_recording()
    recording = products.multiply
    wrap_kernels(lambda _, *arguments: dataclasses.replace(recording(*arguments), seconds=1e-6))


def with_speeds(new_rig, speeds):
    """On a matrix too small to measure, the plugin takes a worker's speed from its threads."""
    rig = new_rig()
    for threads in speeds:
        rig.add(nthreads=threads)
    rig.client.run(record_in_no_time)
    return rig


@pytest.fixture(autouse=True)
def _no_healing():
    """Or a worker would trade its parity for a lost data shard, in the middle of a test."""
    with dask.config.set({"cec.heal-after": "1h"}):
        yield


def test_the_papers_example_1_with_the_store_gone(new_rig, patient, rng, store):
    speeds = {"w0": 2, "w1": 2, "w2": 3, "w3": 3, "w4": 4, "w5": 4}
    rig, A = with_speeds(new_rig, speeds.values()), rng.standard_normal((3 * 210, 8))
    X = cec.encode(A, store, data_shards=3, sigma=1)
    hide(store)
    for leaving, loads in [
        (None, [1 / 3, 1 / 3, 1 / 2, 1 / 2, 2 / 3, 2 / 3]),
        ("w3", [2 / 5, 2 / 5, 3 / 5, 4 / 5, 4 / 5]),
        ("w5", [4 / 7, 4 / 7, 6 / 7, 1]),
        ("w0", [1, 1, 1]),
    ]:
        if leaving:
            rig.kill(leaving)
            del speeds[leaving]
        assert [worker.load for worker in X.status().workers.values()] == pytest.approx(loads)
        assert_follows(rig, X, A, speeds.values(), 1)


def test_the_papers_example_2_with_the_store_gone(new_rig, patient, rng, store):
    speeds, sigma = [2, 3, 4, 2, 3, 4], [2, 2, 2, 1, 1, 1]
    rig, A = with_speeds(new_rig, speeds), rng.standard_normal((6 * 110, 8))
    X = cec.encode(A, store, data_shards=6, sigma=dict(zip(rig.processes, sigma, strict=True)))
    hide(store)
    assert_follows(rig, X, A, speeds, sigma)
    rig.kill("w2")
    assert_follows(rig, X, A, [2, 3, 2, 3, 4], [2, 2, 1, 1, 1])


def throttle(seconds_per_row):
    def slowly(multiply, context, job, *rest):
        began = time.perf_counter()
        answer = multiply(context, job, *rest)
        time.sleep(job.rows * seconds_per_row)
        return dataclasses.replace(answer, seconds=time.perf_counter() - began)

    wrap_kernels(slowly)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.replicas(way=["eager"])
def test_the_plan_follows_measured_speed(new_rig, encode, A, w, store, way):
    rig = new_rig(2)
    X = encode(A, store, data_shards=4, sigma=4)
    with dask.config.set({"cec.balance": "equal"}):
        equal = cec.open_coded(store, sigma=X.data_shards)

    def share_of_w0(M):
        assert_product(WAYS[way](M, w), A, w)
        return M.status().workers["w0"].load / M.data_shards

    rig.run("w0", throttle, 2e-4)
    rig.run("w1", throttle, 5e-5)
    until(lambda: share_of_w0(X) < 0.3)
    assert [share_of_w0(equal) for _ in range(5)] == pytest.approx([0.5] * 5, abs=0.001)
    rig.run("w1", throttle, 8e-4)
    until(lambda: share_of_w0(X) > 0.7)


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
    X = cec.encode(A, data_shards=2, sigma=1)
    rig.kill("w0", "w1")
    assert_product(WAYS[way](X, w), A, w)
    rig.kill("w4")
    with pytest.warns(CECWarning, match=r"lose about 7\.\d digits"):
        y = WAYS[way](X, w)
    np.testing.assert_allclose(y, A @ w, atol=1e-5)

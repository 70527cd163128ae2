"""Who goes in a scale-down: Dask's choice, but for the margin, whole jobs and kept workers."""

import dask
import numpy as np
import pytest
from distributed import Event

import dask_cec as cec
from dask_cec._protocol.internals import on_client
from rig import until
from scaling_support import API, job_cluster, order, target, to_close
from support import assert_all_products, coordinator, counts


def test_an_idle_worker_goes_before_a_busy_one_with_fewer_shards(new_rig, A):
    rig = new_rig(4)
    X = cec.encode(A, data_shards=3, sigma={"w0": 1, "w1": 2, "w2": 2, "w3": 2})
    busy = rig.client.submit(Event.wait, done := Event(), workers=["w0"])
    until(lambda: rig.scheduler.workers[rig.address("w0")].processing)
    (retired,) = rig.client.retire_workers(n=1).values()
    assert retired["name"] != "w0"
    done.set()
    assert busy.result()
    assert X.status().tolerates == 1


def test_within_the_margin_every_answer_is_dasks_own(new_rig, A):
    rig = new_rig(6, memory_limit="1 GB")
    sizes = {"w0": 10, "w1": 20, "w2": 30, "w3": 40, "w4": 50, "w5": 100_000}
    data = [rig.client.scatter(np.ones(n), workers=[name]) for name, n in sizes.items()]
    questions = [
        {"n": 0},
        {"n": 2},
        {"target": 4},
        {"n": 3, "minimum": 5},
        {"memory_ratio": 4500},
        {"n": 3, "key": lambda worker: int(worker.name[1]) // 2},
    ]

    def answers():
        async def ask():
            return [rig.scheduler.workers_to_close(attribute="name", **q) for q in questions]

        return rig.client.sync(ask)

    alone = answers()
    assert list(map(len, alone)) == [0, 2, 2, 1, 2, 2]
    cec.encode(A, data_shards=3, sigma=1)
    until(lambda: len(rig.scheduler.tasks) == len(data))
    assert answers() == alone


def test_the_next_in_dasks_order_stands_in_for_a_worker_that_must_stay(new_rig, A):
    rig = new_rig(4)
    first, second, third, last = order(rig, n=4)
    cec.encode(A, data_shards=1, sigma={first: 1, second: 0, third: 0, last: 1})
    until(lambda: not rig.scheduler.tasks)
    assert order(rig, n=1) == [second]
    assert order(rig, n=4) == [second, third]


def test_a_second_group_is_not_preferred_for_its_names(new_rig, A):
    rig = new_rig(6)
    # Whichever two Dask would keep longest, their shards and names give no reason to pick them.
    alone = order(rig, n=6)
    for name, address in [(name, rig.address(name)) for name in alone[-2:]]:
        rig.scheduler.workers[address].name = f"a-{name}"
    cec.encode(A, data_shards=3, sigma=1)
    until(lambda: not rig.scheduler.tasks)
    assert order(rig, n=2) == alone[:2]


def test_kept_workers_are_never_offered_nor_counted(new_rig, A):
    rig = new_rig(2, config=API)
    rig.add(2, resources={"CEC_KEEP": 1})
    rig.client.register_plugin(cec.CECPlugin())
    assert to_close(rig) == to_close(rig, n=4) == to_close(rig, target=0) == {"w0", "w1"}
    assert len(to_close(rig, target=1)) == 1
    assert target(rig) == 0
    X = cec.encode(A, data_shards=2, sigma=1)
    assert target(rig) == 1
    assert to_close(rig, n=4) in ({"w0"}, {"w1"})
    rig.kill("w0", "w1")
    until(lambda: X.status().live_shards == 2)
    assert target(rig) == 1


def test_lingering_never_asks_for_a_size_that_would_cost_a_holder(new_rig, A, w):
    rig = new_rig(5, config=API)
    names = order(rig, n=5)
    with dask.config.set({"cec.linger": "1h"}):
        X = cec.encode(A, data_shards=1, sigma=dict(zip(names, [0, 1, 0, 1, 1], strict=True)))
    X.matvec(w)
    until(lambda: not rig.scheduler.tasks and not X._matrix.link()._is_following)
    assert to_close(rig, target=target(rig)) == {names[0]}


@pytest.fixture
def jobs():
    with job_cluster() as both:
        yield both


def test_adapt_closes_whole_jobs_and_keeps_the_margin(jobs, A):
    cluster, client = jobs
    cluster.scale(3)
    X = cec.encode(A, data_shards=2, sigma=1)
    until(lambda: len(counts(X)) == 6)
    adaptive = cluster.adapt(interval=0, wait_count=1)
    for _ in range(10):
        client.sync(adaptive.adapt)
        assert X.status().tolerates >= 1
    ((_, change),) = adaptive.log
    assert len(change["workers"]) == 2
    assert len({name.split("-")[0] for name in change["workers"]}) == 1
    assert not client.sync(client.scheduler.workers_to_close, target=3)
    assert_all_products(X, A)

    # One worker is lacking, but an odd target would cancel the job that brings it.
    client.retire_workers(list(cluster.scheduler.workers)[:2])
    until(lambda: len(coordinator(cluster).roster.workers) == 2)
    assert client.sync(client.scheduler.adaptive_target) == 4


def test_what_the_client_knows_of_its_cluster(jobs):
    cluster, client = jobs
    assert on_client.job_suffixes(client) == ["-0", "-1"]
    assert on_client.workers_launched(client) == 0
    cluster.scale(2)
    until(lambda: len(cluster.workers) == 2)
    assert on_client.workers_launched(client) == 4
    client.sync(cluster.workers[0].close)
    assert on_client.workers_launched(client) == 2

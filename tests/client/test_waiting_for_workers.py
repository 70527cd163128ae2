"""L lasts for the store's life, so nothing that passes may decide it."""

import pytest
from distributed.core import Status

import dask_cec as cec
from dask_cec._errors import CECWarning
from dask_cec._opening.reservation import ClientReservation
from dask_cec._placement.sizing import CandidateWorker, Sigma, helpful
from rig import until
from scaling_support import job_cluster
from support import in_thread


@pytest.fixture
def surveys(monkeypatch):
    """What each survey of the cluster found, so far."""
    found, survey = [], ClientReservation.survey

    def recording(self, **options):
        found.append(survey(self, **options))
        return found[-1]

    monkeypatch.setattr(ClientReservation, "survey", recording)
    return found


def passed_over(surveys, usable):
    """Whether an encode could have settled for ``usable`` workers, and has looked again."""
    return sum(len(s.workers) == usable and not s.undecided for s in surveys) >= 2


def stop(worker, away):
    if away:
        worker.stop()
    else:
        worker.resume()


def pause_for_memory(worker, away):
    worker.set_status(Status.paused if away else Status.running)


@pytest.fixture(params=[stop, pause_for_memory])
def two_away(request, sim):
    """Take two of four workers away. The value brings them back."""
    workers = sim.coordinator.roster.workers.values()
    sim.until(lambda: all(worker.health.is_usable for worker in workers))

    def set_away(away):
        for name in "w0", "w1":
            request.param(sim.workers[name], away)

    set_away(True)
    sim.until(lambda: request.param is stop or len(sim.cluster.scheduler.running) == 2)
    return lambda: set_away(False)


@pytest.mark.parametrize("options", [{}, {"data_shards": 3, "sigma": 1}], ids=["default", "given"])
def test_encode_waits_for_workers_that_stall(sim, two_away, surveys, A, options):
    sim.later(20, two_away)
    X = cec.encode(A, **options)
    assert passed_over(surveys, 2)
    assert X.data_shards == 3
    sim.until(lambda: X.status().live_shards == 4)


def test_if_they_stay_away_the_choice_is_explained(two_away, A):
    why = r"data_shards=1 for 2 worker.* 'w0' is (not answering|paused), worker 'w1' is"
    with pytest.warns(CECWarning, match=why):
        X = cec.encode(A, timeout=1)
    assert X.data_shards == 1


def test_a_given_l_waits_for_nobody_that_it_does_not_need(two_away, surveys, A):
    assert set(cec.encode(A, data_shards=1).status().workers) == {"w2", "w3"}
    assert sum(not survey.undecided for survey in surveys) == 1


def test_a_cluster_that_is_all_paused_is_not_called_empty(new_sim, A):
    sim = new_sim(1)
    pause_for_memory(sim.workers["w0"], True)
    sim.until(lambda: not sim.cluster.scheduler.running)
    with pytest.raises(cec.NotEnoughShardsError, match=r"worker 'w0' is paused after 0\.5 s"):
        cec.encode(A, timeout=0.5)


def test_workers_that_join_one_by_one_are_all_counted(new_sim, surveys, A):
    sim = new_sim(0)
    for seconds in 1, 1, 2.5:
        sim.later(seconds, sim.start)
    assert cec.encode(A).data_shards == 2
    assert passed_over(surveys, 2)


def test_launched_workers_are_awaited_but_retired_ones_are_not(surveys, A):
    with job_cluster(queued={1}) as (cluster, client):
        cluster.scale(2)
        client.wait_for_workers(2)
        encoding = in_thread(cec.encode, A)
        until(lambda: encoding.done() or passed_over(surveys, 2))
        client.sync(cluster.workers[1].run)
        assert encoding.result().data_shards == 3
        client.sync(cluster.workers[1].close)
        assert cec.encode(A).data_shards == 1


def test_a_worker_with_no_room_is_named(new_sim, A):
    sim = new_sim(3)
    name = sim.start()
    sim.workers[name].memory_manager.memory_limit = 1000
    with pytest.warns(CECWarning, match="for 3 worker.* 'w3' has no room for a shard"):
        cec.encode(A)


@pytest.mark.parametrize(
    ("free", "given", "data_shards", "expected"),
    [
        ([500, 500], None, 3, 2),
        ([500, 300], None, 3, 1),
        ([300, 300], None, None, 2),
        ([900, 500], 2, 3, 0),
        ([500, 500], {"0": 0}, None, 1),
    ],
)
def test_only_workers_that_help_are_a_reason_to_ask_for_more(free, given, data_shards, expected):
    machines = [CandidateWorker(number, 1000, room) for number, room in enumerate(free)]
    rule = Sigma.among(machines, given)
    assert helpful(machines, rule, data_shards, lambda count: (1200 // count, 0)) == expected


def test_useless_newcomers_do_not_raise_what_an_encode_asks_for(new_sim, surveys, A):
    sim = new_sim(1)
    sim.coordinator.scaling.last_asked = sim.now  # as if by an autoscaler
    wanted = []

    def start(resources):
        (reservation,) = sim.coordinator.reservations.values()
        wanted.append(reservation.wanted)
        sim.start(resources)

    for seconds, resources in (3, {"CEC_SHARDS": 0}), (6, {"CEC_SHARDS": 0}), (9, {}):
        sim.later(seconds, start, resources)
    assert cec.encode(A, data_shards=1).status().tolerates == 1
    assert all(passed_over(surveys, usable) for usable in (1, 2, 3))
    assert wanted == [2, 2, 2]


def poll_as_the_operator(sim):
    sim.coordinator.scaling.last_asked = sim.now
    sim.later(20, poll_as_the_operator, sim)


@pytest.mark.parametrize(("scheme", "needed"), [("coded", 4), ("replicated", 6)])
def test_an_encode_asks_for_all_the_pods_that_it_lacks_and_waits_for_them(
    new_sim, A, scheme, needed
):
    sim = new_sim(0)
    sim.until(lambda: hasattr(sim.cluster.scheduler, "coordinator"))
    poll_as_the_operator(sim)
    wanted = []

    def start_pods():
        (reservation,) = sim.coordinator.reservations.values()
        wanted.append(reservation.wanted)
        for _ in range(reservation.wanted - len(sim.workers)):
            sim.start({"CEC_SHARDS": 1})

    sim.later(30, start_pods)
    sim.later(200, start_pods)
    assert cec.encode(A, scheme=scheme, data_shards=3).status().tolerates == 1
    assert wanted == [2, needed]


def test_an_encode_settles_for_a_short_margin_if_no_more_pods_come(new_sim, A):
    sim = new_sim(3)
    poll_as_the_operator(sim)
    began = sim.now
    with pytest.warns(CECWarning, match="too small for tolerate=1"):
        cec.encode(A, data_shards=3, sigma=1)
    assert 60 <= sim.now - began < 65

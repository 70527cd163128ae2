"""L lasts for the store's life, so nothing that passes may decide it."""

import time

import pytest

import dask_cec as cec
from dask_cec._errors import CECWarning
from dask_cec._opening.reservation import _ARRIVAL_SECONDS, ClientReservation
from dask_cec._placement.sizing import CandidateWorker, Sigma, helpful
from rig import until
from scaling_support import job_cluster
from support import CONT, STOP, coordinator, in_thread, pause, plant


@pytest.fixture
def surveys(monkeypatch):
    """What each survey of the cluster found, so far."""
    found, survey = [], ClientReservation.survey

    def recording(self, **options):
        found.append(survey(self, **options))
        return found[-1]

    monkeypatch.setattr(ClientReservation, "survey", recording)
    return found


def until_passed_over(surveys, encoding, usable):
    """Wait until an encode could have settled for ``usable`` workers, and has looked again."""

    def enough():
        return sum(len(s.workers) == usable and not s.undecided for s in surveys) >= 2

    until(lambda: encoding.done() or enough())


def stop(rig, name, away):
    rig.send(name, STOP if away else CONT)


def pause_for_memory(rig, name, away):
    rig.run(name, pause, away)


@pytest.fixture(params=[stop, pause_for_memory])
def two_away(request, rig):
    """Take two of four workers away. The value brings them back."""
    rig.client.register_plugin(cec.CECPlugin())
    workers = coordinator(rig).roster.workers.values()
    until(lambda: all(worker.available for worker in workers))

    def set_away(away):
        for name in "w0", "w1":
            request.param(rig, name, away)

    set_away(True)
    until(lambda: request.param is stop or len(rig.scheduler.running) == 2)
    return lambda: set_away(False)


@pytest.mark.parametrize("options", [{}, {"data_shards": 3, "sigma": 1}], ids=["default", "given"])
def test_encode_waits_for_workers_that_stall(two_away, surveys, A, options):
    encoding = in_thread(lambda: cec.encode(A, **options))
    until_passed_over(surveys, encoding, 2)
    two_away()
    X = encoding.result()
    assert X.data_shards == 3
    until(lambda: X.status().live_shards == 4)


def test_if_they_stay_away_the_choice_is_explained(two_away, A):
    why = r"data_shards=1 for 2 worker.* 'w0' is (not answering|paused), worker 'w1' is"
    with pytest.warns(CECWarning, match=why):
        X = cec.encode(A, timeout=1)
    assert X.data_shards == 1


def test_a_given_l_waits_for_nobody_that_it_does_not_need(two_away, surveys, A):
    assert set(cec.encode(A, data_shards=1).status().workers) == {"w2", "w3"}
    # Waiting them out would take some sixty surveys.
    assert sum(not survey.undecided for survey in surveys) < 10


def test_a_cluster_that_is_all_paused_is_not_called_empty(new_rig, A):
    rig = new_rig(1)
    rig.run("w0", pause, True)
    until(lambda: not rig.scheduler.running)
    with pytest.raises(cec.NotEnoughShardsError, match=r"worker 'w0' is paused after 0\.5 s"):
        cec.encode(A, timeout=0.5)


def test_workers_that_join_one_by_one_are_all_counted(new_rig, surveys, A):
    def data_shards():
        """None if a busy machine kept the last worker until the window had closed."""
        surveys.clear()
        rig = new_rig(0)
        encoding = in_thread(cec.encode, A)
        until(lambda: surveys)
        began = time.monotonic()
        rig.add(2)
        until_passed_over(surveys, encoding, 2)
        rig.add(1)
        was_in_time = time.monotonic() - began < _ARRIVAL_SECONDS - 0.5
        X = encoding.result()
        return X.data_shards if was_in_time or X.data_shards == 2 else None

    assert until(data_shards) == 2


def test_launched_workers_are_awaited_but_retired_ones_are_not(surveys, A):
    with job_cluster(queued={1}) as (cluster, client):
        cluster.scale(2)
        client.wait_for_workers(2)
        encoding = in_thread(cec.encode, A)
        until_passed_over(surveys, encoding, 2)
        client.sync(cluster.workers[1].run)
        assert encoding.result().data_shards == 3
        client.sync(cluster.workers[1].close)
        assert cec.encode(A).data_shards == 1


def limit_memory(limit, dask_worker):
    pause(False, dask_worker)
    plant(dask_worker.memory_manager, "memory_limit", limit)


def test_a_worker_with_no_room_is_named(rig, A):
    rig.run("w3", limit_memory, 1 << 20)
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


def test_useless_newcomers_do_not_raise_what_an_encode_asks_for(new_rig, surveys, A):
    rig = new_rig(1)
    client = rig.client
    client.register_plugin(cec.CECPlugin())
    client.sync(client.scheduler.adaptive_target)
    encoding = in_thread(lambda: cec.encode(A, data_shards=1))
    until_passed_over(surveys, encoding, 1)
    (reservation,) = coordinator(rig).reservations.values()
    for usable in 2, 3:
        rig.add(resources={"CEC_SHARDS": 0})
        until_passed_over(surveys, encoding, usable)
        assert reservation.wanted == 2
    rig.add()
    assert encoding.result().status().tolerates == 1

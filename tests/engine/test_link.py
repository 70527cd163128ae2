"""How an eager product reaches the workers."""

import socket

import dask
import numpy as np
import pytest
from distributed import Client
from distributed.security import Security

import dask_cec as cec
from dask_cec._protocol import rpc
from rig import until
from support import KILL, STOP, assert_all_products, assert_product, coordinator, trap


@pytest.fixture
def relayed():
    return []


def count_relays(rig, relayed):
    relay = rig.scheduler.handlers[rpc.RELAY]

    async def counting(comm, to, body):
        relayed.append(body)
        return await relay(comm, to, body)

    rig.scheduler.handlers[rpc.RELAY] = counting


def test_reachable_workers_are_called_directly(new_rig, A, w, relayed):
    rig = new_rig(3)
    X = cec.encode(A)
    link = X._matrix.link()
    while len(link.calls.reached) < 3:
        X.matvec(w)
    count_relays(rig, relayed)
    assert_all_products(X, A)
    assert not relayed


@pytest.mark.parametrize("wall", ["refuses", "swallows"])
def test_a_client_that_reaches_only_the_scheduler(new_rig, rng, relayed, monkeypatch, wall):
    rig, A = new_rig(4), rng.standard_normal((60_000, 9))
    with socket.socket() as dead_end:
        dead_end.bind(("127.0.0.1", 0))
        if wall == "swallows":
            dead_end.listen()
        connect, port = rig.client.rpc.connect, dead_end.getsockname()[1]
        monkeypatch.setattr(
            rig.client.rpc,
            "connect",
            lambda to: connect(to if to == rig.scheduler.address else f"tcp://127.0.0.1:{port}"),
        )
        with dask.config.set({"cec.grace": "4s"}):  # so that no call is made twice
            X = cec.encode(A, sigma=1)
        count_relays(rig, relayed)
        assert_all_products(X, A)
        assert len(relayed) == 8
        # Large arrays pass through the scheduler unopened.
        assert not any(isinstance(part, np.ndarray | memoryview) for part in relayed[-1])

        rig.run("w0", trap, "rows begin", KILL if wall == "refuses" else STOP)
        assert_product(X.matvec(A[0]), A, A[0])


def test_direct_to_workers_false_is_honoured(new_rig, patient, A, w, relayed):
    rig = new_rig(3)
    with Client(rig.scheduler.address, direct_to_workers=False) as client:
        X = cec.encode(A)
        count_relays(rig, relayed)
        assert_product(X.matvec(w), A, w)
        assert len(relayed) == 3
        assert not set(client.rpc.available) & set(rig.scheduler.workers)


def test_tls(new_rig, A, w):
    rig = new_rig(3, security=Security.temporary(), protocol="tls")
    assert all(address.startswith("tls://") for address in rig.scheduler.workers)
    X = cec.encode(A)
    assert_all_products(X, A)
    assert X._matrix.link().calls.reached
    rig.run("w1", trap, "rows begin", KILL)
    assert_all_products(X, A)


def test_an_asynchronous_caller_gets_an_error_not_a_deadlock(rig, A, w):
    X = cec.encode(A)

    async def on_the_loop():
        return X.matvec(w)

    with pytest.raises(TypeError, match="cannot run on Dask's event loop"):
        rig.client.sync(on_the_loop)


def test_a_product_after_an_idle_second_asks_the_scheduler_once(rig, A, w, monkeypatch):
    X, asked = cec.encode(A), []
    link = X._matrix.link()
    X.matvec(w)
    until(lambda: not link._is_following)
    start = link._start_following
    monkeypatch.setattr(link, "_start_following", lambda: asked.append(1) or start())
    assert_product(X.matvec(w), A, w)
    assert len(asked) == 1


def test_the_last_product_is_reported_however_late_the_scheduler_answers(rig, A, w, monkeypatch):
    monkeypatch.setattr("dask_cec._engine.link._FOLLOW_SECONDS", 0.05)
    X = cec.encode(A)
    (matrix,) = coordinator(rig).matrices.values()
    for count in range(1, 4):
        X.matvec(w)
        until(lambda count=count: matrix.products == count, 20)

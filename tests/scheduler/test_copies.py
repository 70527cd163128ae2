"""Copies on real clusters: growth, healing, domains, scale-down and damage."""

import json
from functools import partial
from urllib.request import urlopen

import dask
import numpy as np
import pytest

import dask_cec as cec
from dask_cec._errors import CECWarning
from replica_support import skewed
from rig import until
from scaling_support import to_close
from support import (
    assert_all_products,
    assert_steps,
    coordinator,
    counts,
    flip_a_bit,
    hide,
    holdings,
    ours,
    resident_bytes,
)


@pytest.fixture
def S(rng):
    return skewed(rng)


def test_a_grown_cluster_shares_the_copies_and_shrinks_with_its_margin(new_rig, S, store):
    rig = new_rig(3)
    with dask.config.set({"cec.heal-after": 0, "cec.linger": 0}):
        X = cec.encode(S, store)
    size, margins = sum(rig.client.run(resident_bytes).values()), []

    def watching(condition):
        return until(lambda: margins.append(X.status().tolerates) or condition())

    rig.add(3)
    watching(lambda: list(counts(X).values()) == [2] * 6)
    until(lambda: sum(rig.client.run(resident_bytes).values()) == size)
    assert_all_products(X, S.toarray())

    # These show the target too, and must not be taken for an autoscaler.
    scaling, site = coordinator(rig).scaling, f"http://127.0.0.1:{rig.scheduler.http_server.port}"
    assert b"\ndask_scheduler_desired_workers 6.0\n" in urlopen(f"{site}/metrics").read()
    assert json.load(urlopen(f"{site}/json/counts.json"))["desired_workers"] == 6
    assert not scaling.autoscaled
    assert not scaling.departures

    # Nobody can go at first. Being asked makes the others stand in.
    assert not to_close(rig, n=6)
    watching(lambda: rig.client.sync(rig.client.scheduler.adaptive_target) == 3)
    hide(store)
    assert len(rig.client.retire_workers(n=3)) == 3
    assert not to_close(rig, n=6)
    watching(lambda: list(counts(X).values()) == [4] * 3)
    assert min(margins) == 1
    assert_all_products(X, S.toarray())


def test_a_domain_is_covered_and_healed_and_the_bits_repeat(new_rig, S, store, rng):
    rig, S = new_rig(), S * np.pi
    for domain in "aabbcc":
        rig.start(before=partial(dask.config.set, {"cec.domain": domain}))
    until(lambda: len(rig.scheduler.running) == 6)
    with dask.config.set({"cec.heal-after": 0, "cec.balance": "data"}):
        X = cec.encode(S, store)
    w = rng.standard_normal(23)

    def bits():
        return np.hstack(
            [X.rmatvec(X.matvec(w)), (X.T @ (X @ w)).compute(), X.gram() @ w]
        ).tobytes()

    first = bits()
    assert (X.status().tolerates, X.status().tolerates_domains) == (1, 1)
    rig.kill("w0", "w1", wait=False)
    assert bits() == first
    until(lambda: list(counts(X).values()) == [6] * 4)
    assert X.status().tolerates_domains == 1
    with dask.config.set({"cec.heal-after": "1h"}):
        Y = cec.open_coded(store)
    X.release()
    hide(store)
    rig.kill("w2", "w3")
    assert_steps(Y, S.toarray())


def test_a_damaged_block_lives_on_in_memory_until_its_holders_go(new_rig, S, store):
    rig = new_rig(2)
    X = cec.encode(S, store)
    for path in store.glob("g-*/shards/[012]/*/data/c.0"):
        flip_a_bit(path)
    with pytest.warns(CECWarning, match=r"shard \d is damaged: the data array") as caught:  # noqa: PT031
        rig.add()
        until(lambda: ours(caught) and "w2" in holdings(X))
    assert holdings(X)["w2"] == (3,)
    assert_all_products(X, S.toarray())
    rig.kill("w0", "w1")
    with pytest.raises(cec.CorruptShardError, match="stored only once"):
        X.matvec(np.ones(23))
    assert (X.status().live_shards, X.status().tolerates) == (1, 0)
    with pytest.raises(cec.CorruptShardError, match="the data array"):
        cec.open_coded(store)
    rig.kill("w2")
    assert "0 shards live, 4 needed" in X._repr_html_()

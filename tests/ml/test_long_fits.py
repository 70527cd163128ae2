"""Fits through lost and joining workers and Ctrl-C, and what they show meanwhile."""

import io
import itertools
import logging
import re
import signal
import sys
import threading

import numpy as np
import pytest
from sklearn import datasets
from sklearn.preprocessing import scale

import dask_cec as cec
from dask_cec import ml
from dask_cec._display import progress
from ml_support import assert_close, assert_same_fit
from rig import until
from support import CONT, STOP, coordinator, hide, holdings, in_thread

A, y = datasets.load_breast_cancer(return_X_y=True)


def holder_of_data(X):
    return next(name for name, shards in holdings(X).items() if 0 in shards)


@pytest.mark.replicas
def test_a_worker_is_killed_and_another_joins(rig, encode, passes):
    X = encode(A)
    victim, joined = holder_of_data(X), []
    passes.at[4] = lambda: rig.kill(victim, wait=False)
    passes.at[9] = lambda: joined.extend(rig.add(1)) or until(lambda: joined[0] in holdings(X))
    assert_same_fit(ml.LogisticRegression(), X, A, y, 1e-5)
    assert not passes.at
    assert victim not in holdings(X)


def test_every_model_on_rows_that_only_parity_has(sim, store, passes):
    """Decoded rows have rounding, which must not make a constant column look alive."""
    B = np.column_stack([scale(A[:, :8]) + 1, np.full(len(A), 0.7)])
    X = cec.encode(B, store, sigma=1)
    hide(store)
    victim = holder_of_data(X)
    passes.at[1] = lambda: sim.kill(victim, wait=False)
    for model in ml.PCA(3), ml.TruncatedSVD(), ml.Ridge(), ml.ElasticNet(0.01):
        assert_same_fit(model, X, B, y, 1e-5)
    assert ml.PoissonRegressor(alpha=0).fit(X[1:], y[1:]).coef_[-1] == 0
    assert victim not in holdings(X)


@pytest.mark.parametrize("is_handle", [True, False], ids=["a handle", "an array"])
def test_ctrl_c_while_a_pass_waits(rig, passes, is_handle):
    X = cec.encode(A) if is_handle else A
    model = ml.LogisticRegression().fit(X, y)
    before, main = dict(vars(model)), threading.main_thread().ident

    def freeze_and_interrupt():
        for name in rig.processes:
            rig.send(name, STOP)
        in_thread(lambda: until(is_waiting) and signal.pthread_kill(main, signal.SIGINT))

    def is_waiting():
        frames = [sys._current_frames()[main]]
        while frames[-1].f_back:
            frames.append(frames[-1].f_back)
        return "finish" in (frame.f_code.co_name for frame in frames)

    def handler(*_):
        for name in rig.processes:
            rig.send(name, CONT)
        raise KeyboardInterrupt

    passes.at[len(passes) + 3] = freeze_and_interrupt
    usual = signal.signal(signal.SIGINT, handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit(X[:, :5], y)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert vars(model).keys() == before.keys()
    assert all(value is before[name] for name, value in vars(model).items())
    assert len(coordinator(rig).matrices) == is_handle
    assert_close(model.fit(X, y).coef_, before["coef_"], 1e-7)


@pytest.mark.parametrize(
    ("is_terminal", "tick", "is_shown"), [(True, 0.2, True), (True, 0, False), (False, 0.2, False)]
)
def test_progress(sim, monkeypatch, caplog, is_terminal, tick, is_shown):
    X, screen = cec.encode(scale(A)), io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(progress, "monotonic", itertools.count(0, tick).__next__)
    with monkeypatch.context() as patch, caplog.at_level(logging.INFO, "dask_cec.ml"):
        patch.setattr(sys, "stderr", screen)
        model = ml.LogisticRegression().fit(X, y)
    line = rf"LogisticRegression: pass \d+, iteration {model.n_iter_[0]}, error \S+ for tol 0.0001"
    assert re.search(line, caplog.text)
    if is_shown:
        assert screen.getvalue().count("\r") > 5
        assert re.search(rf"\r{line}, \d+ s *\n$", screen.getvalue())
    else:
        assert "LogisticRegression" not in screen.getvalue()

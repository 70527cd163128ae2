"""Ctrl-C at any instant of a wait for Zarr's event loop, or for Dask's."""

import asyncio
import gc
import itertools
import signal
import sys
import threading

import pytest

from dask_cec._engine.scheduler import SchedulerLink
from dask_cec._store import io
from rig import until
from support import in_thread


@pytest.fixture(params=["zarr", "dask"])
def run(request):
    if request.param == "dask":
        return SchedulerLink(request.getfixturevalue("rig").client).run
    io.run(asyncio.sleep(0))  # which starts the loop
    return io.run


def interrupted(instant, function):
    """Return what the function did, and the instants that it passed.

    Python handles a signal as a function begins, or as one in C returns.
    """
    passed = []

    def count(frame, event, _):
        if event in ("call", "c_return"):
            passed.append(frame.f_code.co_name)
            if len(passed) > instant:
                raise KeyboardInterrupt

    gc.disable()  # or some other test's finalizer might get the interrupt
    sys.setprofile(count)
    try:
        return function(), passed
    except KeyboardInterrupt:
        return "interrupted", passed
    finally:
        sys.setprofile(None)
        gc.enable()


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
def test_an_interrupt_at_any_instant_leaves_the_loop_working_and_the_work_ended(run):
    running = []

    async def work():
        running.append(None)
        try:
            return await asyncio.sleep(0.005, "done")
        finally:
            running.pop()

    for instant in itertools.count():
        found, passed = interrupted(instant, lambda: run(work()))
        if len(passed) <= instant:
            break
        assert found == "interrupted", passed
        assert in_thread(run, work()).result(30) == "done", passed
        until(lambda: not running)
    assert found == "done"
    assert instant > 10


def test_a_signal_that_does_not_wake_the_wait_still_ends_it(run, monkeypatch):
    """One that comes just before the wait does not, and nor does one to another thread."""
    monkeypatch.setattr(io, "_SETTLE_SECONDS", 0.01)
    outcomes = []

    async def stalled():
        await asyncio.sleep(0.05)  # the test holds either way, but tells more of a caller asleep
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)
        try:
            outcomes.append(await asyncio.sleep(30, "sat out"))
        except asyncio.CancelledError:
            outcomes.append("cancelled")

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(stalled())
    finally:
        signal.signal(signal.SIGINT, before)
    assert until(lambda: outcomes) == ["cancelled"]


def test_a_call_from_the_loop_itself_is_refused(run):
    async def nested():
        return run(asyncio.sleep(0))

    with pytest.raises(TypeError, match="from an ordinary thread or task"):
        run(nested())

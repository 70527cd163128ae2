"""Processes that differ in their release, and schedulers that restart."""

import re
import sys
import tomllib
from functools import partial
from importlib.metadata import version

import pytest
from click.testing import CliRunner
from distributed import Client, Scheduler
from packaging.requirements import Requirement
from packaging.version import Version

import dask_cec as cec
from dask_cec._display.cli import cec as command
from rig import until
from support import ROOT, assert_all_products, ours, states


def test_the_version_is_the_distributions():
    assert cec.__version__ == version("dask-cec")


def become(release):
    """The first release had no ``__version__``."""
    if release == "0.1.0":
        del cec.__version__
    else:
        cec.__version__ = release
    sys.modules["dask_cec._worker.plugin"] = None  # nor may anything else be alike


@pytest.mark.parametrize("release", ["0.1.0", "99.0"])
def test_a_worker_with_another_release_is_left_out_by_name(new_rig, A, release):
    rig = new_rig(3)
    rig.add(before=partial(become, release))
    with pytest.warns(UserWarning, match=f"'w3' is left out: it has dask-cec {release}, and the"):
        X = cec.encode(A, timeout=2)
    assert (X.data_shards, states(X)["w3"]) == (2, "left out")
    assert_all_products(X, A)


def test_a_scheduler_with_another_release_is_an_error(new_rig, A, store, monkeypatch):
    rig = new_rig(2)
    cec.encode(A, store).release()
    # The scheduler shares this process, and answers from the package's attribute.
    monkeypatch.setattr(cec, "__version__", "99.0")
    for use in partial(cec.encode, A), partial(cec.open_coded, store):
        with pytest.raises(RuntimeError, match=r"scheduler has dask-cec 99\.0, and this process"):
            use()
    status = CliRunner().invoke(command, ["status", rig.scheduler.address])
    assert (status.exit_code, "dask-cec 99.0" in status.output) == (2, True)


def serve_scheduler(port, preload):
    import asyncio

    async def main():
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
        async with Scheduler(port=port, preload=preload, **options) as scheduler:
            await scheduler.finished()

    asyncio.run(main())


@pytest.mark.parametrize("preload", [[], ["dask_cec"]])
def test_an_old_handle_says_that_the_scheduler_is_new(new_rig, new_port, A, w, store, preload):
    rig, port = new_rig(), new_port()
    address = f"tcp://127.0.0.1:{port}"
    first = rig.spawn(serve_scheduler, port, preload)
    with Client(address, timeout=60) as client:
        rig.start(scheduler=address)
        X = cec.encode(A, store, tolerate=0)
        lazy = X @ w
        first.kill()
        until(lambda: client.status != "running")
        rig.spawn(serve_scheduler, port, preload)
        until(lambda: client.status == "running")
        rig.start(scheduler=address)
        for use in X.status, lambda: X.matvec(w), lambda: X @ w, lazy.compute:
            with pytest.raises(RuntimeError, match=r"scheduler is new.*open_coded"):
                use()
        X.release()
        assert_all_products(cec.open_coded(store), A)


BLOCKED = {
    "distributed.scheduler.blocked-handlers": ["run_function"],
    "distributed.worker.blocked-handlers": ["run", "run_coroutine"],
}


def test_no_handler_that_runs_code_is_needed(new_rig, A):
    rig = new_rig(3, config=BLOCKED)
    X = cec.encode(A)
    assert set(states(X).values()) == {"live"}
    assert_all_products(X, A)
    assert CliRunner().invoke(command, ["status", rig.scheduler.address]).exit_code == 0

    # Releases are still told apart, and a handler that is needed is named.
    with pytest.warns(UserWarning, match="is left out") as caught:  # noqa: PT031
        rig.add(before=partial(setattr_of_package, "__version__", "99.0"))
        rig.add(blocked_handlers=["cec"])
        until(lambda: len(ours(caught)) == 2)
    first, second = sorted(ours(caught))
    assert "it has dask-cec 99.0" in first
    assert "blocks the handler 'cec'" in second


def setattr_of_package(name, value):
    setattr(cec, name, value)


def test_a_scheduler_that_takes_no_plugins_needs_the_preload(new_rig, A):
    blocked = {"blocked_handlers": ["register_scheduler_plugin"]}
    with new_rig(2, scheduler=blocked), pytest.raises(RuntimeError, match="--preload dask_cec"):
        cec.encode(A)
    new_rig(2, scheduler={**blocked, "preload": ["dask_cec"]})
    assert_all_products(cec.encode(A), A)


def test_the_floors_are_those_that_are_tested():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = project["dependencies"] + extras["s3"] + extras["ml"]
    floors = {r.name: Version(next(iter(r.specifier)).version) for r in map(Requirement, declared)}
    pins = re.findall(r"(\S+)==(\S+)", (ROOT / "tox.ini").read_text())
    assert floors == {name: Version(pin) for name, pin in pins}
    # Earlier, it calls Python under the loader's lock, and freezes a worker that is importing.
    assert floors["threadpoolctl"] >= Version("3.8")

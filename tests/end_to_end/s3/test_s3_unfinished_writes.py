"""Writes to S3 that are interrupted, or whose requests land late."""

import signal
import threading
from contextlib import suppress

import dask.array as da
import numpy as np
import pytest
from moto.server import create_backend_app
from werkzeug import Response
from werkzeug.test import Client as HttpClient

import dask_cec as cec
from dask_cec._errors import StoreUnreachableError
from dask_cec._store.location import Location
from rig import until
from s3_support import KINDS, MISCHIEF
from store_support import abandon, encode_and_die, read, write
from support import (
    KILL,
    assert_all_products,
    coordinator,
)


def test_an_interrupted_write(rig, A, options, files, url):
    A = A[:9]

    def interrupt(matrix):
        process = rig.spawn(encode_and_die, rig.scheduler.address, matrix, url, options)
        process.join()
        assert process.exitcode == -KILL
        until(lambda: not coordinator(rig).reservations)

    interrupt(A)
    with pytest.raises(ValueError, match="incomplete"):
        cec.open_coded(url, storage_options=options)
    cec.encode(A, url, storage_options=options, overwrite=True).release()
    interrupt(-A)
    assert_all_products(cec.open_coded(url, storage_options=options), A)

    with pytest.raises(ValueError, match="nan at row"):
        cec.encode(da.from_array(A) * np.nan, f"{url}2", storage_options=options)
    assert not files.find(f"{url}2")


@pytest.mark.parametrize("answer", ["503", "none"])
def test_ctrl_c_while_the_manifest_is_on_its_way(rig, A, options, url, answer, request):
    """The write is refused for now, or is held up until after the client has given it up."""
    A, location, gave_up, landed = A[:9], Location(url, options), threading.Event(), []
    write(-A, location)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupt(request):
        if request.method != "PUT" or not request.path.endswith("a.zarr/zarr.json"):
            return None
        if not landed:
            landed.append(False)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            if answer == "503":
                return Response("<Error><Code>SlowDown</Code></Error>", 503)
        gave_up.wait(60)
        return None

    MISCHIEF[url.split("/")[2]] = interrupt
    with pytest.raises(KeyboardInterrupt) as caught:
        cec.encode(A, url, storage_options=options, overwrite=True)
    assert "may yet take effect" in caught.value.__notes__[0]
    assert np.array_equal(read(location)[0], -A)
    gave_up.set()
    if answer == "none":
        until(lambda: read(location)[0][0, 0] == A[0, 0])
    assert abs(read(location)[0]).tolist() == abs(A).tolist()


CONDITIONS = "If-Match", "If-None-Match"


class LateServer:
    """Answers some of the requests for a manifest with an error, and carries them out later."""

    def __init__(self, url, conditions="obeyed"):
        self._conditions = conditions
        self._method = None
        self._count = 0
        self._held = []
        MISCHIEF[url.split("/")[2]] = self._serve

    def hold(self, method, count=1):
        self._method = method
        self._count = count

    def _serve(self, request):
        if not request.path.endswith("a.zarr/zarr.json"):
            return None
        headers = {name: request.headers[name] for name in CONDITIONS if name in request.headers}
        if headers and self._conditions == "refused":
            return Response("<Error><Code>NotImplemented</Code></Error>", 501)
        if request.method != self._method or not self._count:
            return None
        self._count -= 1
        headers = headers if self._conditions == "obeyed" else {}
        self._held.append((request.path, request.method, headers, request.get_data()))
        return Response("<Error><Code>BadGateway</Code></Error>", 502)

    def catch_up(self):
        assert self._held
        s3 = HttpClient(create_backend_app("s3"))
        for path, method, headers, data in self._held:
            headers = {**headers, "Authorization": "any", "Content-Type": "binary/octet-stream"}
            assert s3.open(path, method=method, headers=headers, data=data).status_code in (
                200, 204, 412
            )  # fmt: skip


@pytest.fixture
def no_retries(options, monkeypatch):
    """Options with which the driver sends each request once. Our own retries do not wait."""
    monkeypatch.setattr("dask_cec._store.io._BACKOFF", (0,))
    return {**options, "config_kwargs": {"retries": {"total_max_attempts": 1}}}


@pytest.mark.parametrize(
    ("late", "conditions", "kind"),
    [
        ("manifest", "obeyed", "url"),
        ("manifest", "obeyed", "wrapped object"),
        ("retried manifest", "obeyed", "url"),
        ("unfinished", "obeyed", "url"),
        ("manifest", "ignored", "url"),
        ("unfinished", "refused", "url"),
        ("delete", "ignored", "url"),
    ],
)
def test_a_late_request_does_not_undo_a_later_encode(
    A, no_retries, files, url, late, conditions, kind
):
    A = A[:3]
    server = LateServer(url, conditions)
    location = KINDS[kind](url, no_retries)
    if late.endswith("manifest"):
        write(2 * A, location)
    server.hold("DELETE" if late == "delete" else "PUT", 2 if late == "manifest" else 1)
    with suppress(StoreUnreachableError):
        draft = write(-A, location, overwrite=True, commit=late.endswith("manifest"))
        if late == "delete":
            abandon(draft)
    write(A, location, overwrite=True)
    manifest = files.cat_file(f"{url}/zarr.json")
    server.catch_up()
    assert np.array_equal(read(location)[0], A)
    is_intact = files.exists(f"{url}/zarr.json") and files.cat_file(f"{url}/zarr.json") == manifest
    assert is_intact == (conditions == "obeyed")


def test_a_late_write_that_lands_just_before_a_manifest_is_replaced(A, no_retries, files, url):
    A = A[:3]
    location = Location(url, no_retries)
    write(-A, location)
    conditions = []

    def come_between(request):
        if request.method == "PUT" and request.path.endswith("a.zarr/zarr.json"):
            conditions.append(request.headers.get("If-Match"))
            if len(conditions) == 1:
                files.pipe_file(f"{url}/zarr.json", b"late")

    MISCHIEF[url.split("/")[2]] = come_between
    generation = write(A, location, overwrite=True).generation
    assert generation.encode() in files.cat_file(f"{url}/zarr.json")
    first, _, second = conditions
    assert second not in (None, first)

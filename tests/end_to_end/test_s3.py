"""An s3:// store, on moto's server on loopback."""

import json
import pickle
import signal
import threading
import uuid
from contextlib import suppress
from functools import partial
from urllib.request import urlopen

import dask
import dask.array as da
import numpy as np
import pytest
import s3fs
import scipy.sparse
import zarr
from click.testing import CliRunner
from moto.server import create_backend_app
from werkzeug import Request, Response
from werkzeug.test import Client as HttpClient
from zarr.storage import FsspecStore, WrapperStore

import dask_cec as cec
from dask_cec._display.cli import cec as command
from dask_cec._errors import CECWarning, StoreUnreachableError
from dask_cec._store.location import Location
from rig import until
from s3_support import KEY, SECRET, s3_server
from store_support import abandon, encode_and_die, load, read, write
from support import (
    KILL,
    assert_all_products,
    assert_product,
    coordinator,
    log_everything,
    until_holders,
)

# What each bucket's policy takes away.
DENIED = {}
# What else each bucket does to a request. It may answer in S3's place.
MISCHIEF = {}


def with_policies(app):
    """Answer as S3 does to credentials that lack a permission."""
    error = "<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"

    @Request.application
    def serve(request):
        bucket, _, key = request.path[1:].partition("/")
        denied = DENIED.get(bucket, "")
        refusal = Response(error, 403)
        if answer := MISCHIEF.get(bucket, lambda request: None)(request):
            return answer
        if denied == "delete" and "delete" in request.args:
            return Response(f"<DeleteResult>{error}</DeleteResult>")  # a batch itself succeeds
        if denied == "delete" and request.method == "DELETE":
            return refusal
        if denied == "list" and not key:
            return refusal
        if denied == "read shard 5" and "/shards/5/" in key:
            return refusal
        response = Response.from_app(app, request.environ, buffered=True)
        hides_absence = denied in ("list", "list other prefixes")
        return refusal if hides_absence and response.status_code == 404 else response

    return serve


def deny(url, what):
    DENIED[url.split("/")[2]] = what


@pytest.fixture(scope="module")
def options():
    with s3_server(with_policies) as options:
        yield options


@pytest.fixture(autouse=True)
def _two_stripes():
    with dask.config.set({"cec.stripe-size": "100 kB"}):
        yield


@pytest.fixture
def files(options):
    return s3fs.S3FileSystem(**options, use_listings_cache=False)


@pytest.fixture
def url(files):
    bucket = uuid.uuid4().hex
    files.mkdir(bucket)
    return f"s3://{bucket}/a.zarr"


def test_encode_reopen_and_grow_with_no_credential_shown(
    new_rig, A, options, files, url, tmp_path, request
):
    rig, log = new_rig(), tmp_path / "log"
    rig.add(2, before=partial(log_everything, log))
    request.addfinalizer(log_everything(log))
    cec.encode(-A, url, storage_options=options).release()
    cec.encode(A, url, storage_options=options, overwrite=True).release()
    X = cec.open_coded(url, storage_options=options)
    rig.add()
    until_holders(X, rig.processes)
    assert_all_products(X, A)
    matrix = X.to_dask_array()
    assert np.array_equal(matrix.compute(), A)
    assert len(files.glob(f"{url}/g-*/shards/*/zarr.json")) == 3
    verified = CliRunner().invoke(
        command, ["verify", url, "--storage-options", json.dumps(options)]
    )
    assert verified.output == f"{url} is intact: 3 shards, of which any 1 decode.\n"

    site = f"http://127.0.0.1:{rig.scheduler.http_server.port}"
    shown = [
        *map(files.cat_file, files.find(url)),
        *(urlopen(f"{site}/{page}").read() for page in ("cec", "metrics")),
        log.read_text(),
        rig.client.get_events(),
        rig.client.get_worker_logs(),
        list(rig.scheduler.transition_log),
        [dict(matrix.dask), dict((X @ A[0]).dask), X, X.status(), X._repr_html_()],
    ]
    assert url in repr(shown[-1])
    assert all(op in log.read_text() for op in ("attach", "hold"))
    assert KEY not in repr(shown)
    assert SECRET not in repr(shown)


def test_errors_show_no_credential(rig, A, options):
    with pytest.raises(OSError, match="s3://no-such-bucket") as caught:
        cec.encode(A, "s3://no-such-bucket/a.zarr", storage_options=options)
    assert SECRET.encode() not in pickle.dumps(caught.value)
    with pytest.raises(OSError, match="s3://no-such-bucket") as caught:
        cec.open_coded("s3://no-such-bucket/a", storage_options={**options, "endpoint_url": SECRET})
    assert SECRET not in str(caught.value)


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


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_chunk_that_cannot_be_read_is_not_called_damaged(rig, A, options, url, form):
    options = {**options, "config_kwargs": {"retries": {"total_max_attempts": 1}}}
    cec.encode(form(A[:9]), url, data_shards=2, storage_options=options).release()

    def refuse(request):
        if "/shards/0/" in request.path and request.path.endswith(("/c.0.0", "data/c.0")):
            return Response("<Error><Code>BadGateway</Code></Error>", 502)
        return None

    MISCHIEF[url.split("/")[2]] = refuse
    found = CliRunner().invoke(command, ["verify", url, "--storage-options", json.dumps(options)])
    assert (found.exit_code, "shard 0 could not be read" in found.output) == (2, True)
    assert "damaged" not in found.output
    if form is np.asarray:
        with pytest.warns(CECWarning, match="shard 0 could not be read.* may well be intact"):
            assert_all_products(cec.open_coded(url, storage_options=options), A[:9])


def contents(files, url):
    return {key: info["ETag"] for key, info in files.find(url.split("/")[2], detail=True).items()}


def generations(files, url):
    return [name for name in files.ls(url) if "/g-" in name]


def as_object(url, options):
    """As people make one: it caches listings, and its path keeps the protocol."""
    return FsspecStore(s3fs.S3FileSystem(**options, asynchronous=True), path=url)


KINDS = {
    "url": Location,
    "wrapped object": lambda url, options: Location(WrapperStore(as_object(url, options))),
}


@pytest.mark.parametrize(
    ("kind", "name"), [("url", "r?n*"), ("url", "run"), ("wrapped object", "run[1]")]
)
def test_deletes_touch_only_their_own_keys(A, options, files, url, kind, name):
    A, bucket = A[:6], url.removesuffix("/a.zarr")
    for key in "zarr.json", f"g-{'0' * 32}/zarr.json":
        files.pipe_file(f"{bucket}/run1/{key}", b"another store's")
    before = contents(files, url)
    location = KINDS[kind](f"{bucket}/{name}", options)
    abandon(write(A, location, commit=False))
    assert contents(files, url) == before

    old = write(-A, location).generation
    files.pipe_file(f"{bucket}/{name}/{old}/", b"")  # as a console makes for a folder
    kept = write(A, location, overwrite=True).generation
    assert np.array_equal(read(location)[0], A)
    after = contents(files, url)
    assert before.items() <= after.items()
    assert {key.split("/")[2] for key in after.keys() - before.keys()} == {"zarr.json", kept}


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


def test_encode_spares_other_stores_and_warns_of_refused_deletes(rig, A, options, files, url):
    A = A[:30]
    write(A[:6], Location(url.replace("a.zarr", "run1.zarr"), options))
    before = contents(files, url)
    with pytest.raises(ValueError, match="nan at row"):
        cec.encode(
            da.from_array(A) * np.nan, url.replace("a.zarr", "run[1].zarr"), storage_options=options
        )
    assert contents(files, url) == before

    write(-A, Location(url, options))
    deny(url, "delete")
    with pytest.warns(CECWarning, match="files remain.*Access Denied"):
        X = cec.encode(A, url, storage_options=options, overwrite=True)
    assert_all_products(X, A)
    assert len(generations(files, url)) == 2
    deny(url, "")
    write(A[:6], Location(url, options), overwrite=True)
    assert len(generations(files, url)) == 1


@pytest.mark.parametrize("name", ["data?versionId=1", "/data", "data::copy"])
def test_a_name_that_the_driver_would_change_is_refused(A, options, files, url, name):
    files.pipe_file(url.replace("a.zarr", "data"), b"precious")
    before = contents(files, url)
    with pytest.raises(StoreUnreachableError, match=r"Cannot open .* Choose"):
        write(A, Location(url.replace("a.zarr", name), options), overwrite=True)
    assert contents(files, url) == before


def test_a_store_object_sees_what_others_wrote_since(A, options, files, url):
    location = Location(as_object(url, options))
    write(A[:6], location)
    assert read(location)[1].stored().keys() == set(range(5))
    assert load(Location(url, options), [5], parity_rows=3).saved == [5]
    assert read(location)[1].stored().keys() == set(range(6))


@pytest.mark.parametrize("denied", ["list", "list other prefixes"])
def test_a_store_opens_grows_and_repairs_without_list_bucket(A, options, files, url, denied):
    A, location = A[:30], Location(url, options)
    generation = write(A, location).generation
    for key in "0/c.0.0", "1/zarr.json":
        files.rm_file(f"{url}/{generation}/shards/{key}")
    deny(url, denied)
    assert load(location, [5], parity_rows=3).saved == [5]
    found, reader = read(location)
    assert_product(found, A, np.eye(23))
    assert list(reader.stored()) == [0, 2, 3, 4, 5]
    # With no listing at all, a missing chunk cannot be told from a forbidden one.
    assert set(reader.unread) == ({"shard 0"} if denied == "list" else set())
    assert {*reader.problems, *reader.unread} == {"shard 0", "shard 1"}

    deny(url, "")
    write(A, location, overwrite=True)
    deny(url, denied)
    with pytest.raises(StoreUnreachableError, match="has been overwritten"):
        reader.stripe(0, scaled=True)


def test_a_new_store_needs_list_bucket_for_its_own_prefix(A, options, files, url):
    deny(url, "list")
    with pytest.raises(StoreUnreachableError, match="s3:ListBucket") as caught:
        write(A[:6], Location(url, options))
    assert caught.value.__context__ is None
    deny(url, "list other prefixes")
    assert not contents(files, url)
    write(A[:6], Location(url, options))
    assert np.array_equal(read(Location(url, options))[0], A[:6])


def test_a_shard_that_may_not_be_read_is_not_taken_for_absent(A, options, url):
    location = Location(url, options)
    write(A[:6], location)
    load(location, [5], parity_rows=3)
    deny(url, "read shard 5")
    with pytest.raises(StoreUnreachableError, match=r"shards/5/zarr.json.*PermissionError"):
        load(location, [5], parity_rows=3)


def test_a_source_may_be_annotated_but_not_deleted(rig, A, options, files, url):
    X, source = cec.encode(A.T), zarr.create_array(url, data=A, storage_options=options)
    early, late = X @ da.from_zarr(source), X @ da.from_zarr(source)
    source.attrs["note"] = 1
    assert_product(early.compute(), A.T, A)

    source.store.fs.dircache[source.store.path] = files.ls(url, detail=True)  # now stale
    files.rm(url, recursive=True)
    for given in source, da.from_zarr(source):
        for use in cec.encode, X.matmat, X.__matmul__, X.T.gram:
            with pytest.raises(FileNotFoundError, match=r"no longer at .*a\.zarr") as caught:
                use(given)
            assert SECRET not in str(caught.value)
    with pytest.raises(FileNotFoundError, match="no longer at"):
        late.compute()

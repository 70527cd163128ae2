"""Moto's S3 on loopback, with buckets that can be made to refuse or misbehave."""

import logging
import threading
from contextlib import contextmanager

import s3fs
from moto.server import create_backend_app
from werkzeug import Request, Response
from werkzeug.serving import make_server
from zarr.storage import FsspecStore, WrapperStore

from dask_cec._store.location import Location

KEY, SECRET = "dummy-key-id", "dummy-secret-value"


@contextmanager
def s3_server(wrap=lambda app: app):
    """Yield its storage options. Moto's own server would look through all of AWS for each call."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, wrap(create_backend_app("s3")), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield {
            "key": KEY,
            "secret": SECRET,
            "endpoint_url": f"http://127.0.0.1:{server.server_port}",
            "client_kwargs": {"region_name": "eu-west-1"},
        }
    finally:
        server.shutdown()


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

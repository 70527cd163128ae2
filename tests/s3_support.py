"""Moto's S3 on loopback."""

import logging
import threading
from contextlib import contextmanager

from moto.server import create_backend_app
from werkzeug.serving import make_server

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

"""The HTTP server that distributed's scheduler and each of its workers have."""

from collections.abc import Mapping
from typing import Any

from distributed import Scheduler, Worker
from tornado.routing import PathMatches


def add(server: Scheduler | Worker, path: str, handler: type, arguments: Mapping[str, Any]) -> None:
    """Serve a page beside ``/health``, under the dashboard's prefix if it has one."""
    application = server.http_application
    matchers = [rule.matcher for rule in application.wildcard_router.rules]
    patterns = [matcher.regex.pattern for matcher in matchers if isinstance(matcher, PathMatches)]
    prefixes = (p.removesuffix("/health$") for p in patterns if p.endswith("/health$"))
    application.add_handlers(".*$", [(next(prefixes, "") + path, handler, dict(arguments))])

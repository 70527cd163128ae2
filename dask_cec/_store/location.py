"""Where a store is, in a form that can be sent to workers without showing credentials."""

import os
import pickle
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, SupportsIndex
from urllib.parse import unquote

from zarr.abc.store import Store
from zarr.storage import LocalStore

from dask_cec._errors import CorruptShardError, StoreUnreachableError
from dask_cec._store import drivers

StoreLike = str | os.PathLike[str] | Store

# The parts of a URL that may hold credentials.
_USERINFO = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")
# In a bucket, a question mark is part of the name, and may be all that tells two stores apart.
_PLAIN_KEY = re.compile(r"(s3a?|gc?s)://[^/@]*/[^=]*")


class Secret(bytes):
    """Bytes that may hold credentials. Messages carry them where no log prints them."""

    def __repr__(self) -> str:
        return "<secret>"

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return Secret, (pickle.PickleBuffer(self) if int(protocol) >= 5 else bytes(self),)


class Location:
    """A path, URL or Zarr store with its options. Its ``repr`` and its errors are safe to log."""

    def __init__(self, store: StoreLike, storage_options: Mapping[str, Any] | None = None) -> None:
        target: str | Store
        if isinstance(store, Store):
            target = drivers.shareable(store)
            text = str(target)
        elif not isinstance(store, str | os.PathLike):
            raise TypeError(f"store must be a path, URL or Zarr store; got {type(store).__name__}.")
        else:
            target, text = _resolved(os.fspath(store))
        if storage_options and not isinstance(target, str):
            raise ValueError("storage_options apply only to a URL; this store is not one.")
        self._name = text if _PLAIN_KEY.fullmatch(text) else _without_url_secrets(text)
        # As bytes, so that the scheduler needs no driver for it.
        self._pickled = Secret(drivers.portable_pickle((target, dict(storage_options or {}))))

    def __repr__(self) -> str:
        return self._name

    def __getstate__(self) -> dict[str, Any]:
        return {"_name": self._name, "_pickled": self._pickled}

    @property
    def folder(self) -> Path | None:
        """The directory, if the store is on this machine's file system."""
        with self.guard("open"):
            return drivers.local_folder(self.reader)

    @cached_property
    def reader(self) -> Store:
        return self._open(read_only=True)

    @cached_property
    def writer(self) -> Store:
        return self._open(read_only=False)

    def _open(self, *, read_only: bool) -> Store:
        target, options = pickle.loads(self._pickled)
        return drivers.open_store(target, options, read_only=read_only)

    def describe(self, error: BaseException) -> str:
        """Return the text of a driver's ``error`` with every credential blanked."""
        try:
            target, options = pickle.loads(self._pickled)
        except Exception as unpickling:
            # Without the options, there is no telling which words are secret.
            missing = getattr(unpickling, "name", None) or "its driver"
            return f"{type(unpickling).__name__}: install {missing} on this machine."
        target = drivers.innermost(target)
        secrets = [options, getattr(getattr(target, "fs", None), "storage_options", {})]
        for userinfo in _USERINFO.findall(str(target)):
            secrets.append(unquote(userinfo[:-1]).split(":"))
        text = _without_url_secrets(f"{type(error).__name__}: {error}")
        for secret in sorted(_strings(secrets), key=len, reverse=True):
            text = text.replace(secret, "***")
        return text

    @contextmanager
    def guard(self, doing: str) -> Iterator[None]:
        """Turn a driver's error into one that names the store and no credential."""
        try:
            yield
        except (StoreUnreachableError, CorruptShardError, MemoryError):
            raise
        except Exception as error:
            clean = StoreUnreachableError(f"Cannot {doing} {self}: {self.describe(error)}")
            try:
                raise clean from None
            finally:
                # Dask pickles an error's context, even a suppressed one.
                clean.__context__ = None


def _resolved(text: str) -> tuple[str | Store, str]:
    """Return the URL or the local store that a path or URL names, and its full name."""
    if not text:
        raise ValueError("store is an empty string; pass a path or URL.")
    if text.startswith("local://"):
        url = f"local://{_absolute(text.removeprefix('local://'))}"
        return url, url
    if "://" in text and not text.startswith("file://"):
        return text, text
    folder = _absolute(text.removeprefix("file://"))
    return LocalStore(folder), folder


def _absolute(path: str) -> str:
    """Return a path that means the same on workers, which have other working directories."""
    return str(drivers.anchored(Path(path).expanduser()))


def _without_url_secrets(text: str) -> str:
    return _QUERY.sub(r"\1", _USERINFO.sub("", text))


def _strings(value: object) -> Iterator[str]:
    """Yield the strings in nested options that are long enough to be secrets."""
    if isinstance(value, str):
        # Blanking a very short value would shred the message and hide nothing.
        if len(value) > 3:
            yield value
    elif isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        for item in items:
            yield from _strings(item)

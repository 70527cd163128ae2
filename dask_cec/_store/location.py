"""Where a store is, in a form that can travel to workers without showing credentials."""

import os
import pickle
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import cloudpickle
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore, ZipStore

from dask_cec._errors import CorruptShardError, StoreUnreachableError

StoreLike = str | os.PathLike[str] | Store

_USERINFO = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")


class Location:
    """A path, URL or Zarr store with its options. Its ``repr`` and its errors are safe to log."""

    def __init__(self, store: StoreLike, storage_options: Mapping[str, Any] | None = None) -> None:
        target: str | Path | Store
        if isinstance(store, Store):
            target = _shareable(store)
        elif not isinstance(store, str | os.PathLike):
            raise TypeError(f"store must be a path, URL or Zarr store; got {type(store).__name__}.")
        elif "://" in (text := os.fspath(store)) and not text.startswith("file://"):
            target = text
        elif not text:
            raise ValueError("store is an empty string; pass a path or URL.")
        else:
            # Workers have other working directories.
            target = Path(text.removeprefix("file://")).expanduser().absolute()
        if storage_options and not isinstance(target, str):
            raise ValueError("storage_options apply only to a URL; this store is not one.")
        self._name = _without_url_secrets(str(target))
        # As bytes, so that the scheduler needs no driver for it and no debug log can print it.
        self._sealed = cloudpickle.dumps((target, dict(storage_options or {})))

    def __repr__(self) -> str:
        return self._name

    def __getstate__(self) -> dict[str, Any]:
        return {"_name": self._name, "_sealed": self._sealed}

    @property
    def folder(self) -> Path | None:
        """The directory, if the store was given as a path."""
        target, _ = pickle.loads(self._sealed)
        return target if isinstance(target, Path) else None

    @cached_property
    def reader(self) -> Store:
        # A writable local store would create its folder just by being read.
        return self._open(read_only=True)

    @cached_property
    def writer(self) -> Store:
        return self._open(read_only=False)

    def _open(self, *, read_only: bool) -> Store:
        target, options = pickle.loads(self._sealed)
        if isinstance(target, Path):
            return LocalStore(target, read_only=read_only)
        if isinstance(target, str):
            # Other processes write here too, so a cached listing would be wrong.
            options = {"use_listings_cache": False, **options}
            return FsspecStore.from_url(target, storage_options=options, read_only=read_only)
        if read_only and type(target) is LocalStore:
            return target.with_read_only(True)
        store: Store = target
        return store

    def describe(self, error: BaseException) -> str:
        """Return the text of a driver's ``error`` with every credential blanked."""
        try:
            target, options = pickle.loads(self._sealed)
        except Exception as unsealing:
            # Without the options, there is no telling which words are secret.
            missing = getattr(unsealing, "name", None) or "its driver"
            return f"{type(unsealing).__name__}: install {missing} on this machine."
        while isinstance(target, WrapperStore):
            target = target._store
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


def _shareable(store: Store) -> Store:
    inner = store
    while isinstance(inner, WrapperStore):
        inner = inner._store
    if isinstance(inner, MemoryStore | ZipStore):
        raise ValueError(
            f"Worker processes cannot share a {type(inner).__name__}. Pass a path or URL that "
            "every worker can reach."
        )
    if type(store) is LocalStore:
        return LocalStore(store.root.absolute(), read_only=store.read_only)
    return store


def _without_url_secrets(text: str) -> str:
    return _QUERY.sub(r"\1", _USERINFO.sub("", text))


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        # Blanking a very short value would shred the message and hide nothing.
        if len(value) > 3:
            yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings(item)

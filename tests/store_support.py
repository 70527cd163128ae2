"""Writing, reading and loading a store with no cluster, and dying half way."""

import threading

import numpy as np
from distributed import Client

import dask_cec as cec
from dask_cec import _schemes
from dask_cec._coding import generator
from dask_cec._store.coded.layout import CodedLayout
from dask_cec._store.coded.loading import load_shards
from dask_cec._store.coded.writing import commit_code, write_stripe
from dask_cec._store.draft import Draft
from dask_cec._store.location import Location
from dask_cec._store.manifests import read_manifest
from support import KILL, signal_self


def locate(store):
    return store if isinstance(store, Location) else Location(store)


def write(A, store, *, overwrite=False, commit=True, stripe_bytes=50_000):
    draft = Draft(locate(store), overwrite=overwrite)
    draft.begin()
    layout = CodedLayout.new(draft.generation, A.shape, A.dtype, 3, stripe_bytes)
    parity = generator.extend(np.empty((0, 3)), 2)
    stripes = [
        write_stripe(draft.location, layout, parity, n, A[layout.matrix_rows(n)])
        for n in range(layout.stripes)
    ]
    if commit:
        commit_code(draft, layout, parity, stripes, tolerate=1)
        draft.remove_older()
    return draft


def reader_of(store):
    location = locate(store)
    return _schemes.reader_of(location, read_manifest(location))


def read(store):
    reader = reader_of(store)
    stripes = map(reader.rows, range(reader.layout.stripes))
    return np.vstack([getattr(rows, "toarray", rows.copy)() for rows in stripes]), reader


def load(store, shards, parity_rows=2, save_below=99):
    reader = reader_of(store)
    parity = generator.extend(reader.code().parity, parity_rows)
    options = {"save_below": save_below, "cancelled": threading.Event()}
    return load_shards(reader, shards, parity, reader.exponents(), **options)


def abandon(draft):
    assert draft.withdraw()
    draft.discard()


def encode_and_die(address, A, url, options):
    """The client is killed after the stripes are written, just before they would be committed."""
    Draft.publish = lambda *arguments: signal_self(KILL)
    with Client(address):
        cec.encode(A, url, storage_options=options, overwrite=True)

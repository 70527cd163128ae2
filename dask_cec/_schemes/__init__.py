"""Runs in every process: each scheme's planner, placement and store, behind one interface.

A process builds one scheme object for each matrix. No other room asks which scheme that is, except
to write its store, or to keep its shards.
"""

from dataclasses import replace

from dask_cec._protocol.settings import Settings
from dask_cec._schemes.coded import CodedScheme
from dask_cec._schemes.replicated import ReplicatedScheme
from dask_cec._schemes.scheme import Scheme
from dask_cec._store.coded.reading import CodedReader
from dask_cec._store.location import Location
from dask_cec._store.manifests import Manifest
from dask_cec._store.reading import Reader
from dask_cec._store.replicated.layout import ReplicatedManifest
from dask_cec._store.replicated.stripes import ReplicatedReader


def scheme_of(manifest: Manifest, settings: Settings) -> Scheme:
    if isinstance(manifest, ReplicatedManifest):
        return ReplicatedScheme(manifest, settings)
    return CodedScheme(manifest, settings)


def reader_of(location: Location, manifest: Manifest) -> Reader:
    if isinstance(manifest, ReplicatedManifest):
        return ReplicatedReader(location, manifest)
    return CodedReader(location, manifest)


def completed(location: Location, manifest: Manifest) -> Manifest:
    """Return the manifest, with what an older store does not record found out from its rows."""
    if isinstance(manifest, ReplicatedManifest) or manifest.has_unequal_columns is not None:
        return manifest
    are_unequal = CodedReader(location, manifest).sample_has_unequal_columns()
    return replace(manifest, has_unequal_columns=are_unequal)

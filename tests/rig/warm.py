"""What every worker would do as it starts, done once in the server that they fork from."""

import gc
from importlib import import_module

import dask
from distributed.versions import get_versions

for name in "dask_cec", "scipy.sparse.csgraph", *dask.config.get("distributed.worker.http.routes"):
    import_module(name)
get_versions()
# A collection would otherwise walk, and so copy, every page that a worker inherits.
gc.freeze()

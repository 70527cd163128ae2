"""Coded elastic computing for Dask: matrix products that outlive their workers."""

from dask_cec._client.handles import CodedMatrix, coded_matvec
from dask_cec._errors import CorruptShardError, NotEnoughShardsError
from dask_cec._opening.opening import encode, open_coded
from dask_cec._planning.coded.assign import assign
from dask_cec._scheduler.plugin import CECPlugin
from dask_cec._scheduler.plugin import dask_setup as dask_setup  # found by `--preload dask_cec`
from dask_cec._version import __version__ as __version__

__all__ = [
    "CECPlugin",
    "CodedMatrix",
    "CorruptShardError",
    "NotEnoughShardsError",
    "assign",
    "coded_matvec",
    "encode",
    "open_coded",
]

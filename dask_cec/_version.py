"""The release. Every process of a cluster must run the same one."""

__version__ = "0.3.0"

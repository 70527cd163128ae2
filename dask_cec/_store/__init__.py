"""The coded matrix at rest: Zarr layout, checksums and format version."""

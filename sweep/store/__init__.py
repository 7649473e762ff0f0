"""The zarr store that holds a result."""

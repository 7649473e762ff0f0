"""Dask workers as jobs of a batch system, through dask-jobqueue."""

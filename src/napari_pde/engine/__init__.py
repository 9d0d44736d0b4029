"""Runs a scheme on any part of an image, in memory or in dask chunks, always to the same bits."""

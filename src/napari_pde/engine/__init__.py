"""Run a scheme on any part of an image, in memory or in dask chunks, always with the same bits."""

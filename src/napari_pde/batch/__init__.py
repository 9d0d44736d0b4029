"""Filtering from file to file, a block at a time where the image is large."""

from napari_pde.batch.runner import job_to_store

__all__ = ["job_to_store"]

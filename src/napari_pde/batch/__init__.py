"""Filtering from file to file, a block at a time where the image is large."""

from napari_pde.batch.files import filter_file
from napari_pde.batch.runner import job_to_store

__all__ = ["filter_file", "job_to_store"]

"""Between napari's layers and our volumes and jobs. Nothing here has a window."""

"""These modules convert between napari layers and volumes, and filter layers. None needs a window."""

"""The napari plugin. No other package imports napari or Qt."""

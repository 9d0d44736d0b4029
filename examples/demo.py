"""Open napari on a noisy image, or on FILE, and show it beside what Denoise makes of it."""

import argparse
import sys
from pathlib import Path

import napari
from napari.layers import Layer
from qtpy.QtCore import QEventLoop, QTimer

from napari_pde.plugin.reader import layer_data
from napari_pde.plugin.samples import phantom


def wait_until(condition):
    """Keep the window going meanwhile."""
    loop, poll = QEventLoop(), QTimer(interval=200)
    poll.timeout.connect(lambda: condition() and loop.quit())
    poll.start()
    loop.exec()
    poll.stop()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", metavar="FILE", help="any image that napari-pde reads")
    parser.add_argument(
        "--screenshot", metavar="PATH", type=Path, help="save the window as a picture and exit"
    )
    options = parser.parse_args()
    try:
        image = Layer.create(*(layer_data(options.file) if options.file else phantom())[0])
    except (OSError, ValueError) as error:
        sys.exit(f"demo: {error}")

    viewer = napari.Viewer()
    viewer.window.resize(1280, 720)
    viewer.add_layer(image)
    grid = getattr(viewer, "canvas", viewer).grid  # napari has moved it
    grid.enabled, grid.shape, grid.stride = True, (1, -1), 1
    _, widget = viewer.window.add_plugin_dock_widget("napari-pde", "Denoise (automatic)")
    viewer.layers.events.inserted.connect(lambda: QTimer.singleShot(0, viewer.reset_view))
    if options.screenshot is None:
        napari.run()
        return

    wait_until(lambda: not widget.busy and all(layer.loaded for layer in viewer.layers))
    path = options.screenshot.absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    viewer.window.screenshot(str(path), flash=False)
    failure = widget.preview.note.text() if widget.preview.note.is_error else None
    viewer.close()
    print(f"Saved a screenshot of the window as {path}")
    if failure:
        sys.exit(f"demo: {failure}")


if __name__ == "__main__":
    main()

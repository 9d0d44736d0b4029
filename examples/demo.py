"""Open napari on a real MRI, or on FILE, filter it, and leave the widget docked."""

import argparse
import sys
from pathlib import Path

import napari
from qtpy.QtCore import QEventLoop, QTimer

from napari_pde.plugin.reader import layer_data
from napari_pde.plugin.samples import mri


def wait_until(condition):
    """Keep the window going meanwhile."""
    loop, poll = QEventLoop(), QTimer(interval=200)
    poll.timeout.connect(lambda: condition() and loop.quit())
    poll.start()
    loop.exec()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", metavar="FILE", help="NIfTI, DICOM, TIFF, zarr, .npy, PNG or JPEG")
    parser.add_argument(
        "--screenshot", metavar="PATH", type=Path, help="save the window as a picture and exit"
    )
    options = parser.parse_args()
    try:
        data, attributes, _ = (layer_data(options.file) if options.file else mri())[0]
    except (OSError, ValueError) as error:
        sys.exit(f"demo: {error}")

    viewer = napari.Viewer()
    viewer.window.resize(1280, 720)
    viewer.add_image(data, **attributes)
    _, widget = viewer.window.add_plugin_dock_widget("napari-pde", "Perona-Malik")
    QTimer.singleShot(0, viewer.reset_view)  # once the dock has taken its room
    widget.apply()
    if options.screenshot is None:
        napari.run()
        return

    wait_until(lambda: not widget.busy and all(layer.loaded for layer in viewer.layers))
    path = options.screenshot.absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    viewer.window.screenshot(str(path), flash=False)
    failure = widget.run.note.text() if widget.run.note.is_error else None
    viewer.close()
    print(f"Saved a screenshot of the window as {path}")
    if failure:
        sys.exit(f"demo: {failure}")


if __name__ == "__main__":
    main()

"""Click through napari's window with Qt's events, in a process of its own, as a crash would end the tests.

python tests/plugin/clicking.py layer-list
python tests/plugin/clicking.py random --seed 3 --actions 2000 --all-filters [FILE...]
"""

import argparse
import faulthandler
import logging
import random
import sys
import time
import traceback

import napari
import numpy as np
from qtpy.QtCore import QPoint, Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractButton, QApplication, QComboBox, QDialog, QMenu, QSlider

from napari_pde.plugin import menu
from napari_pde.plugin.napari_compat import camera_of, canvas_widget
from napari_pde.plugin.widgets import FilterWidget
from napari_pde.plugin.widgets.layer_list import PREVIEW_LAYERS

LEFT, NO_KEY = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
QUICK_FILTERS = ["heat", "morphology", "label_morphology"]
OTHER_FILTERS = [
    "denoise",
    "perona_malik",
    "bilateral",
    "directional_blur",
    "smooth_labels",
    "edge_enhancing",
]
MAX_LAYERS = 7


class User:
    def __init__(self, seed, files, filters):
        self.random, self.files, self.filters = random.Random(seed), files, filters
        self.viewer = napari.Viewer()
        self.viewer.window.resize(1366, 768)
        self.window, self.qt_viewer = self.viewer.window._qt_window, self.viewer.window._qt_viewer
        self.list, self.errors = self.qt_viewer.layers, []
        sys.excepthook = lambda *error: self.errors.append("".join(traceback.format_exception(*error)))
        logging.getLogger("napari_pde").addFilter(lambda each: sys.excepthook(*each.exc_info))
        QTest.qWaitForWindowExposed(self.window)

    @property
    def widgets(self):
        return sorted(FilterWidget.instances, key=lambda each: type(each).__name__)

    def settle(self):
        deadline = time.monotonic() + 300
        QTest.qWait(20)
        while any(each.busy for each in self.widgets):
            assert time.monotonic() < deadline, "a widget stays busy"
            QTest.qWait(10)
        self.window.repaint()
        assert not self.errors, self.errors[0]

    def assert_no_stray_layer(self):
        self.settle()
        owned = {layer for each in self.widgets for layer in each.preview.shown.layers}
        assert {each for each in self.viewer.layers if each in PREVIEW_LAYERS} == owned

    def click(self, widget, point=None, modifier=NO_KEY):
        """Send a click to the window, which finds the control under it."""
        window = widget.window()
        QTest.mouseClick(
            window.windowHandle(), LEFT, modifier, widget.mapTo(window, point or widget.rect().center())
        )

    def drag(self, widget):
        start, end = (
            QPoint(self.random.randrange(widget.width()), self.random.randrange(widget.height()))
            for _ in range(2)
        )
        QTest.mousePress(widget, LEFT, pos=start)
        QTest.mouseMove(widget, end)
        QTest.qWait(5)
        QTest.mouseRelease(widget, LEFT, pos=end)

    def pick(self, kind):
        """Choose one of the controls of a kind that are in sight in our widgets."""
        found = [each for widget in self.widgets for each in widget.native.findChildren(kind)]
        found = [each for each in found if each.isEnabled() and not each.visibleRegion().isEmpty()]
        return self.random.choice(found) if found else None

    def open_image(self, kind=None):
        if len(self.viewer.layers) > MAX_LAYERS:
            self.viewer.layers.clear()
        if self.files and kind is None:
            self.viewer.open(self.random.choice(self.files), plugin="napari-pde")
            return
        kind = kind or self.random.choice(["yx", "zyx", "czyx", "tzyx", "labels"])
        names = "zyx" if kind == "labels" else kind
        shape = [{"t": 3, "c": 2, "z": 8, "y": 40, "x": 48}[name] for name in names]
        data = np.random.default_rng(0).normal(100, 10, shape).astype(np.float32)
        add = self.viewer.add_labels if kind == "labels" else self.viewer.add_image
        add((data > 105).astype(np.uint8) if kind == "labels" else data, name=kind, axis_labels=tuple(names))

    def open_widget(self, name=None):
        getattr(menu, name or self.random.choice(self.filters))(self.viewer)

    def close_widget(self):
        if docked := [each for each in self.widgets if each.native.parent()]:
            self.viewer.window.remove_dock_widget(self.random.choice(docked).native)

    def select(self, row=None, modifier=NO_KEY):
        if count := len(self.viewer.layers):
            index = self.list.model().index(self.random.randrange(count) if row is None else row, 0)
            self.click(self.list.viewport(), self.list.visualRect(index).center(), modifier)

    def select_more(self):
        self.select(modifier=Qt.KeyboardModifier.ControlModifier)

    def trash(self):
        self.click(self.qt_viewer.layerButtons.deleteButton)

    def delete_key(self):
        QTest.keyClick(self.list, Qt.Key.Key_Delete)

    def move_layer(self):
        if count := len(self.viewer.layers):
            self.viewer.layers.move(self.random.randrange(count), self.random.randrange(count + 1))

    def toggle_layer(self):
        for layer in self.viewer.layers.selection:
            layer.visible = not layer.visible

    def press_button(self):
        if (button := self.pick(QAbstractButton)) and button.text() != "…":  # which asks for a file
            self.click(button, QPoint(8, button.height() // 2))

    def apply(self):
        for widget in self.widgets:
            if not widget.call_button.native.visibleRegion().isEmpty():
                self.click(widget.call_button.native)

    def choose(self):
        if box := self.pick(QComboBox):
            QTest.keyClick(box, self.random.choice([Qt.Key.Key_Down, Qt.Key.Key_Up, Qt.Key.Key_Home]))

    def slide(self):
        if slider := self.pick(QSlider):
            QTest.keyClick(slider, self.random.choice([Qt.Key.Key_PageDown, Qt.Key.Key_Right]))

    def wipe(self):
        for widget in self.widgets:
            if (handle := widget.preview.overlay.handle).isVisible():
                self.drag(handle)

    def drag_on_canvas(self):
        self.drag(canvas_widget(self.viewer))

    def zoom(self):
        camera_of(self.viewer).zoom *= self.random.choice([0.6, 1.7])

    def change_slice(self):
        dims = self.viewer.dims
        for axis in dims.not_displayed:
            dims.set_current_step(axis, self.random.randrange(dims.nsteps[axis]))

    def change_view(self):
        buttons = self.qt_viewer.viewerButtons
        names = [
            "rollDimsButton",
            "transposeDimsButton",
            "resetViewButton",
            "resetViewButton",
            "gridViewButton",
        ]
        self.click(getattr(buttons, self.random.choice(names)))

    def look_in_3d(self):
        for _ in range(2):
            self.click(self.qt_viewer.viewerButtons.ndisplayButton)
            QTest.qWait(self.random.choice([0, 40]))

    def dismiss_dialogs(self):
        for each in QApplication.topLevelWidgets():
            if isinstance(each, QDialog | QMenu) and each.isVisible():
                each.close()

    def open_layer_menu(self, row=None):
        """Right-click a layer, which selects it, and leave its menu open for a while."""
        if count := len(self.viewer.layers):
            index = self.list.model().index(self.random.randrange(count) if row is None else row, 0)
            QTimer.singleShot(500, self.dismiss_dialogs)
            point = self.list.visualRect(index).center()
            QTest.mouseClick(self.list.viewport(), Qt.MouseButton.RightButton, pos=point)

    def use_the_layer_list(self):
        """Remove the source, the preview, and split channels with theirs, in each way that napari offers."""
        self.open_widget("heat")
        for remove, row, left in [(self.trash, 1, []), (self.trash, 0, ["zyx"]), (self.delete_key, 1, [])]:
            self.viewer.layers.clear()
            self.open_image("zyx")
            self.settle()
            self.select(row)
            remove()
            self.assert_no_stray_layer()
            assert [layer.name for layer in self.viewer.layers] == left
        self.open_image("czyx")
        self.widgets[0].split_channels()
        self.settle()
        assert len(self.viewer.layers) == 4
        self.viewer.layers.select_all()
        self.trash()
        self.assert_no_stray_layer()
        assert not self.viewer.layers
        for _ in range(2):
            self.open_image("zyx")
            self.settle()
        menus = []
        self.viewer.layers.events.moved.connect(lambda: menus.append(QApplication.activePopupWidget()))
        self.open_layer_menu(2)
        self.settle()
        assert menus == [None], "napari can crash if the preview moves to this image while its menu is open"
        assert [layer.name for layer in self.viewer.layers] == ["zyx", "Heat preview", "zyx [1]"]

    def click_at_random(self, count):
        actions = [self.press_button] * 7 + [self.choose, self.slide, self.select, self.change_slice] * 3
        actions += [self.open_image, self.open_widget, self.apply] * 2
        actions += [
            self.close_widget,
            self.select_more,
            self.trash,
            self.delete_key,
            self.move_layer,
            self.open_layer_menu,
            self.wipe,
        ]
        actions += [self.toggle_layer, self.drag_on_canvas, self.zoom, self.change_view, self.look_in_3d]
        closer = QTimer(interval=100)
        closer.timeout.connect(self.dismiss_dialogs)
        closer.start()
        for action in [self.open_image, self.open_widget, *self.random.choices(actions, k=count)]:
            print(action.__name__, [layer.name for layer in self.viewer.layers], flush=True)
            action()
            if self.random.random() < 0.6:  # otherwise the next action meets work in progress
                self.assert_no_stray_layer()
        self.assert_no_stray_layer()
        for _ in self.widgets:
            self.close_widget()
        self.settle()
        assert not any(layer in PREVIEW_LAYERS for layer in self.viewer.layers)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("task", choices=["layer-list", "random"])
    parser.add_argument("files", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--actions", type=int, default=60)
    parser.add_argument("--all-filters", action="store_true")
    options = parser.parse_intermixed_args()
    faulthandler.enable()
    FilterWidget._precompile = lambda _: None
    user = User(options.seed, options.files, QUICK_FILTERS + OTHER_FILTERS * options.all_filters)
    try:
        user.use_the_layer_list() if options.task == "layer-list" else user.click_at_random(options.actions)
        user.viewer.close()
        QTest.qWait(50)
        assert not user.errors, user.errors[0]
    finally:
        sys.excepthook = sys.__excepthook__
    print("finished")


if __name__ == "__main__":
    main()

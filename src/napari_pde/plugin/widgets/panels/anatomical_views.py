"""Switch a scan between axial, coronal and sagittal views, and mark the patient's sides on the canvas."""

import numpy as np
from napari.components import ViewerModel
from nibabel import AnalyzeHeader
from qtpy.QtWidgets import QPushButton

from napari_pde.plugin.layers.geometry import Geometry
from napari_pde.plugin.layers.layer_to_volume import matches_source
from napari_pde.plugin.napari_compat import camera_of
from napari_pde.plugin.widgets.preview.overlay import CanvasOverlay
from napari_pde.plugin.widgets.qt.controls import Panel, hbox, wrap_tooltip

# The reader's z, y and x run to the feet, the back and the left: the axis to slice, then down and across.
_VIEWS = {"Axial": (0, 1, 2), "Coronal": (1, 0, 2), "Sagittal": (2, 0, 1)}


class ViewPanel(Panel):
    def __init__(self, viewer: ViewerModel, overlay: CanvasOverlay) -> None:
        super().__init__()
        self._viewer, self.overlay = viewer, overlay
        self._scan: Geometry | None = None
        self._suspended = False
        self.buttons = {name: QPushButton(name) for name in _VIEWS}
        for button in self.buttons.values():
            button.setCheckable(True)
            button.setToolTip(
                wrap_tooltip("The letters at the edges are the patient's sides: L is left, S the head.")
            )
            button.clicked.connect(self._on_click)
        self.column.addWidget(hbox(*self.buttons.values()))
        self.view_events.add(viewer.dims, ("order", "ndisplay", "ndim"), self._update_letters)
        self.view_events.add(camera_of(viewer), ("orientation",), self._update_letters)

    def update_for(self, geometry: Geometry | None) -> None:
        self._scan = geometry if geometry is not None and _has_orientation(geometry) else None
        self.setVisible(self._scan is not None and len(self._scan.space) == 3)
        self._update_letters()

    def suspend(self, suspended: bool) -> None:
        self._suspended = suspended
        self._update_letters()

    def _order(self, view: str) -> tuple[int, ...]:
        leading = self._viewer.dims.ndim - 3
        return (*range(leading), *(leading + axis for axis in _VIEWS[view]))

    def _on_click(self) -> None:
        view = next(name for name, button in self.buttons.items() if button is self.sender())
        self._viewer.dims.ndisplay = 2
        self._viewer.dims.order = self._order(view)
        camera_of(self._viewer).orientation2d = ("down", "right")
        self._update_letters()

    def _update_letters(self) -> None:
        """Update the orientation letters from how the layer lies on screen, however it was rotated."""
        dims, scan, letters = self._viewer.dims, self._scan, dict[str, str]()
        for name, button in self.buttons.items():
            button.setChecked(dims.ndisplay == 2 and dims.order[-2:] == self._order(name)[-2:])
        if scan is not None and scan.source.affine is not None and dims.ndisplay == 2 and not self._suspended:
            in_patient = scan.source.affine[:3, : len(scan.space)] @ scan.to_voxels[list(scan.space)]
            ways = [str(way) for way in camera_of(self._viewer).orientation2d]
            for axis, way, sides in zip(
                dims.displayed, ways, (("top", "bottom"), ("left", "right")), strict=False
            ):
                own = axis - dims.ndim + len(scan.shape)
                if own >= 0 and in_patient[:, own].any():
                    forward = in_patient[:, own] * (1 if way in ("down", "right") else -1)
                    letters |= {sides[0]: _letter(-forward), sides[1]: _letter(forward)}
        self.overlay.show_letters(letters)


def _has_orientation(geometry: Geometry) -> bool:
    """Tell whether the file states its orientation, rather than its reader assuming one."""
    source, header = geometry.source, geometry.source.header
    if isinstance(header, AnalyzeHeader) and not (header.get("sform_code") or header.get("qform_code")):
        return False
    return source.affine is not None and matches_source(source, geometry.volume)


def _letter(direction: np.ndarray) -> str:
    axis = int(np.abs(direction).argmax())
    return "RAS"[axis] if direction[axis] > 0 else "LPI"[axis]

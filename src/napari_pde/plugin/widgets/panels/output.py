"""The output panel chooses what Apply makes: a layer, an evolution, a sweep or an OME-Zarr."""

from pathlib import Path

import numpy as np
from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit, SpinBox
from qtpy.QtWidgets import QLabel

from napari_pde.plugin.layers.layer_run import Sweep
from napari_pde.plugin.widgets.panels.parameter import ParameterPanel
from napari_pde.plugin.widgets.qt.controls import DropDown, Panel, hbox, ignore_wheel
from napari_pde.plugin.widgets.qt.number_control import NumberBox
from napari_pde.registry.explore import MAX_FRAMES

ON_DISK = "OME-Zarr on disk"
_KINDS = [
    ("New layer", "layer"),
    ("Evolution in time", "evolution"),
    ("Parameter sweep", "sweep"),
    (ON_DISK, "disk"),
]
_REMOVED_KINDS = [("Removed, as a layer", "removed"), ("Removed, on disk", "removed to disk")]


class OutputPanel(Panel):
    def __init__(self, parameters: ParameterPanel, on_labels: bool) -> None:
        super().__init__()
        self._numbers = parameters.numbers
        self.kind = DropDown(_KINDS if on_labels else _KINDS + _REMOVED_KINDS)
        self.swept = DropDown([(parameters.declared[name].about.label, name) for name in self._numbers])
        self.first, self.last = NumberBox(), NumberBox()
        spacer = QLabel()
        self._ends = hbox(self.first, QLabel("to"), self.last, spacer, stretch=spacer)
        self.frames = SpinBox(min=2, max=MAX_FRAMES, value=6)
        ignore_wheel(self.frames.native)
        self.path = FileEdit(mode=FileDialogMode.OPTIONAL_FILE, filter="OME-Zarr (*.zarr)")
        self.path.choose_btn.text = "…"
        self.path.line_edit.min_width = 60
        self.add_row(
            "Output",
            self.kind,
            "An evolution has a slider from the original to the result, and a sweep a slider over one "
            "setting. On disk, a result can be larger than memory. Removed is the original minus the result.",
        )
        self.add_row("Vary", self.swept, "The setting that changes along the new slider.")
        self.add_row("From", self._ends, "Its first and last value.")
        self.add_row("Frames", self.frames, "Stops on the new slider. Each is a whole filtered image.")
        self.add_row("Save as", self.path, "A new folder, such as filtered.ome.zarr. Nothing is replaced.")
        self.kind.changed.connect(self._on_kind)
        self.swept.changed.connect(self.suggest_range)
        self.frames.changed.connect(self.emit_changed)
        self._on_kind()

    @property
    def frame_count(self) -> int:
        return self.frames.value if self.is_stack else 1

    @property
    def removed(self) -> bool:
        return self.kind.value in ("removed", "removed to disk")

    @property
    def is_stack(self) -> bool:
        return self.kind.value in ("evolution", "sweep")

    def set_removed(self, removed: bool) -> None:
        """Switch between the result and what was removed, as a layer or on disk as before."""
        if not self.is_stack and removed != self.removed:
            kinds = ("removed", "removed to disk") if removed else ("layer", "disk")
            self.kind.value = kinds[self.to_disk]

    @property
    def to_disk(self) -> bool:
        return self.kind.value in ("disk", "removed to disk")

    @property
    def evolution(self) -> int | None:
        return self.frames.value if self.kind.value == "evolution" else None

    @property
    def sweep(self) -> Sweep | None:
        if self.kind.value != "sweep":
            return None
        if self.first.value is None or self.last.value is None:
            raise ValueError("give the first and last value of the sweep")
        values = np.linspace(self.first.value, self.last.value, self.frames.value).tolist()
        whole = self._numbers[self.swept.value].kind == "count"
        rounded = (round(value) if whole else float(f"{value:.6g}") for value in values)
        return self.swept.value, tuple(dict.fromkeys(rounded))

    @property
    def store(self) -> Path | None:
        if not self.to_disk:
            return None
        text = self.path.line_edit.value.strip()
        if not text or not Path(text).name:
            raise ValueError("choose where to save the OME-Zarr")
        path = Path(text).expanduser().absolute()
        return path if path.suffix.lower() == ".zarr" else path.with_name(f"{path.name}.ome.zarr")

    def suggest_range(self) -> None:
        """Suggest a sweep's range, in which the current value is the second of the default six frames."""
        if self._numbers:
            number = self._numbers[self.swept.value]
            value = number.shown or number.typical
            self.first.display(value and float(f"{value / 2:.3g}"))
            self.last.display(value and float(f"{value * 3:.3g}"))

    def _on_kind(self) -> None:
        kind = self.kind.value
        self.show_row(self.swept, kind == "sweep")
        self.show_row(self._ends, kind == "sweep")
        self.show_row(self.frames, kind in ("evolution", "sweep"))
        self.show_row(self.path, self.to_disk)
        self.suggest_range()
        self.changed.emit()

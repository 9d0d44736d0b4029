"""These dialogs open from a widget's "Save result…" and "Apply to files…" buttons."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from napari.layers import Layer
from qtpy.QtWidgets import (
    QCheckBox,
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QLineEdit,
    QPlainTextEdit,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from napari_pde.batch.file import Options
from napari_pde.batch.study import Study
from napari_pde.io.formats import split_name
from napari_pde.io.writer import check_output
from napari_pde.pipeline.pipeline import Pipeline
from napari_pde.plugin.layers.geometry import finest_level
from napari_pde.plugin.layers.metadata import Source, source_in
from napari_pde.plugin.layers.saving import (
    check_not_source,
    fitting_suffixes,
    suggested_path,
    with_suffix,
    written_formats,
)
from napari_pde.plugin.widgets.qt.controls import DropDown, MessageLabel, Panel, hbox
from napari_pde.plugin.widgets.wording import error_message

_STORE_AS = "Whole numbers take less room, but lose what lies between them."


class FormDialog(QDialog):
    """This dialog asks where and how to write files. It stays open until `check` passes."""

    leading_formats: tuple[tuple[str, str], ...] = ()

    def __init__(self, parent: QWidget | None, title: str, action: str) -> None:
        super().__init__(parent)
        self.setWindowTitle(title)
        self.setMinimumWidth(560)
        self.rows, self.note, buttons = Panel(), MessageLabel(), QDialogButtonBox()
        self.ok_button = QPushButton(action)
        buttons.addButton(self.ok_button, QDialogButtonBox.ButtonRole.AcceptRole)
        self.ok_button.setDefault(True)
        buttons.addButton("Cancel", QDialogButtonBox.ButtonRole.RejectRole)
        buttons.accepted.connect(self._on_ok)
        buttons.rejected.connect(self.reject)
        self.rows.label_width = 128
        self.rows.column.setSpacing(6)
        column = QVBoxLayout(self)
        for part in (self.rows, self.note, buttons):
            column.addWidget(part)
        self._source = Source()  # of the image on screen
        self.folder, self.format, self.all_formats = QLineEdit(), DropDown(), QCheckBox("Show all")
        self._folder_row = hbox(self.folder, _button("Choose…", self._choose_folder), stretch=self.folder)
        self._format_row = hbox(self.format, self.all_formats, stretch=self.format)
        self.all_formats.toggled.connect(self._on_all_formats)

    def check(self) -> None:
        """Raise an error if an entry is wrong."""

    @property
    def _source_folder(self) -> str:
        return str(self._source.path.parent if self._source.path else Path.cwd())

    def _choose_folder(self) -> None:
        start = self.folder.text() or self._source_folder
        if folder := QFileDialog.getExistingDirectory(self, "Save in", start):
            self.folder.setText(folder)

    def _list_formats(self, chosen: str | None) -> None:
        """List the formats that suit the image and the chosen one; the others only on request."""
        titles = written_formats()
        suffixes = [*fitting_suffixes(self._source), *(titles if self.all_formats.isChecked() else [chosen])]
        listed = [(titles[each], each) for each in dict.fromkeys(suffixes) if each in titles]
        self.format.set_entries([*self.leading_formats, *listed], chosen)

    def _on_all_formats(self) -> None:
        self._list_formats(self.format.value)

    def _on_ok(self) -> None:
        try:
            self.check()
        except (OSError, ValueError) as error:
            self.note.show_text(error_message(error), error=True)
        else:
            self.accept()


def _button(text: str, action: Callable[[], None]) -> QPushButton:
    button = QPushButton(text)
    button.setAutoDefault(False)
    button.clicked.connect(action)
    return button


def typed_path(text: str) -> str:
    """Strip a typed path of spaces, and of the quotes that Windows' "Copy as path" adds."""
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == '"' else text


class SaveDialog(FormDialog):
    def __init__(self, parent: QWidget, layers: list[Layer]) -> None:
        super().__init__(parent, "Save result", "Save")
        self.layers, self._source = layers, source_in(layers[0].metadata)
        suggested, own = suggested_path(layers), finest_level(layers[0]).dtype
        self.folder.setText(str(suggested.parent))
        dtypes = [(f"{own}, as computed", "")]
        if self._source.dtype is not None and (before := self._source.dtype.newbyteorder("=")) != own:
            dtypes.append((f"{before}, as the source" + " (rounded)" * (before.kind in "biu"), before.name))
        self.name, self.dtype = QLineEdit(suggested.name), DropDown(dtypes)
        add = self.rows.add_row
        add("Layers" if layers[1:] else "Layer", MessageLabel("\n".join(each.name for each in layers)), "")
        add("Folder", self._folder_row, "Where to save it.")
        add("Name", self.name, "Its ending decides the format.")
        add("Format", self._format_row, "All but .npy and PNG keep the voxel size and the filter's record.")
        add("Store as", self.dtype, _STORE_AS)
        self.replaces = False
        self.format.changed.connect(self._on_format)
        for box in (self.folder, self.name):
            box.textChanged.connect(self._on_path)
        self._on_path()
        self.name.setFocus()
        self.name.setSelection(0, len(split_name(suggested.name)[0]))

    @property
    def path(self) -> Path:
        if not self.name.text().strip():
            raise ValueError("give the file a name")
        path = Path(typed_path(self.folder.text())).expanduser() / Path(self.name.text().strip()).expanduser()
        return with_suffix(path.absolute(), self.format.value)

    @property
    def stored_dtype(self) -> np.dtype | None:
        return np.dtype(self.dtype.value) if self.dtype.value else None

    def check(self) -> None:
        check_not_source(self._source, self.path)
        check_output(self.path, overwrite=self.replaces)

    def _on_format(self) -> None:
        self.name.setText(split_name(self.name.text().strip())[0] + self.format.value)

    def _on_path(self) -> None:
        name = self.name.text().strip().lower()
        self._list_formats(max(filter(name.endswith, written_formats()), key=len, default=self.format.value))
        try:
            self.replaces = self.path.exists()
        except (OSError, ValueError, RuntimeError):  # no name yet, or one that the system refuses
            self.replaces = False
        self.ok_button.setText("Replace" if self.replaces else "Save")
        self.note.show_text(
            f"There is already a {self.path.name}." if self.replaces else "", warning=self.replaces
        )


class FilesDialog(FormDialog):
    leading_formats = (("As each file came, where it can be written", ""),)

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent, "Apply to files", "Start")
        self.steps: list[QCheckBox] = []
        self._remark = ""
        self._step_list = Panel()
        self.sources, self.suffix = QPlainTextEdit(), QLineEdit()
        self.sources.setPlaceholderText(
            "One to a line: files, folders, or patterns such as /study/sub-*/anat/*.nii.gz"
        )
        self.suffix.setPlaceholderText("Nothing, which keeps BIDS names valid")
        self.sources.setFixedHeight(90)
        self.sources.setTabChangesFocus(True)
        self.sources.setStyleSheet("QPlainTextEdit { border: 1px solid gray; }")  # napari's theme has none
        self.values = DropDown([("Choose for each image", "each"), ("As shown now, the same for all", "all")])
        self.dtype = DropDown([("As computed", ""), ("Rounded to each source's type", "source")])
        self.report = QCheckBox("Write a page with each file before and after")
        self.overwrite = QCheckBox("Replace them")
        add = self.rows.add_row
        add("Steps", self._step_list, "What made the picture, in its order. Untick a step to leave it out.")
        add("Inputs", self.sources, "A folder is searched with its subfolders. No input is ever changed.")
        add("", hbox(_button("Add files…", self._add_files), _button("Add a folder…", self._add_folder)), "")
        add("Output folder", self._folder_row, "The inputs' subfolders are mirrored in it.")
        add(
            "Automatic values",
            self.values,
            "What you have set by hand is kept. The rest can follow each image's noise; but a study that "
            "compares groups may need the same values for all.",
        )
        add("Add to names", self.suffix, "It goes before each file's extension.")
        add("Format", self._format_row, "Of the results.")
        add("Store as", self.dtype, _STORE_AS)
        add("Report", self.report, "One HTML page, in the output folder.")
        add("Earlier results", self.overwrite, "Those made with the same settings are skipped anyway.")
        self.sources.textChanged.connect(self._on_edit)
        self.folder.textChanged.connect(self._on_edit)

    def open_for(self, source: Source, titles: Sequence[str], suffix: str, remark: str) -> None:
        """List the steps that made the picture on screen, and the formats that suit its source."""
        self._source = source
        self._list_formats(self.format.value)
        for box in self.steps:
            box.hide()
            box.deleteLater()
        self.steps = []
        for number, title in enumerate(titles, 1):
            self.steps.append(QCheckBox(f"{number}. {title}".replace("&", "&&")))
            self.steps[-1].setChecked(True)
            self._step_list.column.addWidget(self.steps[-1])
        self._remark = remark
        self._on_edit()
        if not self.suffix.isModified():
            self.suffix.setText(suffix)
        self.open()

    def check(self) -> None:
        if not any(box.isChecked() for box in self.steps):
            raise ValueError("tick at least one step")
        if not self._listed:
            raise ValueError("add the files to filter, or their folder")
        if not self.folder.text().strip():
            raise ValueError("choose a folder for the results")

    def study(self) -> Callable[[Pipeline], Study]:
        """Return a function that makes the study. It searches folders, so call it off the GUI thread."""
        return partial(
            Study,
            sources=self._listed,
            folder=typed_path(self.folder.text()),
            options=Options(dtype=self.dtype.value or None, overwrite=self.overwrite.isChecked()),
            suffix=self.suffix.text().strip(),
            format=self.format.value or None,
            report=self.report.isChecked(),
            values="as set in napari, for all" if self.values.value == "all" else "",
        )

    @property
    def _listed(self) -> list[str]:
        return [typed_path(line) for line in self.sources.toPlainText().split("\n") if line.strip()]

    def _on_edit(self) -> None:
        self.note.show_text(self._remark, warning=bool(self._remark))

    def _add_files(self) -> None:
        for path in QFileDialog.getOpenFileNames(self, "Files to filter", self._source_folder)[0]:
            self.sources.appendPlainText(path)

    def _add_folder(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self, "A folder to filter", self._source_folder):
            self.sources.appendPlainText(folder)

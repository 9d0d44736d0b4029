"""Log what a study has written into its folder, so that the next run can tell what is left to do."""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from napari_pde.batch import sidecars
from napari_pde.batch.results import Row, write_csv
from napari_pde.io.atomic import TargetInUseError
from napari_pde.messages import warn

LOG_NAME, TABLE_NAME = ".napari-pde-study.jsonl", "napari-pde-study.csv"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Entry:
    """Records one finished image. The field names are keys in the stored log."""

    row: Row
    settings: str  # a digest of the pipeline and the options
    files: list[str]  # those that the image was read from
    input_stamp: str  # fingerprints of the input and of the result
    output_stamp: str


def fingerprint(paths: Iterable[Path], *, strict: bool = False) -> str:
    """Hash the names, sizes and times of files and of the files in folders.

    With `strict` the hash also changes if a file is replaced by a copy that keeps its modification time.
    """
    digest = hashlib.sha256()
    for path in paths:
        below = (
            Path(folder, name) for folder, _, names in os.walk(path) for name in names if name != ".DS_Store"
        )
        for file in sorted(below) if path.is_dir() else [path] * path.exists():
            name, status = str(file.relative_to(path.parent)), file.stat()
            properties = (name, status.st_size, status.st_mtime_ns, strict and status.st_ctime_ns)
            digest.update(repr(properties).encode())
    return digest.hexdigest()


def input_fingerprint(files: list[str]) -> str:
    """Fingerprint an image's files, and the sidecars of the first, which is the one that the user named."""
    return fingerprint([*map(Path, files), *sidecars.find(Path(files[0]))], strict=True)


class StudyLog:
    """Reads and writes a study's log. Lines are only appended, so killing a run cannot corrupt it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.finished: dict[str, Entry] = {}  # by output name
        self.started: set[str] = set()  # outputs that a killed run may have finished
        self.chosen: dict[str, Any] = {}  # by settings digest: what was chosen once for all images
        self.reload()

    def reload(self) -> None:
        log = self.folder / LOG_NAME
        for text in log.read_bytes().splitlines() if log.is_file() else ():
            try:
                line = json.loads(text)
            except ValueError:
                continue  # the process was killed while it wrote this line
            if line.get("format_version") != FORMAT_VERSION:
                raise ValueError(
                    f"{self.folder} is from a later napari-pde; upgrade, or choose another folder"
                )
            self._apply_line(line)

    @property
    def written(self) -> set[Path]:
        return {self.folder / name for name in (*self.finished, *self.started, TABLE_NAME)}

    def append(self, **line: Any) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **line}, default=asdict)
        with (self.folder / LOG_NAME).open("ab") as log:
            log.write(f"\n{text}".encode())  # the newline comes first, in case the last line was cut short
        self._apply_line(json.loads(text))

    def _apply_line(self, line: dict[str, Any]) -> None:
        if "started" in line:
            self.started.add(line["started"])
        elif "abandoned" in line:
            self.started.discard(line["abandoned"])
        elif "made" in line:
            entry = Entry(**line["made"] | {"row": Row(**line["made"]["row"])})
            self.finished[entry.row.output] = entry
            self.started.discard(entry.row.output)
        elif "chosen" in line:
            self.chosen[line["settings"]] = line["chosen"]

    def write_table(self, rows: list[Row]) -> Path:
        """Write the CSV table of these rows and of the results that earlier runs have left in the folder."""
        self.reload()  # another process may share the folder
        kept = {name: each.row for name, each in self.finished.items() if (self.folder / name).exists()}
        listed = [*rows, *(kept[name] for name in sorted(kept.keys() - {row.output for row in rows}))]
        table = self.folder / TABLE_NAME
        try:
            write_csv(table, listed)
        except TargetInUseError as error:  # on Windows, while a spreadsheet has it open
            table = error.kept
            warn(f"{TABLE_NAME} is open in another program, so the table is {table.name}")
        return table

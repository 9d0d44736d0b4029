"""Describe the result for each image of a study, and write them as a CSV table."""

import csv
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from napari_pde.batch.commands import format_call
from napari_pde.batch.file import FileRun
from napari_pde.io.atomic import atomic_write
from napari_pde.noise.estimate import noise_profiles
from napari_pde.noise.summary import in_words


@dataclass(frozen=True)
class Row:
    """Describes the result for one image. The field names are keys in the stored log."""

    input: str
    output: str  # relative to the study's folder
    status: str  # "done", "skipped" as it was done before, or "failed"
    values: str = ""  # how the automatic parameters were chosen
    noise: list[float] = field(default_factory=list)  # of each channel
    found: str = ""  # a description of the noise
    records: list[dict[str, Any]] = field(default_factory=list)
    commands: list[str] = field(default_factory=list)  # the records, as subcommands with flags
    seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)
    error: str = ""

    @property
    def summary(self) -> str:
        return f"{self.found}; " * bool(self.found) + f"{self.seconds:.1f} s"

    def with_run(self, run: FileRun) -> Self:
        """Add the image's noise and the parameters of its run."""
        image = run.jobs[0].image
        profiles = [] if run.pipeline.steps[0].filter.on_labels else noise_profiles(image)
        return replace(
            self,
            noise=[each.level for each in profiles],
            found=in_words(profiles, image.modality) if profiles else "",
            records=run.records,
            commands=[format_call(each["filter"], each["parameters"]) for each in run.records],
        )


@dataclass(frozen=True)
class StudyResult:
    """Holds the rows of a finished study, and the paths of its table and report."""

    rows: list[Row]
    values: str  # how the automatic parameters were chosen
    table: Path
    report: Path | None

    @property
    def failed(self) -> list[Row]:
        return [row for row in self.rows if row.status == "failed"]

    @property
    def headline(self) -> str:
        done, skipped = (sum(row.status == each for row in self.rows) for each in ("done", "skipped"))
        warned = sum(bool(row.warnings) for row in self.rows)
        parts = {"skipped as done before": skipped, "failed": len(self.failed), "with warnings": warned}
        counts = [f"{done} filtered", *(f"{count} {what}" for what, count in parts.items() if count)]
        return f"{', '.join(counts)}; values {self.values}"

    @property
    def summary(self) -> str:
        lines = [self.headline]
        lines += [f"failed: {row.input}" for row in self.failed[:10]] + ["…"] * (len(self.failed) > 10)
        lines += [f"table: {self.table}"] + [f"report: {self.report}"] * bool(self.report)
        return "\n".join(lines)


def write_csv(path: Path, rows: list[Row]) -> None:
    # With a byte-order mark, or Excel misreads µ.
    with (
        atomic_write(path, overwrite=True) as temporary,
        temporary.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(
            ["input", "output", "status", "noise", "parameters", "values", "seconds", "warnings", "error"]
        )
        for row in rows:
            noise = " ".join(f"{level:.4g}" for level in row.noise)
            cells = [row.input, row.output, row.status, noise, "; ".join(row.commands), row.values]
            cells += [f"{row.seconds:.2f}", " | ".join(row.warnings), row.error]
            # A spreadsheet would take a name that starts so for a formula.
            writer.writerow(f"'{cell}" if cell.startswith(tuple("=+-@\t\r")) else cell for cell in cells)

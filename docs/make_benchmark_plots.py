"""Draw docs/images/speed.png and quality.png from the tables in docs/benchmarks.md."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parent
BLUE, PEER_COLOURS = "#1f6fb4", ("#e08a1e", "#5aa469", "#8c8c8c")


def table(heading: str) -> list[list[str]]:
    """Return the rows of the first table under a heading, with its column names first."""
    section = (DOCS / "benchmarks.md").read_text("utf-8").partition(f"# {heading}\n")[2]
    names, _, *rows = re.findall(r"(?:^\|.*\n)+", section, re.M)[0].splitlines()
    return [[cell.strip(" *`") for cell in row.split("|")[1:-1]] for row in (names, *rows)]


def numbers(cell: str) -> np.ndarray:
    """Read "median (least–most)", or a single figure, as those three."""
    found = re.findall(r"-?[\d.]+", cell.replace(",", "").replace("−", "-"))
    return np.resize(np.array(found or [np.nan], float), 3)


def speed() -> Figure:
    _, *rows = table("Classical filters")
    ours, theirs = (np.array([numbers(row[column]) for row in rows]).T for column in (1, 3))
    ratios, least, most = theirs[0] / ours[0], theirs[1] / ours[2], theirs[2] / ours[1]
    figure, axes = plt.subplots(figsize=(8, 5.5), layout="constrained")
    names = [f"{row[0]} ({row[2]})" for row in rows]
    axes.barh(names, ratios - 1, left=1, xerr=[ratios - least, most - ratios], color=BLUE)
    for name, row, end in zip(names, rows, most, strict=True):
        axes.text(1.1 * max(end, 1), name, row[4], va="center")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(0.5, 2 * most.max()), xlabel="times as fast as the library in brackets")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    return figure


def quality() -> Figure:
    names, *rows = table("Single images")
    rows = [row for row in rows if "mean" not in row[0]]
    figure, axes = plt.subplots(figsize=(8, 6), layout="constrained")
    for column, (marker, colour) in enumerate(zip("s^Do", (*PEER_COLOURS, BLUE), strict=True), 1):
        gains = [numbers(row[column])[0] for row in rows]
        axes.scatter(gains, [row[0] for row in rows], marker=marker, color=colour, label=names[column])
    axes.set(xlabel="dB gained; the other methods are tuned with the reference", axisbelow=True)
    axes.grid(color="#e4e4e4")
    axes.legend(loc="lower right")
    axes.invert_yaxis()
    return figure


if __name__ == "__main__":
    for draw in speed, quality:
        draw().savefig(path := DOCS / "images" / f"{draw.__name__}.png", dpi=120)
        print(path)

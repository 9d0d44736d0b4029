"""Draw docs/images/chunks.png: a chunk with its ghost cells, and why its result is exact.

The numbers and the crosses come from heat steps on the chunk, compared with those on the whole image.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle

import napari_pde as pde

PICTURE = Path(__file__).parent / "images" / "chunks.png"
CHUNK, STEPS = 12, 3  # a heat step reaches one voxel, so there are STEPS ghost cells
ROW = CHUNK + CHUNK // 2
BLUE, ORANGE, GREY = "#9ecae9", "#ffc27a", "#e4e4e4"


def cell(axes: Axes, x: float, y: float, text: str, colour: str, **style: str) -> None:
    axes.add_patch(Rectangle((x, y), 1, 1, **{"facecolor": colour, "edgecolor": "white"} | style))
    axes.text(x + 0.5, y + 0.53, text, ha="center", va="center", fontsize=10)


def draw_chunks(axes: Axes) -> None:
    size = 3 * CHUNK
    axes.add_patch(Rectangle((0, 0), size, size, color=GREY))
    axes.add_patch(Rectangle((0, CHUNK - STEPS), CHUNK + STEPS, CHUNK + 2 * STEPS, color=ORANGE))
    axes.add_patch(Rectangle((0, CHUNK), CHUNK, CHUNK, color=BLUE))
    for lines in (axes.hlines, axes.vlines):
        lines(range(size), 0, size, color="white", linewidth=0.4, zorder=1)
        lines([CHUNK, 2 * CHUNK], 0, size, color="black", linewidth=0.9)
        lines([0, size], 0, size, color="black", linewidth=3, capstyle="projecting")
    axes.add_patch(Rectangle((0, ROW), CHUNK + STEPS, 1, fill=False, linewidth=1.2))
    axes.text(CHUNK / 2, ROW - 0.7, "row in (b)", ha="center", fontsize=10)
    axes.set(xlim=(-0.5, size + 0.5), ylim=(size + 0.5, -0.5))
    axes.set_title("(a) The image, in nine chunks", loc="left")


def draw_steps(axes: Axes) -> None:
    image = np.random.default_rng(5).integers(10, 99, (3 * CHUNK, 3 * CHUNK)).astype(float)
    with_ghosts = np.s_[CHUNK - STEPS : 2 * CHUNK + STEPS, : CHUNK + STEPS]
    for step in range(STEPS + 1):
        whole, alone = (
            pde.heat(each, iterations=step) if step else each for each in (image, image[with_ghosts])
        )
        row, y = alone[ROW - CHUNK + STEPS], 1.4 * step
        for x, value in enumerate(row):
            is_exact = value == whole[ROW, x]
            cell(axes, x, y, f"{value:.0f}" if is_exact else "×", BLUE if x < CHUNK else ORANGE)
        cell(axes, -1, y, f"{row[0]:.0f}", "white", edgecolor="black", linestyle=":")
        axes.text(-1.3, y + 0.53, f"step {step}" if step else "input", ha="right", va="center")

    bottom = 1.4 * STEPS + 1
    axes.vlines([0, CHUNK], -0.5, bottom + 0.3, color="black", linewidth=[3, 0.9])
    axes.text(0, -0.7, "image's border", ha="center")
    axes.text(CHUNK, -0.7, "next chunk begins", ha="center")
    axes.text(-1, bottom + 0.6, "No flux: as if the edge\nvoxel were repeated", va="top")
    note = "× differs from the whole image's\nresult, and is thrown away"
    axes.text(CHUNK + STEPS, bottom + 0.6, note, ha="right", va="top")
    axes.set(xlim=(-3.2, CHUNK + STEPS + 0.1), ylim=(bottom + 2.3, -1.7))
    axes.set_title("(b) One row of the blue chunk, filtered alone", loc="left")


if __name__ == "__main__":
    plt.rcParams.update({"font.size": 11, "axes.titlesize": 12})
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), width_ratios=[1, 2.05], layout="constrained")
    draw_chunks(panels[0])
    draw_steps(panels[1])
    for panel in panels:
        panel.set_aspect("equal", anchor="N")
        panel.set_axis_off()
    keys = {BLUE: "one chunk", ORANGE: "its ghost cells, copied from its neighbours"}
    handles = [Patch(color=colour, label=label) for colour, label in keys.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(PICTURE, dpi=130)
    print(PICTURE)

"""Find the type and the voxel size of BigDataViewer's HDF5 datasets, which the datasets do not state."""

import re
from contextlib import suppress
from functools import reduce
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree

import numpy as np

from napari_pde.messages import warn

DATASET = re.compile(r"t(?P<time>[0-9]{5,})/(?P<setup>s[0-9]{2,})/(?P<level>[0-9]+)/cells")
# The coarser levels, and the tables that describe them.
AUXILIARY = re.compile(r"^(t[0-9]{5,}/s[0-9]+/[1-9][0-9]*/cells|s[0-9]+/(resolutions|subdivisions))$")


def voxel_size(path: Path, view: re.Match[str], factors: np.ndarray) -> tuple[dict[str, float], str | None]:
    """Return a dataset's voxel size and unit from the XML. `factors` is its downsampling in x, y and z."""
    root, setup = _xml_of(path), int(view["setup"][1:])
    stated = None if root is None else root.find(f".//ViewSetup[id='{setup}']/voxelSize")
    if root is None or stated is None:
        warn(f"{path.name} is BigDataViewer's, and no XML file beside it gives its voxel size")
        return {}, None
    size = np.array(stated.findtext("size", "").split(), float)
    steps = root.iterfind(f".//ViewRegistration[@timepoint='{int(view['time'])}'][@setup='{setup}']//affine")
    matrices = [np.array((each.text or "").split(), float).reshape(3, 4)[:, :3] for each in steps]
    scaling = reduce(np.matmul, matrices) / size if matrices else np.eye(3)
    if not np.allclose(scaling, scaling[0, 0] * np.eye(3), rtol=0, atol=0.01 * abs(scaling[0, 0])):
        warn(f"the XML of {path.name} also turns, shears or stretches {view[0]}, which is not applied")
    return dict(zip("xyz", (size * factors).tolist(), strict=True)), stated.findtext("unit")


def _xml_of(path: Path) -> ElementTree.Element | None:
    """Return the XML that has the name of an HDF5 file, or else one beside it that refers to the file."""
    for each in sorted(path.parent.glob("*.[xX][mM][lL]"), key=lambda each: (each.stem != path.stem, each)):
        with suppress(OSError, ElementTree.ParseError):
            root = ElementTree.parse(each).getroot()
            named = [PureWindowsPath(text.strip()).name for text in root.itertext()]
            if root.tag == "SpimData" and (each.stem == path.stem or path.name in named):
                return root
    return None

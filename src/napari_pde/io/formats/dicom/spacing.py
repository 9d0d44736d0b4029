"""Read the pixel size, which each modality stores in its own attributes."""

import numpy as np

from napari_pde.io.formats.dicom.tags import Tags

_CENTIMETRES = 3  # an ultrasound region's code for them
_AT_DETECTOR = "has its pixel size at the detector, where the patient is magnified"
_SPACINGS = {
    "PixelSpacing": "",
    "ImagerPixelSpacing": _AT_DETECTOR,
    "ImagePlanePixelSpacing": _AT_DETECTOR,
    "NominalScannedPixelSpacing": "has the pixel size of the scanned film or page, not of the patient",
}


def pixel_size(tags: Tags, messages: list[str]) -> np.ndarray | None:
    """Return the distance in mm between rows, then between columns."""
    for keyword, message in _SPACINGS.items():
        sizes = tags.numbers(keyword)
        if sizes is not None and (sizes > 0).all():
            messages += filter(None, [message])
            return np.broadcast_to(sizes, 2)
    return _of_ultrasound(tags, messages)


def pixel_aspect(tags: Tags) -> float:
    """Return a pixel's height divided by its width, for use when its size is unknown."""
    height, width = (tags.optional_number("PixelAspectRatio", index) or 0 for index in (0, 1))
    return height / width if height > 0 and width > 0 else 1.0


def _of_ultrasound(tags: Tags, messages: list[str]) -> np.ndarray | None:
    regions = [Tags(each) for each in tags.get("SequenceOfUltrasoundRegions") or ()]
    if any(each.get("PixelComponentOrganization") is not None for each in regions):
        messages.append("has a calibration of its ultrasound values, which is not applied")
    sizes = [
        [10 * abs(each.optional_number(f"PhysicalDelta{axis}") or 0) for axis in "YX"]
        for each in regions
        if all(each.optional_number(f"PhysicalUnits{axis}Direction") == _CENTIMETRES for axis in "YX")
    ]
    if not sizes or not np.all(sizes):
        return None
    ends = [[each.optional_number(f"RegionLocationMax{axis}1") or 0 for axis in "YX"] for each in regions]
    if (np.max(ends, axis=0) > [tags.number("Rows", 0), tags.number("Columns", 0)]).any():
        messages.append(
            "has ultrasound regions that reach outside it, as after resizing, so their size is not taken"
        )
        return None
    if not np.allclose(sizes, sizes[0], rtol=1e-3):
        messages.append("has ultrasound regions of different pixel sizes, so none is taken")
        return None
    if len(sizes) < len(regions):
        messages.append("has regions, such as a trace or a spectrum, where its pixel size does not hold")
    return np.array(sizes[0])

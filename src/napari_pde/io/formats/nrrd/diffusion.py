"""Convert NA-MIC diffusion tables, in which each gradient's squared length scales one b-value."""

from pathlib import Path

import numpy as np

from napari_pde.io.details import Details
from napari_pde.io.formats.nrrd.parsing import Header, signs_to_ras
from napari_pde.messages import warn

_NEARLY_UNWEIGHTED = 50  # s/mm²


def is_diffusion(header: Header) -> bool:
    return "DWMRI_b-value" in header.pairs


def table(path: Path, header: Header, count: int) -> Details:
    rows: list[list[float]] = []
    while (text := header.pairs.get(f"DWMRI_gradient_{len(rows):04d}")) and len(rows) < count:
        repeats = int(header.pairs.get(f"DWMRI_NEX_{len(rows):04d}", 1))
        rows += [[float(each) for each in text.split()]] * max(1, min(repeats, count))
    if len(rows) != count:
        warn(
            f"{path.name} has no gradient for each of its {count} volumes, so its diffusion table is left out"
        )
        return Details()
    lengths = np.linalg.norm(rows, axis=1)
    values = float(header.pairs["DWMRI_b-value"]) * (lengths / max(1, lengths.max())) ** 2
    frame = np.array(header.get("measurement frame", np.eye(3)))[:3, :3]
    vectors = rows @ frame * signs_to_ras(header.get("space", ""))
    vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)
    return Details(b_values=tuple(values.round(2).tolist()), b_vectors=tuple(map(tuple, vectors.tolist())))


def pairs(details: Details, signs: np.ndarray, frame: np.ndarray) -> dict[str, str]:
    table = zip(details.b_values, details.b_vectors, strict=True)
    if any(value > _NEARLY_UNWEIGHTED and not any(vector) for value, vector in table):
        warn(
            "NRRD's diffusion table cannot hold a b-value with no direction, so it is left out; save as .nii"
        )
        return {}
    greatest = max(details.b_values)
    lengths = np.sqrt(np.divide(details.b_values, greatest or 1))
    gradients = (np.array(details.b_vectors) * signs) @ np.linalg.inv(frame) * lengths[:, None]
    return {"modality": "DWMRI", "DWMRI_b-value": f"{greatest:.10g}"} | {
        f"DWMRI_gradient_{index:04d}": " ".join(f"{each + 0:.10g}" for each in gradient)
        for index, gradient in enumerate(gradients)
    }

"""Parse Zeiss LSM metadata, whose lengths are in metres."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from napari_pde.io.calibration import Calibration, size
from napari_pde.io.details import Channel


def calibration_of(info: dict[str, Any], position: Mapping[str, int], path: Path) -> Calibration:
    colours = info.get("ChannelColors", {})
    calibration = Calibration(
        header=info,
        sizes={name: found * 1e6 for name in "xyz" if (found := size(info.get(f"VoxelSize{name.upper()}")))},
        unit="µm",
        time_step=size(info.get("TimeIntervall")),
        channel_names=names if all(names := colours.get("ColorNames", [])) else [],
    )
    calibration.update_details(
        channels=tuple(
            Channel((red, green, blue) if red or green or blue else None)
            for red, green, blue, _ in colours.get("Colors", ())
        )
    )
    # A tile's position counts from that of its mosaic.
    places = [
        info[field][position.get(code, 0)]
        for code, field in (("P", "Positions"), ("M", "TilePositions"))
        if position.get(code, 0) < len(info.get(field, ()))
    ]
    if places:
        calibration.update_details(
            stage_position=dict(zip("xyz", (np.sum(places, 0) * 1e6).tolist(), strict=True))
        )
    if len(stamps := info.get("TimeStamps", ())) == info["DimensionTime"] > 1:
        calibration.set_times((stamps - stamps[0]).tolist(), path)
    return calibration

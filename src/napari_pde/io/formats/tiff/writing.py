"""Write uncompressed ImageJ TIFF and OME-TIFF."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_pde.engine.progress import Progress
from napari_pde.io import display, json_metadata, ome_xml
from napari_pde.io.axes import padded_shape, to_standard_axes
from napari_pde.io.calibration import TIMES, stored_time_step
from napari_pde.io.details import Channel
from napari_pde.io.raw import RawLayout, write_raw
from napari_pde.io.units import ASCII_NAMES, LENGTHS, length_ratio
from napari_pde.io.volume import Volume, with_details

_CLASSIC_TIFF_BYTES = 2**32 - 2**27  # leaving room for the directories
_COLOUR_MAP_TAG = 320
_OME_DTYPES = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64")


def write(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    """Write an ImageJ hyperstack, or an OME-TIFF if ImageJ's format cannot hold the image."""
    dtype = _narrowed(volume, dtype)
    fits_imagej = dtype.name in (("uint8",) if volume.rgb else ("uint8", "uint16", "float32"))
    # Neither has 64-bit integers, and a label must keep its number.
    is_plain = volume.details.labels and dtype.name in ("int64", "uint64")
    if not is_plain and (not fits_imagej or _is_big(volume, dtype)):
        write_ome(path, volume, dtype, progress)
        return
    volume = to_standard_axes(volume, "tzyxc" if volume.rgb else "tzcyx")
    sizes = volume.sizes
    # ImageJ reads "um" as µm, and needs its description in ASCII.
    unit = ASCII_NAMES.get(volume.unit, volume.unit) if volume.unit in LENGTHS else "pixel"
    metadata: dict[str, Any] = {"unit": unit, "Info": _comment(volume, volume.details.info)}
    if "z" in sizes:
        metadata["spacing"] = sizes["z"]
    if time_step := stored_time_step(volume):
        metadata["finterval"] = time_step
    for name, position in zip(sizes, volume.origin, strict=True):
        if position:
            metadata[f"{name}origin"] = -position / sizes[name]
    options: dict[str, Any] = {"resolution": (1 / sizes["x"], 1 / sizes["y"]), "resolutionunit": "NONE"}
    if is_plain:
        options["bigtiff"] = _is_big(volume, dtype)
    else:
        metadata |= _imagej_display(volume)
        options |= {"imagej": True, "extratags": _colour_map(volume)}
    _store(path, volume, dtype, progress, metadata, **options)


def _imagej_display(volume: Volume) -> dict[str, Any]:
    channels = volume.details.channels
    ranges = [end for channel in channels for end in channel.display_range or ()]
    if volume.rgb or volume.lengths.get("c", 1) == 1:
        return {} if volume.rgb else dict(zip(("min", "max"), ranges, strict=False))
    metadata: dict[str, Any] = {}
    if ranges and len(ranges) == 2 * len(channels):
        metadata["Ranges"] = ranges
    if any(channel.colour or channel.lut for channel in channels):
        metadata |= {"mode": "composite", "LUTs": list(map(display.table_of, channels))}
    if volume.channel_names:
        metadata["Labels"] = list(volume.channel_names) * math.prod(padded_shape(volume, "tz"))
    return metadata


def _colour_map(volume: Volume) -> list[tuple[Any, ...]]:
    """Return the tag from which ImageJ reads a single channel's LUT. Other programs still show grey."""
    if len(volume.details.channels) != 1:
        return []
    table = display.table_of(volume.details.channels[0])
    if np.array_equal(table, display.ramp(display.WHITE)):
        return []
    return [(_COLOUR_MAP_TAG, "H", table.size, table.ravel().astype(np.uint16) * 257, True)]


def write_ome(path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None) -> None:
    dtype = np.dtype(np.float32) if dtype == np.float16 else _narrowed(volume, dtype)
    if dtype.name not in _OME_DTYPES:
        raise ValueError(
            f"TIFF cannot hold {dtype}; save as .zarr, or ask for one of the dtypes {', '.join(_OME_DTYPES)}"
        )
    volume = to_standard_axes(volume, "tzyxc" if volume.rgb else "tczyx")
    unit = {"inch": "in"}.get(volume.unit or "", volume.unit) if volume.unit in LENGTHS else "pixel"
    info = "\n".join(map(_printable, volume.details.info.split("\n")))
    metadata: dict[str, Any] = {"Description": _comment(volume, info)}
    for name, size in volume.sizes.items():
        metadata |= {f"PhysicalSize{name.upper()}": size, f"PhysicalSize{name.upper()}Unit": unit}
    if time_step := stored_time_step(volume):
        metadata |= {"TimeIncrement": time_step, "TimeIncrementUnit": "s"}
    if not volume.rgb:
        metadata["Channel"] = [_ome_channel(volume, index) for index in range(volume.lengths.get("c", 1))]
    metadata["Plane"] = _ome_planes(volume)
    options = {"ome": True, "bigtiff": _is_big(volume, dtype)}
    _store(path, volume, dtype, progress, metadata, **options, **_resolution(volume))


def _ome_channel(volume: Volume, index: int) -> dict[str, Any]:
    channel = volume.details.channels[index] if volume.details.channels else Channel()
    colour = display.single_colour(channel)
    return {
        "Name": _printable(volume.channel_names[index]) if volume.channel_names else None,
        "Color": ome_xml.encode_colour(colour) if colour else None,
        "ExcitationWavelength": channel.excitation_nm,
        "EmissionWavelength": channel.emission_nm,
    }


def _ome_planes(volume: Volume) -> list[dict[str, Any]]:
    """Return each plane's stage position and, if the time points are uneven, its time."""
    position: dict[str, Any] = {}
    for name, value in volume.details.stage_position.items():
        axis, _, unit = name.partition(" in ")
        position |= {f"Position{axis.upper()}": value, f"Position{axis.upper()}Unit": unit or "µm"}
    # The height is the first slice's, and which way the others lie from it is not known.
    flat = {name: value for name, value in position.items() if not name.startswith("PositionZ")}
    content = volume.details.contents.get("t")
    times = content.values if content and content.holds == TIMES else ()
    if not position and not times:
        return []
    return [
        (flat if index[-1] else position) | ({"DeltaT": times[index[0]], "DeltaTUnit": "s"} if times else {})
        for index in np.ndindex(padded_shape(volume, "tz" if volume.rgb else "tcz"))
    ]


def _resolution(volume: Volume) -> dict[str, Any]:
    """Return resolution tags for programs that ignore OME-XML, if the values fit in 32 bits."""
    resolution = [length_ratio("cm", volume.unit) / volume.sizes[name] for name in "xy"]
    fits = volume.unit in LENGTHS and all(1e-3 < each < 2**31 for each in resolution)
    return {"resolution": resolution, "resolutionunit": "CENTIMETER"} if fits else {}


def _comment(volume: Volume, info: str) -> str:
    """Append our JSON metadata, on its own line, to the source's comment."""
    embedded = json_metadata.metadata_text(with_details(volume, info=""))
    return f"{info}\n{embedded}" if info else embedded


def _narrowed(volume: Volume, dtype: np.dtype) -> np.dtype:
    """Narrow 64-bit integers, NumPy's and napari's default, to 32 bits if every value fits."""
    if dtype.kind not in "iu" or dtype.itemsize < 8 or volume.data.dtype.kind not in "biu":
        return dtype
    import dask  # slow to import

    low, high = map(int, dask.compute(volume.data.min(), volume.data.max()))
    fitting = (each for each in map(np.iinfo, (np.int32, np.uint32)) if each.min <= low and high <= each.max)
    return next((each.dtype for each in fitting), dtype)


def _store(
    path: Path, volume: Volume, dtype: np.dtype, progress: Progress | None, metadata: dict, **options: Any
) -> None:
    """Let tifffile lay out an empty file, then fill it in whatever order the chunks come."""
    shape = tuple(map(int, volume.data.shape))
    axes = "".join(volume.axes).upper().replace("C", "S" if volume.rgb else "C")
    placed = tifffile.imwrite(
        path,
        shape=shape,
        dtype=dtype,
        photometric="rgb" if volume.rgb else "minisblack",
        planarconfig="contig" if volume.rgb else None,
        metadata={"axes": axes, **metadata},
        returnoffset=True,
        **options,
    )
    assert placed is not None, "uncompressed planes are contiguous"
    write_raw(RawLayout(path, placed[0], shape, dtype), volume.data, progress)


def _is_big(volume: Volume, dtype: np.dtype) -> bool:
    return math.prod(volume.data.shape) * dtype.itemsize > _CLASSIC_TIFF_BYTES


def _printable(text: str) -> str:
    """Replace control characters with spaces, as XML cannot hold them even when escaped."""
    return "".join(character if character.isprintable() or character == "\t" else " " for character in text)

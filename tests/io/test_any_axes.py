"""An image with any axes is either written whole, or refused before any of it is computed."""

import dask.array as da
import numpy as np
import pytest

from napari_pde.blockwise.output import Output
from napari_pde.io import Volume, read, write
from napari_pde.io.axes import rearranged, standard_names
from napari_pde.io.details import AxisContent, Channel, Details

SUFFIXES = [".nii", ".nrrd", ".mgh", ".mrc", ".mrcs", ".tif", ".ome.tif", ".zarr", ".npy", ".png"]


def random_volume(rng):
    spatial = rng.choice(["yx", "yx", "zyx", "zyx", "zx", "zy"])
    others = rng.choice(["t", "c", "emission", "loop"], rng.choice([0, 1, 1, 2, 2, 3]), replace=False)
    axes = rng.permutation([*spatial, *others]).tolist()
    lengths = {name: int(rng.integers(2 if name in spatial[-2:] else 1, 5)) for name in axes}
    channels = lengths.get("c", 1)
    contents = {
        name: AxisContent(f"{name} in nm", tuple(range(lengths[name]))) for name in axes if len(name) > 1
    }
    rgb = bool(channels > 2 and rng.integers(2))
    is_described = not rgb and rng.integers(3)
    return Volume(
        rng.integers(0, 200, list(lengths.values())).astype(rng.choice(["u1", "u2", "f4"])),
        axes,
        rng.choice([0.25, 0.5, 2], len(spatial)),
        "µm",
        rgb=rgb,
        channel_names=[f"dye {at}" for at in range(channels)] if is_described else (),
        time_step=2.5 if "t" in axes else None,
        details=Details((Channel((0, 255, 0)),) * channels, contents) if is_described else Details(),
    )


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_any_axes_are_written_or_refused_before_the_work(tmp_path, suffix):
    rng, computed, written = np.random.default_rng(0), [], 0

    def compute(block):
        computed.append(block)
        return block

    for trial in range(40):
        volume, path = random_volume(rng), tmp_path / f"{trial}{suffix}"
        lazy = volume.with_data(da.from_array(volume.data).map_blocks(compute, meta=volume.data))
        further = len(volume.axes) - len(volume.spacing)
        computed.clear()
        try:
            Output(path, lazy, volume.data.dtype, overwrite=False).check()
            refusal = ""
        except ValueError as error:
            refusal = str(error)
        if refusal:
            assert "; save a" in refusal, volume.lengths
            assert further > 2 or suffix in (".mgh", ".mrc", ".mrcs", ".png"), volume.lengths
            with pytest.raises(ValueError, match="; save a"):
                write(path, lazy)
            assert (computed, path.exists()) == ([], False), volume.lengths
            continue
        write(path, lazy)
        back, written = read(path, lazy=False), written + 1
        if suffix == ".npy":
            np.testing.assert_array_equal(back.data, volume.data)
            continue
        names = standard_names(volume.axes)
        found = rearranged(back.data, standard_names(back.axes), names)
        np.testing.assert_array_equal(found, volume.data, err_msg=f"{volume.lengths} as {back.lengths}")
        spatial = [names[axis] for axis in volume.spatial_axes]
        sizes = dict(zip(spatial, volume.spacing, strict=True))
        assert [back.sizes[name] / back.sizes["x"] for name in back.sizes] == pytest.approx(
            [sizes[name] / sizes["x"] for name in back.sizes]
        )
    assert written >= 3

import dask.array as da
import numpy as np
import pytest
import yaozarrs
import zarr

import napari_pde as pde
from napari_pde.blockwise.runner import job_to_store
from napari_pde.catalogue import FILTERS
from tests.batch.support import (
    CancelledByTestError,
    assert_same_bits,
    cancel_at,
    names_in,
    noise,
    noisy_waves,
    values_in,
)
from tests.cases import segmented

pytestmark = pytest.mark.usefixtures("small_blocks")

SHAPE, SPACING = (70, 40, 36), (1.5, 1, 1)
_EXAMPLES = {"length": 1.5, "direction": (1, -2, 0.5)}


def perona_malik_job(data, **keywords):
    return FILTERS["perona_malik"].plan(data, **keywords)


@pytest.mark.filterwarnings("ignore:.*labels vanished")
@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_gives_the_bits_it_gives_in_memory(name, tmp_path):
    definition = FILTERS[name]
    image = segmented(SHAPE) if definition.on_labels else noisy_waves(SHAPE)
    keywords = {each.name: _EXAMPLES[each.about.kind] for each in definition.parameters if each.required}
    keywords |= {"spacing": SPACING} | ({"sigma": 1.5} if name == "heat" else {})
    volume = pde.Volume(da.from_array(image, (9, 40, 20)), spacing=SPACING)
    job_to_store(definition.plan(volume.data, **keywords), volume, tmp_path / "out.zarr")
    assert_same_bits(values_in(tmp_path / "out.zarr"), definition.function(image, **keywords))


@pytest.mark.parametrize("noise_model", ["rician", "poisson"])
def test_a_noise_models_transforms_are_not_repeated_at_each_stage(noise_model, tmp_path):
    volume = pde.Volume(da.from_array(noisy_waves(SHAPE) + 100, (1, 40, 36)))
    job = FILTERS["denoise"].plan(
        volume.data, noise_model=noise_model, method="perona_malik", kappa=5, sigma=2, scale=0
    )
    job_to_store(job, volume, tmp_path / "out.zarr")
    assert_same_bits(values_in(tmp_path / "out.zarr"), job.compute())


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("dtype", [np.uint16, np.float64])
def test_stages_with_a_mask(fixed, dtype, tmp_path):
    image, mask = noise(SHAPE).astype(dtype), noise(SHAPE, seed=1) > 85
    keywords = {"iterations": 25, "mask": mask, "fixed_diffusivity": fixed}
    job_to_store(perona_malik_job(image, **keywords), pde.Volume(image), tmp_path / "out.zarr")
    assert_same_bits(values_in(tmp_path / "out.zarr"), pde.perona_malik(image, **keywords))


def test_a_bare_zarr_array_with_blocks_on_every_axis(tmp_path):
    image = noise((40, 270, 260))
    image[31:33, 255, 250:] = np.nan
    data = zarr.create_array(tmp_path / "in.zarr", data=image, chunks=(1, 270, 260))
    job_to_store(perona_malik_job(data, iterations=2), pde.Volume(data), tmp_path / "out.zarr")
    assert_same_bits(values_in(tmp_path / "out.zarr"), pde.perona_malik(image, iterations=2))


def test_the_store_is_valid_and_has_the_geometry_and_record(tmp_path):
    image, record = noise((20, 24, 40, 2)), {"format_version": 1, "filter": "perona_malik", "parameters": {}}
    volume = pde.Volume(image, "xyzt", (1, 2, 3), "mm", filters=[record])
    job = perona_malik_job(image, axes=(0, 1, 2), spacing=(1, 2, 3))
    job_to_store(job, volume, tmp_path / "out.zarr")
    yaozarrs.validate_zarr_store(tmp_path / "out.zarr")
    stored = pde.read(tmp_path / "out.zarr")
    assert (stored.axes, stored.spacing, stored.filters) == (tuple("tzyx"), (3, 2, 1), (record,))
    assert_same_bits(np.asarray(stored.data).T, job.compute())
    assert names_in(tmp_path) == ["out.zarr"]


def test_alpha_is_copied_beside_a_job_on_the_colours(tmp_path):
    image = noise((1100, 30, 4)).astype(np.uint8)
    job = perona_malik_job(image[..., :3], channel_axis=2, shared_edges=True)
    job_to_store(job, pde.Volume(image, rgb=True), tmp_path / "out.zarr")
    stored = np.moveaxis(values_in(tmp_path / "out.zarr"), 0, -1)
    assert_same_bits(stored[..., :3], job.compute())
    assert np.array_equal(stored[..., 3], image[..., 3])


def test_progress_rises_to_one(tmp_path):
    image, seen = noise(SHAPE), []
    job_to_store(perona_malik_job(image), pde.Volume(image), tmp_path / "out.zarr", progress=seen.append)
    assert seen == sorted(seen)
    assert 0 <= seen[0] < seen[-1] == 1


@pytest.mark.parametrize("fraction", [0, 0.5, 0.9])
def test_cancelling_leaves_only_the_earlier_store(fraction, tmp_path):
    image, path = noise(SHAPE), tmp_path / "out.zarr"
    pde.write(path, pde.Volume(image))
    with pytest.raises(CancelledByTestError):
        job_to_store(
            perona_malik_job(image), pde.Volume(image), path, progress=cancel_at(fraction), overwrite=True
        )
    assert names_in(tmp_path) == ["out.zarr"]
    assert_same_bits(values_in(path), image)


def test_an_existing_store_a_wrong_suffix_and_a_wrong_shape_are_refused(tmp_path):
    volume = pde.Volume(noise((8, 8)))
    job = perona_malik_job(volume.data)
    pde.write(tmp_path / "out.zarr", volume)
    with pytest.raises(FileExistsError, match="already exists"):
        job_to_store(job, volume, tmp_path / "out.zarr")
    with pytest.raises(ValueError, match=r"end it in \.zarr"):
        job_to_store(job, volume, tmp_path / "out.tif")
    with pytest.raises(ValueError, match="the volume has shape"):
        job_to_store(job, pde.Volume(noise((8, 9))), tmp_path / "other.zarr")
    assert names_in(tmp_path) == ["out.zarr"]

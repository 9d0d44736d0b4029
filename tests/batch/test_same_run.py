"""Test which unfinished runs are resumed, both of this release and of the first."""

import hashlib

import numpy as np
import pytest
import tifffile

import napari_pde as pde
from napari_pde.batch.file import FileRun
from napari_pde.io import lazy
from tests.batch.support import CancelledByTestError, assert_same_bits, cancel_at, noise, values_in
from tests.io.dicom_files import save, slice_at

pytestmark = pytest.mark.usefixtures("small_blocks")
SHAPE, PARAMETERS = (40, 60, 60), {"kappa": 7.5, "iterations": 12}


@pytest.fixture
def target(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def left_on_disk(monkeypatch):
    monkeypatch.setattr(lazy, "LAZY_ABOVE_BYTES", 0)


@pytest.fixture
def left_by_first_release(target, monkeypatch):
    """Return a function that interrupts a run, with the identity that the first release gave it."""

    def interrupt(source, fingerprinted=()):
        current = FileRun._identity

        def identity(job):
            found, data = current(job), job.source.volume.data
            record = {key: found["record"][key] for key in ("format_version", "filter", "parameters")}
            record["parameters"] = dict(sorted(record["parameters"].items()))  # not today's order
            if fingerprinted:
                digest = hashlib.sha256(repr((data.shape, data.dtype)).encode())
                for file in sorted(each.resolve() for each in fingerprinted):
                    status = file.stat()
                    digest.update(
                        repr((file, status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode()
                    )
                found["inputs"] = [digest.hexdigest()]
            return found | {"napari_pde": "0.0.1", "record": record}

        with monkeypatch.context() as patch:
            patch.setattr(FileRun, "_identity", identity)
            with pytest.raises(CancelledByTestError):
                pde.filter_file(pde.perona_malik, source, target, **PARAMETERS, progress=cancel_at(0.5))

    return interrupt


@pytest.fixture
def resumes(target, caplog):
    """Return a function that runs to the end and checks the result."""

    def run(source, **series):
        with caplog.at_level("INFO"):
            pde.filter_file(pde.perona_malik, source, target, **PARAMETERS, **series)
        volume = pde.read(source, lazy=False, **series)
        wanted = pde.perona_malik(volume.data, **PARAMETERS, spacing=volume.spacing)
        assert_same_bits(values_in(target), wanted)
        return "resuming" in caplog.text

    return run


@pytest.mark.usefixtures("left_on_disk")
@pytest.mark.parametrize("series", [0, 1])
def test_blocks_of_one_series_never_go_into_another(series, tmp_path, target, resumes):
    source = tmp_path / "wells.ome.tif"
    with tifffile.TiffWriter(source) as file:
        for seed in range(2):
            file.write(noise(SHAPE, seed), metadata={"axes": "ZYX"} | {f"PhysicalSize{a}": 1 for a in "XYZ"})
    with pytest.raises(CancelledByTestError):
        pde.filter_file(pde.perona_malik, source, target, series=0, **PARAMETERS, progress=cancel_at(0.5))
    assert resumes(source, series=series) == (series == 0)


@pytest.mark.parametrize(("iterations", "is_same"), [(12, True), (11, False)])
def test_a_run_of_the_first_release_keeps_its_automatic_values(
    iterations, is_same, tmp_path, target, left_by_first_release, caplog
):
    image, source = noise(SHAPE), tmp_path / "in.tif"
    tifffile.imwrite(source, image)
    with pytest.warns(UserWarning, match="no voxel size"):
        left_by_first_release(source)
    with caplog.at_level("INFO"), pytest.warns(UserWarning, match="no voxel size"):
        pde.filter_file(pde.perona_malik, source, target, iterations=iterations)
    assert_same_bits(
        values_in(target), pde.perona_malik(image, 7.5 if is_same else None, iterations=iterations)
    )
    assert ("resuming" in caplog.text) == is_same


def test_a_run_of_the_second_release_keeps_its_automatic_values(tmp_path, target, monkeypatch, caplog):
    source = tmp_path / "in.tif"
    pde.write(source, pde.Volume(noise(SHAPE), unit="µm"))
    with monkeypatch.context() as patch:
        patch.setattr("napari_pde.pipeline.step._our_version", lambda: "0.2.0")
        with pytest.raises(CancelledByTestError):
            pde.filter_file(pde.perona_malik, source, target, **PARAMETERS, progress=cancel_at(0.5))
    with caplog.at_level("INFO"):
        pde.filter_file(pde.perona_malik, source, target, iterations=12)
    assert "resuming" in caplog.text
    assert_same_bits(values_in(target), pde.perona_malik(noise(SHAPE), **PARAMETERS))


@pytest.mark.usefixtures("left_on_disk")
@pytest.mark.parametrize("other_slices", [3, SHAPE[0]])
def test_a_released_run_of_dicom_resumes_unless_it_may_be_of_another_series(
    other_slices, tmp_path, left_by_first_release, resumes
):
    folder = tmp_path / "scan"
    for number, count in enumerate((SHAPE[0], other_slices)):
        for z, plane in enumerate(noise(SHAPE, number)[:count].astype(np.uint16)):
            save(slice_at(z, plane, SeriesInstanceUID=f"1.2.{number}"), folder / f"{number}_{z}.dcm")
    is_alike = other_slices == SHAPE[0]
    left_by_first_release(folder / f"{int(is_alike)}_0.dcm", list(folder.iterdir()))
    assert resumes(folder / "0_0.dcm") != is_alike


@pytest.mark.usefixtures("left_on_disk")
def test_a_released_run_of_a_file_that_names_itself_resumes(tmp_path, left_by_first_release, resumes):
    source = tmp_path / "in.ome.tif"
    pde.write(source, pde.Volume(noise(SHAPE), unit="µm"))
    left_by_first_release(source, [source, source])
    assert resumes(source)

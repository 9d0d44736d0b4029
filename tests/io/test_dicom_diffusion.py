import gzip
from functools import partial
from importlib.resources import files

import nibabel
import numpy as np
import pydicom
import pytest

from napari_pde.io import read, write
from tests.io.dicom_files import enhanced, flat, image, item, save, slice_at

VECTOR = np.array([2, 3, 6]) / 7
AXIAL = [0, 1, 0, -1, 0, 0]  # Rows run to the back, and columns to the right.


def add_private(dataset, group, creator, *elements):
    block = dataset.private_block(group, creator, create=True)
    for element in elements:
        block.add_new(*element)


def standard(dataset, b, vector):
    dataset.update({"DiffusionBValue": b, "DiffusionGradientOrientation": vector})


def siemens(dataset, b, vector):
    dataset.Manufacturer = "SIEMENS"
    add_private(dataset, 0x19, "SIEMENS MR HEADER", (0x0C, "IS", int(b)), (0x0E, "FD", vector))


def philips(dataset, b, vector):
    dataset.Manufacturer = "Philips Medical Systems"
    add_private(dataset, 0x2001, "Philips Imaging DD 001", (0x03, "FL", b))
    add_private(dataset, 0x2005, "Another block")
    add_private(
        dataset, 0x2005, "Philips MR Imaging DD 001", *((0xB0 + n, "FL", vector[n]) for n in range(3))
    )


def ge(dataset, b, vector, phase="COL"):
    dataset.Manufacturer, dataset.InPlanePhaseEncodingDirection = "GE MEDICAL SYSTEMS", phase
    add_private(dataset, 0x43, "GEMS_PARM_01", (0x39, "IS", [10**9 + int(b), 8, 0, 0]))
    add_private(dataset, 0x19, "GEMS_ACQU_01", *((0xBB + n, "DS", round(vector[n], 8)) for n in range(3)))


def ge_by_row(dataset, b, vector):
    ge(dataset, b, vector, "ROW")


def uih(dataset, b, vector):
    dataset.Manufacturer = "UIH"
    add_private(dataset, 0x65, "Image Private Header", (0x09, "FD", b), (0x37, "FD", vector))


def canon(dataset, b, vector, phase="COL"):
    dataset.Manufacturer, dataset.InPlanePhaseEncodingDirection = "CANON_MEC", phase
    dataset.DiffusionBValue = b
    if b:
        dataset.ImageComments = "b={:.0f}({:.7f},{:.7f},{:.7f})".format(b, *vector)


def save_weighted(folder, maker, weightings, implicit=False, cosines=AXIAL):
    for (t, (b, vector)), z in ((each, z) for each in enumerate(weightings) for z in (0, 1)):
        position = (3 * z * np.cross(cosines[:3], cosines[3:])).tolist()
        tags = {"ImageOrientationPatient": cosines, "ImagePositionPatient": position}
        dataset = slice_at(z, flat(t), InstanceNumber=2 * t + z, AcquisitionTime=f"12000{t}", **tags)
        maker(dataset, float(b), np.asarray(vector, float).tolist())
        save(dataset, folder / f"{t}_{z}.dcm", implicit)
    return folder


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(
    ("maker", "expected"),  # As dcm2niix has them.
    [
        (standard, (-2, -3, 6)),
        (siemens, (-2, -3, 6)),
        (philips, (-2, -3, 6)),
        (ge, (-3, 2, 6)),
        (ge_by_row, (2, 3, 6)),
        (canon, (-2, 3, 6)),
        (uih, (3, -2, 6)),
    ],
)
def test_diffusion_weightings_of_each_vendor(tmp_path, maker, expected, implicit):
    volume = read(save_weighted(tmp_path, maker, [(0, (0, 0, 0)), (1000, VECTOR)], implicit))
    assert (volume.axes, volume.time_step, volume.details.b_values) == (tuple("tzyx"), None, (0, 1000))
    np.testing.assert_allclose(volume.details.b_vectors, [(0, 0, 0), np.divide(expected, 7)], atol=1e-6)


def test_a_shorter_vector_of_ge_is_a_lower_shell(tmp_path):
    details = read(save_weighted(tmp_path, ge, [(2000, VECTOR), (2000, VECTOR / 2)])).details
    assert details.b_values == (2000, 500)
    np.testing.assert_allclose(details.b_vectors[0], details.b_vectors[1], atol=1e-6)


def test_coronal_directions_of_ge_warn(tmp_path):
    with pytest.warns(UserWarning, match="only for axial slices"):
        volume = read(save_weighted(tmp_path, ge, [(1000, VECTOR)], cosines=[1, 0, 0, 0, 0, -1]))
    np.testing.assert_allclose(volume.details.b_vectors, [np.divide((2, -6, -3), 7)], atol=1e-6)


def test_canon_gives_no_directions_if_phase_is_encoded_along_the_rows(tmp_path):
    weightings, sagittal = [(0, (0, 0, 0)), (1000, VECTOR), (1000, VECTOR[::-1])], [0, 1, 0, 0, 0, -1]
    save_weighted(tmp_path, partial(canon, phase="ROW"), weightings, cosines=sagittal)
    with pytest.warns(UserWarning, match="Canon's diffusion directions.* none are given"):
        details = read(tmp_path).details
    assert (details.b_values, details.b_vectors) == ((0, 1000, 1000), ())


def test_a_derived_trace_image_is_named(tmp_path):
    with pytest.warns(UserWarning, match="no direction at t = 1"):
        read(save_weighted(tmp_path, philips, [(1000, VECTOR), (1000, (0, 0, 0))]))


def test_no_volume_mixes_directions_whatever_the_numbers(tmp_path, rng):
    for number, (axis, z) in zip(rng.permutation(12), np.ndindex(3, 4), strict=True):
        dataset = slice_at(z, flat(axis), InstanceNumber=int(number))
        standard(dataset, 1000.0, np.eye(3)[axis].tolist())
        save(dataset, tmp_path / f"{number}.dcm")
    volume = read(tmp_path)
    axes = np.abs(volume.details.b_vectors).argmax(axis=1)
    np.testing.assert_array_equal(volume.data[..., 0, 0], np.tile(axes, (4, 1)).T)


def test_enhanced_weightings_from_a_direction_or_a_matrix(tmp_path):
    matrix = {
        f"DiffusionBValue{a}{b}": 800 * VECTOR["XYZ".index(a)] * VECTOR["XYZ".index(b)]
        for a, b in ("XX", "XY", "XZ", "YY", "YZ", "ZZ")
    }
    direction = [item(DiffusionGradientOrientation=VECTOR.tolist())]
    weightings = [
        {"DiffusionBValue": 500.0, "DiffusionGradientDirectionSequence": direction},
        {"DiffusionBValue": 800.0, "DiffusionBMatrixSequence": [item(**matrix)]},
    ]
    frames = [(z, 0, {"MRDiffusionSequence": each}) for z in (0, 1) for each in weightings]
    details = read(save(enhanced(frames), tmp_path / "a.dcm")).details
    assert details.b_values == (500, 800)
    np.testing.assert_allclose(np.abs(details.b_vectors @ (VECTOR * [-1, -1, 1])), 1)


@pytest.mark.parametrize("only_csa", [False, True])
def test_siemens_mosaics(tmp_path, only_csa):
    for b in (0, 1000):
        with gzip.open(files("nibabel") / f"nicom/tests/data/siemens_dwi_{b}.dcm.gz") as file:
            dataset = pydicom.dcmread(file)
        dataset.set_pixel_data(np.zeros((14, 14), np.uint16), "MONOCHROME2", 12)
        if only_csa:
            del dataset[0x00190000:0x001A0000]
        save(dataset, tmp_path / f"{b}.dcm")
    volume = read(tmp_path)
    assert (volume.data.shape, volume.details.b_values) == ((2, 48, 2, 2), (0, 1000))
    np.testing.assert_allclose(volume.details.b_vectors[1], (-1, -0.005, -0.005), atol=1e-3)


@pytest.mark.parametrize("implicit", [False, True])
def test_a_united_imaging_grid_is_unpacked(tmp_path, rng, implicit):
    volumes = rng.integers(0, 4096, (2, 6, 4, 5), np.uint16)  # Five slices, and a blank, in 2 × 3 tiles.
    for t, slices in enumerate(volumes):
        tags = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "PixelSpacing": [2, 1], "Manufacturer": "UIH"}
        dataset = image(
            np.block([[*slices[:3]], [*slices[3:]]]), ImageType=["ORIGINAL", "M", "VFRAME"], **tags
        )
        own = [
            item(ImagePositionPatient=[7, 8, -3 * z], AcquisitionTime=f"12000{2 * t}.{z}") for z in range(5)
        ]
        add_private(dataset, 0x65, "Image Private Header", (0x50, "DS", 5), (0x51, "SQ", own))
        save(dataset, tmp_path / f"{t}.dcm", implicit)
    volume = read(tmp_path)
    np.testing.assert_array_equal(volume.data, volumes[:, 4::-1])
    np.testing.assert_allclose(volume.affine[:3], [[0, 0, -1, -7], [0, -2, 0, -8], [3, 0, 0, -12]])
    assert volume.time_step == 2
    dataset.remove_private_tags()
    with pytest.raises(ValueError, match="United Imaging grid that cannot be unpacked"):
        read(save(dataset, tmp_path / "1.dcm"))


def test_a_real_grid_is_as_dcm2niix_has_it(real_data, tmp_path):
    volume = read(real_data / "formats/uih_grid")
    write(tmp_path / "a.nii", volume)
    paths = tmp_path / "a.nii", real_data / "formats/uih_grid_dcm2niix.nii.gz"
    ours, theirs = (nibabel.as_closest_canonical(nibabel.load(path)) for path in paths)
    np.testing.assert_array_equal(ours.get_fdata(), theirs.get_fdata())
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-3)
    np.testing.assert_allclose(volume.details.b_values, (1.252, 928.289, 928.289), atol=1e-3)
    expected = [(0, 0, 0), (-0.584, 0.225, -0.78), (-0.78, 0.281, -0.559)]
    np.testing.assert_allclose(volume.details.b_vectors, expected, atol=1e-3)


def test_real_enhanced_weightings_are_in_our_order(real_data):
    volume = read(real_data / "formats/philips_enhanced_dwi")
    assert (volume.data.shape, volume.details.b_values) == ((4, 8, 128, 128), (0, 1300, 1300, 1300))
    assert volume.data.mean(axis=(1, 2, 3)).argmax() == 0
    expected = [(0, 0, 0), (-1, 0, 0), (0, 1, 0), (0.026, 0.649, 0.76)]
    np.testing.assert_allclose(volume.details.b_vectors, expected, atol=1e-3)

import numpy as np
import pytest

from napari_pde.io import read, write
from napari_pde.io.details import AxisContent
from napari_pde.io.formats.dicom.image_type import is_magnitude_mr
from tests.io.dicom_files import (
    enhanced,
    flat,
    image,
    item,
    save,
    save_volumes,
    slice_at,
)


def order(volume):
    """Which of the saved volumes lies at each index, having checked that none is mixed from several."""
    corners = np.asarray(volume.data)[..., 0, 0]
    np.testing.assert_array_equal(corners, corners[..., :1] + np.arange(corners.shape[-1]))
    return (corners[..., 0] // 10).tolist()


def kind(*words):
    return {"Modality": "MR", "ImageType": ["ORIGINAL", "PRIMARY", *words]}


@pytest.mark.parametrize(
    ("keyword", "times", "step"),
    [
        ("AcquisitionTime", ["105945", "110000", "110015.00"], 15),
        ("AcquisitionTime", ["235950", "000005", "000020"], 15),
        ("AcquisitionDateTime", ["20201231235950+0100", "20210101000005+0100", "20210101000020+0100"], 15),
        ("TriggerTime", [0, 15000, 30000], 15),
        ("FrameReferenceTime", [7500, 22500, 37500], 15),
    ],
)
def test_the_time_step_comes_from_the_acquisition_times(tmp_path, keyword, times, step):
    volume = read(save_volumes(tmp_path, [{keyword: time, "RepetitionTime": 4.5} for time in times]))
    assert (volume.axes, volume.time_step, order(volume)) == (tuple("tzyx"), step, [0, 1, 2])


@pytest.mark.parametrize(
    ("tags", "step"), [({}, None), ({"AcquisitionTime": "110000"}, None), ({"TemporalResolution": 15000}, 15)]
)
def test_the_repetition_time_alone_is_not_a_time_step(tmp_path, tags, step):
    with pytest.warns(UserWarning, match="no acquisition times"):
        volume = read(save_volumes(tmp_path, [tags | {"RepetitionTime": 4.5}] * 3))
    assert (volume.axes, volume.time_step) == (tuple("tzyx"), step)
    assert step or "unknown times" in volume.details.contents["t"].holds


def test_the_repetition_time_is_the_step_if_the_timestamps_confirm_it(tmp_path):
    times = ["120000.0025", "120002.0000", "120003.9975"]
    assert (
        read(
            save_volumes(tmp_path, [{"AcquisitionTime": t, "RepetitionTime": 2000} for t in times])
        ).time_step
        == 2
    )


def test_uneven_times_are_kept_and_give_no_step(tmp_path):
    with pytest.warns(UserWarning, match="from 10 to 50 s apart, so no time step"):
        volume = read(
            save_volumes(tmp_path, [{"AcquisitionTime": t} for t in ("120000", "120010", "120100")])
        )
    assert (volume.time_step, volume.details.contents) == (None, {"t": AxisContent("time in s", (0, 10, 60))})


def test_images_numbered_at_random_go_by_their_times(tmp_path, rng):
    for number, (t, z) in zip(rng.permutation(12), np.ndindex(4, 3), strict=True):
        tags = {"InstanceNumber": int(number), "AcquisitionTime": f"1200{5 * t + z:02}"}
        save(slice_at(z, flat(10 * t + z), **tags), tmp_path / f"{number}.dcm")
    volume = read(tmp_path)
    assert (order(volume), volume.time_step) == ([0, 1, 2, 3], 5)


def test_cardiac_phases_are_labelled(tmp_path):
    phases = [
        {"TriggerTime": 10 + 40 * n, "CardiacNumberOfImages": 3, "RepetitionTime": 3} for n in (1, 0, 2)
    ]
    volume = read(save_volumes(tmp_path, phases))
    assert (order(volume), volume.time_step) == ([1, 0, 2], 0.04)
    assert volume.details.contents == {
        "t": AxisContent("cardiac phase, in ms after the trigger", (10, 50, 90))
    }


@pytest.mark.parametrize(
    ("volumes", "axis", "values"),
    [
        ([{"EchoTime": 9.5}, {"EchoTime": 4}], "echo", (4, 9.5)),
        ([{"EchoTime": 9.5, "EchoNumbers": 2}, {"EchoTime": 4, "EchoNumbers": 1}], "echo", (4, 9.5)),
        ([{"InversionTime": 900}, {"InversionTime": 100}], "inversion", (100, 900)),
        ([{"FlipAngle": 15}, {"FlipAngle": 3}], "flip", (3, 15)),
        ([kind("P", "ND"), kind("M", "ND")], "part", ("magnitude", "phase")),
        ([kind("I_FFE", "I"), kind("R_FFE", "R")], "part", ("real", "imaginary")),
        ([kind("WATER"), kind("FAT")], "kind", ("ORIGINAL PRIMARY FAT", "ORIGINAL PRIMARY WATER")),
        ([{"KVP": 140}, {"KVP": 80}], "voltage", (80, 140)),
        ([{"NominalPercentageOfCardiacPhase": p} for p in (50, 0)], "phase", (0, 50)),
    ],
)
def test_a_varying_parameter_gets_its_own_axis(tmp_path, volumes, axis, values):
    timed = [tags | {"AcquisitionTime": f"12000{n}", "RepetitionTime": 20} for n, tags in enumerate(volumes)]
    volume = read(save_volumes(tmp_path, timed))
    assert (volume.axes, volume.time_step, order(volume)) == ((axis, *"zyx"), None, [1, 0])
    assert volume.details.contents[axis].values == values


def test_magnitude_with_phase_is_no_magnitude_image(tmp_path):
    assert not is_magnitude_mr(read(save_volumes(tmp_path / "both", [kind("M"), kind("P")])).header)
    assert is_magnitude_mr(read(save_volumes(tmp_path / "one", [kind("M")])).header)


@pytest.mark.parametrize("suffix", [".nii", ".ome.tif", ".zarr"])
def test_echoes_in_time_have_two_axes_and_can_be_written(tmp_path, suffix):
    volumes = [{"EchoTime": echo, "AcquisitionTime": f"1200{t}"} for t in (10, 25, 40) for echo in (5, 10)]
    volume = read(save_volumes(tmp_path / "in", volumes))
    assert (volume.axes, volume.time_step, order(volume)) == (
        ("t", "echo", *"zyx"),
        15,
        [[0, 1], [2, 3], [4, 5]],
    )
    write(tmp_path / f"a{suffix}", volume)
    back = read(tmp_path / f"a{suffix}")
    assert (back.lengths["t"], back.time_step, back.data.size) == (3, 15, volume.data.size)


def test_further_axes_are_folded_into_two(tmp_path):
    both = [{"EchoTime": echo} | kind(part) for echo in (5, 10) for part in "MP"]
    volume = read(save_volumes(tmp_path / "a", both))
    assert (volume.axes[:2], order(volume)) == (("echo", "part"), [[0, 1], [2, 3]])
    volume = read(save_volumes(tmp_path / "b", both * 2))
    assert (volume.axes[:2], order(volume)) == (("t", "contrast"), [[0, 1, 2, 3], [4, 5, 6, 7]])
    assert volume.details.contents["contrast"].values == (
        "5, magnitude",
        "5, phase",
        "10, magnitude",
        "10, phase",
    )
    volume = read(save_volumes(tmp_path / "c", both[:3]))
    assert (volume.axes[0], order(volume)) == ("contrast", [0, 1, 2])


def test_irregular_echoes_are_not_time(tmp_path):
    with pytest.warns(UserWarning, match="differ in echo time in ms in no regular way"):
        volume = read(save_volumes(tmp_path, [{"EchoTime": echo} for echo in (5, 10, 5)]))
    assert (volume.axes[0], volume.details.contents["contrast"].values) == ("contrast", (5, 10, 5))


def test_slices_of_different_echoes_are_named(tmp_path):
    for z in (0, 1):
        save(slice_at(z, flat(z), EchoTime=5 + z), tmp_path / f"{z}.dcm")
    with pytest.warns(UserWarning, match="slices that differ in echo time"):
        read(tmp_path)


@pytest.mark.parametrize("lazy", [False, True])
def test_enhanced_frames_have_their_own_times_and_echoes(tmp_path, rng, lazy):
    def frame(t, echo, z):
        content = {"FrameAcquisitionDateTime": f"202001011200{15 * t + z:02}"}
        sequences = {"FrameContentSequence": content, "MREchoSequence": {"EffectiveEchoTime": 2.0 + echo}}
        return z, 10 * (2 * t + echo) + z, sequences

    frames = [frame(*index) for index in rng.permutation(list(np.ndindex(3, 2, 2))).tolist()]
    volume = read(save(enhanced(frames), tmp_path / "a.dcm"), lazy=lazy)
    assert (volume.axes[:2], volume.time_step, order(volume)) == (("t", "echo"), 15, [[0, 1], [2, 3], [4, 5]])


@pytest.mark.parametrize("tags", [{"FrameTime": 40}, {"FrameTimeVector": [0, 40, 40]}])
def test_each_clip_is_an_image_of_its_own(tmp_path, tags):
    for number in (1, 2):
        clip = np.array([flat(10 * number + t) for t in range(3)])
        save(image(clip, InstanceNumber=number, PixelSpacing=[1, 1], **tags), tmp_path / f"{number}.dcm")
    volume = read(tmp_path / "2.dcm")
    assert (volume.axes, volume.time_step, volume.data[:, 0, 0].tolist()) == (
        tuple("tyx"),
        0.04,
        [20, 21, 22],
    )
    with pytest.warns(UserWarning, match="2 DICOM series"):
        assert read(tmp_path).data[:, 0, 0].tolist() == [10, 11, 12]


def test_the_frames_of_a_gamma_camera_follow_its_vectors(tmp_path):
    phase = item(PhaseDelay=0, ActualFrameDuration=9000, PauseBetweenFrames=1000, NumberOfFramesInPhase=3)
    vectors = {"DetectorVector": [1, 1, 1, 2, 2, 2], "PhaseVector": [1] * 6, "TimeSliceVector": [1, 2, 3] * 2}
    pixels = np.array([flat(n) for n in range(6)])
    dataset = image(pixels, Modality="NM", PixelSpacing=[4, 4], PhaseInformationSequence=[phase], **vectors)
    volume = read(save(dataset, tmp_path / "a.dcm"))
    assert (volume.axes, volume.time_step) == (("t", "detector", "y", "x"), 10)
    assert volume.data[..., 0, 0].tolist() == [[0, 3], [1, 4], [2, 5]]


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(
    ("delay", "tags", "step"),
    [
        (0, {}, 2),
        (1.5, {}, 3.5),
        (-1, {}, None),
        (0, {"ScanOptions": "CG"}, None),
        (0, {"ScanningSequence": "GR"}, None),
        (0, {"MRAcquisitionType": "3D"}, None),
    ],
)
def test_the_step_of_ge_epi_is_its_repetition_time_and_delay(tmp_path, delay, tags, step, implicit):
    epi = {"Manufacturer": "GE MEDICAL SYSTEMS", "ScanningSequence": ["EP", "GR"], "RepetitionTime": 2000}
    for t, z in np.ndindex(3, 2):
        dataset = slice_at(z, flat(t), InstanceNumber=2 * t + z, AcquisitionTime="120000", **epi | tags)
        dataset.private_block(0x43, "GEMS_PARM_01", create=True).add_new(0x7C, "FL", delay)
        save(dataset, tmp_path / f"{t}_{z}.dcm", implicit)
    with pytest.warns(UserWarning, match="no acquisition times"):
        assert read(tmp_path).time_step == step

"""Test applying the records of an earlier result to another image."""

import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest

import napari_pde as pde
from napari_pde.batch.commands import as_command
from napari_pde.cli import main
from tests.batch.support import assert_same_bits, names_in, noise, values_in

SHAPE, SPACING = (14, 18, 22), (1.0, 1.5, 2.0)
RAS = np.diag([*SPACING, 1])


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pde.write("in.nii", pde.Volume(noise(SHAPE), "xyz", affine=RAS, unit="mm"))


@pytest.fixture
def command(capsys):
    def run(line, status=0):
        with warnings.catch_warnings(action="default", category=UserWarning):  # the command prints them
            returned = main(shlex.split(line))
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed.err

    return run


def as_released(path, name, **parameters):
    """Write a result whose record has no layout, with its keys in the order given."""
    record = {"format_version": 1, "filter": name, "parameters": parameters}
    volume = pde.read("in.nii")
    pde.write(path, volume.with_data(volume.data, record))
    return record


def on_screen(array):
    return array[::-1, ::-1, ::-1].T


@pytest.mark.parametrize("is_large", [False, True])
def test_a_pipeline_gives_the_same_bits_and_records(is_large, command, monkeypatch):
    pde.filter_file(pde.perona_malik, "in.nii", "a.nii", iterations=3)
    pde.filter_file(pde.heat, "a.nii", "b.zarr", sigma=1.5, slice_by_slice=True, removed=True)
    monkeypatch.setattr("napari_pde.batch.file.IN_MEMORY_BYTES", 0 if is_large else 10**9)
    assert not command("replay b.zarr in.nii again.zarr -q")
    assert_same_bits(values_in("again.zarr"), values_in("b.zarr"))
    assert [each["filter"] for each in pde.read("again.zarr").filters] == ["perona_malik", "heat"]
    assert names_in(Path()) == ["a.nii", "again.zarr", "b.zarr", "in.nii"]


def test_a_direction_keeps_its_orientation_in_the_patient(command):
    pde.filter_file(pde.directional_blur, "in.nii", "a.tif", direction=(1, 2, -1), sigma=2)
    # The same head, stored as y, x, z and with x reversed.
    affine = RAS[:, [1, 0, 2, 3]] * [1, -1, 1, 1]
    pde.write("other.nii", pde.Volume(noise(SHAPE)[::-1].swapaxes(0, 1), "xyz", affine=affine, unit="mm"))
    command("replay a.tif other.nii out.nii")
    wanted = pde.directional_blur(noise(SHAPE), (1, 2, -1), 2, spacing=SPACING)
    assert_same_bits(values_in("out.nii"), wanted[::-1].swapaxes(0, 1))
    np.testing.assert_array_equal(pde.read("out.nii").affine, affine)


def test_lengths_follow_the_unit_and_another_voxel_size_is_named(command):
    pde.filter_file(pde.heat, "in.nii", "a.nii", sigma=2)
    pde.write("fine.tif", pde.Volume(noise(SHAPE), spacing=500, unit="µm"))
    assert "its voxels are 500 x 500 x 500 µm" in command("replay a.nii fine.tif out.npy")
    np.testing.assert_allclose(np.load("out.npy"), pde.heat(noise(SHAPE), 4), rtol=1e-6)


def test_an_image_with_no_voxel_size_gets_the_recorded_one(command):
    np.save("bare.npy", noise(SHAPE))
    pde.filter_file(pde.heat, "bare.npy", "a.tif", sigma=2, spacing=(3, 1, 1))
    assert "the recorded one is taken" in command("replay a.tif bare.npy out.tif")
    assert_same_bits(values_in("out.tif"), values_in("a.tif"))


def test_denoise_replays_and_warns_of_other_noise(command):
    pde.filter_file(pde.denoise, "in.nii", "a.nii")
    pde.write("dim.nii", pde.Volume(noise(SHAPE) / 5, "xyz", affine=RAS, unit="mm"))
    stderr = command("replay a.nii in.nii dim.nii --output-dir out -q")
    assert_same_bits(values_in("out/in.nii"), values_in("a.nii"))
    (line,) = stderr.splitlines()
    assert "dim.nii: its noise is about 2" in line


def test_a_map_of_the_noise_replays_exactly_and_warns_of_an_image_that_lacks_it(command):
    rising = np.linspace(1, 4, 256, dtype=np.float32)
    for name, levels in (("own", rising), ("other", rising[::-1])):
        pde.write(f"{name}.tif", pde.Volume(500 + (noise((256, 256)) - 100) * levels, unit="µm"))
    recorded = pde.filter_file(pde.denoise, "own.tif", "a.tif")["parameters"]
    (profile,) = recorded["noise_profile"]
    assert profile["by_position"]
    assert "spread otherwise" not in command("replay a.tif own.tif again.tif")
    assert_same_bits(values_in("again.tif"), values_in("a.tif"))
    assert "spread otherwise" in command("replay a.tif other.tif out.tif")
    assert_same_bits(values_in("out.tif"), pde.denoise(values_in("other.tif"), **recorded))


def test_a_released_record_of_a_file(command):
    as_released("a.tif", "heat", sigma=2.0, axes=[0, 1], spacing=[1.0, 1.5])
    command("replay a.tif in.nii out.nii")
    assert_same_bits(values_in("out.nii"), pde.heat(noise(SHAPE), 2, axes=(0, 1), spacing=(1, 1.5)))


@pytest.mark.parametrize(
    ("axes", "spacing"), [([1, 2], [1.5, 1.0]), ([0, 2], [2.0, 1.0]), ([1, 2], [1.0, 1.0])]
)
def test_a_released_record_of_a_layer(axes, spacing, command):
    as_released("a.nii", "directional_blur", direction=[1, 2], sigma=2.0, spacing=spacing, axes=axes)
    command("replay a.nii in.nii out.nii")
    wanted = pde.directional_blur(on_screen(noise(SHAPE)), (1, 2), 2, axes=axes, spacing=spacing)
    assert_same_bits(on_screen(values_in("out.nii")), wanted)


def test_a_layers_record_as_a_command(command):
    record = as_released(
        "a.nii", "directional_blur", direction=[1, 2], sigma=2.0, spacing=[1.5, 1.0], axes=[1, 2]
    )
    volume = pde.read("in.nii")
    line = as_command([record], volume, Path("in.nii"), on_file=volume)
    assert "--spacing" not in line
    command(line.removeprefix("napari-pde"))
    wanted = pde.directional_blur(on_screen(noise(SHAPE)), (1, 2), 2, axes=(1, 2), spacing=(1.5, 1))
    np.testing.assert_allclose(on_screen(values_in("in_directional_blur.nii")), wanted, rtol=1e-5)
    record["parameters"] |= {"axes": [0, 2], "spacing": [2.0, 1.0]}
    with pytest.raises(ValueError, match="napari-pde replay"):
        as_command([record], volume, Path("in.nii"))


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("heat", {"sigma": 1, "mask": {"layer": "brain"}}, "within a mask (brain)"),
        ("heat", {"sigma": 1, "evolution": 5}, "whole evolution"),
        ("directional_blur", {"sigma": 1, "direction": {"file": "f.npy"}}, "direction field (f.npy)"),
        ("sharpen", {}, "upgrade napari-pde"),
    ],
)
def test_what_cannot_be_replayed_is_refused(name, parameters, message, command):
    as_released("a.nii", name, **parameters)
    assert message in command("replay a.nii in.nii out.nii", 1)
    assert not Path("out.nii").exists()


def test_a_mask_is_given_again(command):
    np.save("mask.npy", noise(SHAPE, 1) > 95)
    pde.filter_file(pde.heat, "in.nii", "a.nii", sigma=2, mask="mask.npy")
    command("replay a.nii in.nii out.nii --mask mask.npy")
    assert_same_bits(values_in("out.nii"), values_in("a.nii"))

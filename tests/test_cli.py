import io
import shlex
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
import tifffile

import napari_pde as pde
from napari_pde.catalogue import FILTERS
from napari_pde.cli import main
from napari_pde.cli import progress as progress_module
from napari_pde.cli.arguments import parse
from napari_pde.engine.job import Job
from napari_pde.registry.parameters import dashed
from tests.batch.support import assert_same_bits, names_in, noise, values_in
from tests.cases import rough_anatomy, segmented

SHAPE, SPACING = (10, 20, 24), (2, 1, 1)
_EXAMPLES = {"length": 1.5, "direction": (-1, 2, 0.5)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pde.write("in.tif", pde.Volume(noise(SHAPE), spacing=SPACING, unit="µm"))
    return tmp_path


@pytest.fixture
def command(capsys):
    def run(line, status=0):
        with warnings.catch_warnings(action="default", category=UserWarning):  # the command prints them
            returned = main(shlex.split(line) if isinstance(line, str) else list(map(str, line)))
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run


@pytest.mark.filterwarnings("ignore:.*labels vanished")
@pytest.mark.parametrize("name", FILTERS)
def test_each_filter_runs_and_prints_flags_that_repeat_it(name, command):
    definition = FILTERS[name]
    keywords = {each.name: _EXAMPLES[each.about.kind] for each in definition.parameters if each.required}
    keywords |= {"sigma": 1.5} if name == "heat" else {}
    flags = " ".join(f"--{key} {' '.join(map(str, np.atleast_1d(value)))}" for key, value in keywords.items())
    image = segmented(SHAPE) if definition.on_labels else noise(SHAPE)
    pde.write("in.tif", pde.Volume(image, spacing=SPACING, unit="µm"), overwrite=True)
    printed = command(f"{dashed(name)} in.tif out.npy {flags}")
    wanted = definition.function(image, spacing=SPACING, **keywords)
    assert_same_bits(np.load("out.npy"), wanted)
    assert "100%" in printed.err
    command(f"{printed.out.splitlines()[1]} in.tif again.npy")
    assert_same_bits(np.load("again.npy"), wanted)


@pytest.mark.parametrize("name", FILTERS)
def test_help_has_every_parameter(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([dashed(name), "--help"])
    text = capsys.readouterr().out
    assert all(f"--{dashed(each.name)}" in text for each in FILTERS[name].controlled)


def test_help_loads_no_file_library():
    script = "import sys; from napari_pde.cli import main\ntry: main([])\nfinally: print(*sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "perona-malik" in words
    assert not {"dask", "zarr", "nibabel", "pydicom", "napari"} & set(words)


def test_a_small_run_loads_neither_dask_nor_zarr():
    pde.write("in.nii.gz", pde.read("in.tif"))
    script = "import sys; from napari_pde.cli import main; assert not main(sys.argv[1:]); print(*sys.modules)"
    line = ["perona-malik", "in.nii.gz", "out.nii.gz"]
    words = subprocess.check_output([sys.executable, "-c", script, *line], text=True).split()
    assert {"dask", "zarr", "nibabel"} & set(words) == {"nibabel"}


def test_a_run_limits_the_threads_of_a_dask_that_it_imports_and_only_while_it_lasts():
    script = """
import os, sys
from napari_pde.cli import filtering, main

def show(*_):
    import dask
    print(dask.config.get("num_workers", None), os.environ.get("DASK_NUM_WORKERS"))

assert "dask" not in sys.modules
filtering._run_one = show
main("heat in.tif out.tif --sigma 1 --threads 3".split())
show()
"""
    stdout = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert stdout.splitlines() == ["3 3", "None None"]


def test_help_survives_a_console_with_no_unicode(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    with pytest.raises(SystemExit, match="0"):
        main(["perona-malik", "--help"])
    assert b"--kappa" in sys.stdout.buffer.getvalue()


def test_the_options_reach_the_filter(command):
    mask = noise(SHAPE, seed=1) > 90
    np.save("mask.npy", mask)
    printed = command(
        "Perona_Malik --spacing 3 0.5 1 in.tif out.tif --kappa=6 --iterations 3 --fixed_diffusivity "
        "--diffusivity Tukey --slice-by-slice --mask mask.npy --dtype uint8 --threads 1 --quiet"
    )
    keywords = {"fixed_diffusivity": True, "diffusivity": "tukey", "mask": mask}
    wanted = pde.perona_malik(noise(SHAPE), 6, iterations=3, axes=(1, 2), spacing=(0.5, 1), **keywords)
    assert_same_bits(values_in("out.tif"), np.rint(wanted).astype(np.uint8))
    assert printed == ("", "")


@pytest.mark.parametrize("line", ["denoise --strength 0.7", "denoise --noise-model poisson", "perona-malik"])
def test_the_printed_flags_repeat_it_for_unequal_channels(line, command):
    pde.write("two.tif", pde.Volume(np.stack([noise(SHAPE), 30 * noise(SHAPE, seed=1)]), "czyx", unit="µm"))
    printed = command(f"{line} two.tif out.npy")
    assert "in channel 1 noise of about" in printed.out
    command(f"{printed.out.splitlines()[1]} two.tif again.npy")
    assert_same_bits(np.load("again.npy"), np.load("out.npy"))


def test_denoise_warns_of_unknown_noise_and_prints_hints(command):
    np.save("rough.npy", rough_anatomy((40, 48, 48)))
    assert "cannot be told from the anatomy" in command("denoise rough.npy a.npy --spacing 1 -q").err
    hot = noise(SHAPE)
    hot[4, 5, 6] = 9000
    np.save("hot.npy", hot)
    assert "--repair-outliers" in command("denoise hot.npy b.npy --spacing 1").err
    pde.write("scan.nii", pde.Volume(hot, "xyz", affine=np.eye(4)))  # a scanner has no hot pixels
    assert "--repair-outliers" not in command("denoise scan.nii c.nii").err


def test_a_direction_field_is_a_file(command):
    field = noise((*SHAPE, 3), seed=1) - 100
    np.save("my field.npy", field)
    printed = command("directional-blur in.tif out.npy --direction 'my field.npy' --sigma 2 --scheme central")
    wanted = pde.directional_blur(noise(SHAPE), field, 2, scheme="central", spacing=SPACING)
    assert_same_bits(np.load("out.npy"), wanted)
    quote = '"' if sys.platform == "win32" else "'"
    assert f"--direction {quote}my field.npy{quote}" in printed.out


@pytest.mark.parametrize(
    "typed",
    [
        " -1,0.5,2",
        "=-1,.5,+2",
        " -1 0.5 2",
        " -1, 0.5, 2",
        " '-1 0.5 2'",
        " '(-1, 0.5, 2)'",
        " [-1, 5e-1, 2.]",
        " '-1;0.5;2'",
        " -1x0.5X2",
        " −1 × 0.5 × 2",
    ],
)
def test_lists_as_people_type_them(typed):
    arguments = parse(shlex.split(f"directional-blur --direction{typed} a b --spacing{typed} --sigma 1"))
    assert arguments.direction == arguments.spacing == [-1, 0.5, 2]
    assert (arguments.input, arguments.output) == ("a", "b")


@pytest.mark.parametrize("typed", ["z=2,x=0.5", "Z=2 X=0.5", "'z: 2, x: 0.5'"])
def test_spacing_by_name(typed):
    assert parse(shlex.split(f"denoise a b --spacing {typed}")).spacing == {"z": 2, "x": 0.5}


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("perona-malic in.tif out.tif", 2, "did you mean perona-malik?"),
        ("in.tif out.tif", 2, "start with one of denoise"),
        ("heat in.tif", 2, "required: OUTPUT"),
        ("dilation in.tif out.tif", 2, "required: --radius"),
        ("heat in.tif out.tif --kappa 3", 2, "see napari-pde heat --help"),
        ("heat in.tif out.tif --sigma 1,5", 2, "decimals with a point"),
        ("heat in.tif out.tif --sigma 2furlongs", 2, "give nm, um, mm"),
        ("heat in.tif out.tif --sigma 1,1,2", 2, "one number for all axes"),
        ("heat in.tif out.tif --iterations 1,000", 2, "write 1000 with no comma"),
        ("perona-malik in.tif out.tif --kappa 2mm", 2, "no unit"),
        ("heat in.tif out.tif --sigma 1 --spacing 1,5", 2, "1.5 for one size, or 1x5 for two"),
        ("heat in.tif b.tif c.tif --sigma 1", 2, "--output-dir"),
        ("heat i*.tif out.tif --sigma 1", 2, "--output-dir"),
        ("heat in.tif out.tif --sigma 1 --suffix _a", 2, "--suffix is for a study"),
        ("heat in.tif --output-dir out --sigma 1 --format gif", 1, "give one of .nii"),
        ("heat x*.tif --output-dir out --sigma 1", 1, "nothing matches"),
        ("heat in.tif --output-dir . --sigma 1 --overwrite", 1, "would replace the input"),
        ("replay in.tif in.tif out.tif", 1, "holds no record"),
        ("heat in.tif out.tif --sigma 1 --spacing 2 0,5 0,5", 2, "ambiguous"),
        ("heat in.tif out.tif --sigma 1 --spacing 2mm,1um,1um", 2, "mixes units"),
        ("directional-blur in.tif out.tif --sigma 1 --direction up", 2, "neither numbers"),
        ("directional-blur in.tif out.tif --sigma 1 --direction 1,0", 1, "give 3 finite numbers"),
        ("directional-blur in.tif out.tif --sigma 1 --direction in.tif", 1, "of shape (10, 20, 24, 3)"),
        ("heat in.tif out.tif", 1, "give either sigma"),
        ("heat in.tif out.tif --sigma -1e3", 1, "0 or more"),
        ("heat in.tif out.tif --sigma nan", 1, "finite"),
        ("heat in.tif out.tif --iterations 2.5", 1, "whole number"),
        ("heat in.tif out.tif --iterations 2 --dt 5", 1, "dt"),
        ("heat in.tif out.tif --sigma 1 --spacing 1x2", 1, "z, y, x"),
        ("heat in.tif out.tif --sigma 1 --threads 0", 1, "1 or more"),
        ("heat in.tif out.tif --sigma 1 --mask none.tif", 1, "none.tif does not exist"),
        ("heat none.tif out.tif --sigma 1", 1, "none.tif does not exist"),
        ("heat in.tif out.gif --sigma 1", 1, "must end in"),
        ("heat in.tif in.tif --sigma 1 --overwrite", 1, "would change the input"),
        ("heat in.tif out.tif --sigma 1 --scheduler 127.0.0.1", 1, "tcp://HOST:PORT"),
        ("info .", 1, "no DICOM images"),
    ],
)
def test_a_failure_is_one_line_that_names_the_cause(line, status, message, command, folder):
    printed = command(line, status)
    (stderr,) = printed.err.splitlines()
    assert stderr.startswith("napari-pde: error: ")
    assert message in stderr
    assert (printed.out, names_in(folder)) == ("", ["in.tif"])


def test_a_file_is_replaced_only_with_overwrite(command):
    Path("out.npy").write_bytes(b"earlier")
    command("heat in.tif out.npy --sigma 1", 1)
    assert Path("out.npy").read_bytes() == b"earlier"
    command("heat in.tif out.npy --sigma 1 --overwrite")
    assert np.load("out.npy").shape == SHAPE


def test_overwriting_is_advised_only_for_a_result_of_ours(command):
    pde.write("sub2.nii", noise(SHAPE))
    stderr = command("heat in.tif sub2.nii --sigma 1", 1).err
    assert "--overwrite" not in stderr
    assert "--output-dir" in stderr
    command("heat in.tif out.nii --sigma 1")
    assert "add --overwrite" in command("heat in.tif out.nii --sigma 1", 1).err


@pytest.mark.parametrize(
    "typed", ["1.5um", "1500nm", "1500 nm", "'0.0015 mm'", "1.5µm", "1.5μm", "1.5 microns", "1.5PX"]
)
def test_a_length_may_have_a_unit(typed, command):
    printed = command(f"heat in.tif --sigma {typed} out.npy")
    assert "heat --sigma 1.5\n" in printed.out
    assert_same_bits(np.load("out.npy"), pde.heat(noise(SHAPE), 1.5, spacing=SPACING))


def test_a_unit_needs_a_voxel_size_which_may_have_one_too(command):
    np.save("bare.npy", noise(SHAPE))
    assert "give the spacing too" in command("heat bare.npy out.tif --sigma 2mm", 1).err
    command("heat bare.npy out.tif --sigma 1.5um --spacing 2000x1000x1000 nm")
    result = pde.read("out.tif")
    assert (result.unit, result.spacing) == ("nm", pytest.approx((2000, 1000, 1000)))
    assert_same_bits(result.data, pde.heat(noise(SHAPE), 1.5, spacing=SPACING))


@pytest.mark.parametrize("line", ["flat.npy out/flat.npy", "flat.npy --output-dir out"])
@pytest.mark.parametrize("sizes", [(3, 2), (2, 2)])
def test_a_spacing_with_one_comma_is_two_sizes_for_a_2d_image(line, sizes, command):
    np.save("flat.npy", noise(SHAPE[1:]))
    Path("out").mkdir()
    (stderr,) = command(f"heat {line} --sigma 4 -q --spacing {sizes[0]},{sizes[1]}").err.splitlines()
    assert "is taken as two sizes; a decimal needs a point" in stderr
    assert_same_bits(np.load("out/flat.npy"), pde.heat(noise(SHAPE[1:]), 4, spacing=sizes))
    assert "0.5 for one size" in command(f"heat {line} --sigma 4 --spacing 0,5", 2).err


def test_names_as_people_type_them(command):
    assert parse(shlex.split("denoise a b --method Perona-Malik")).method == "perona_malik"
    command("heat in.tif out.npy --sigma 1 --dtype 16-bit")
    assert np.load("out.npy").dtype == np.uint16


def test_a_long_run_says_how_long(monkeypatch, capsys):
    monkeypatch.setattr(progress_module, "time", SimpleNamespace(monotonic=iter([0, 3, 5, 0, 0]).__next__))
    with progress_module.progress_bar(hidden=True) as slow:
        slow(0.0001)
        slow(0.0003)
        slow.forecast()
    assert "about 3 hours" in capsys.readouterr().err  # 2 s for a five-thousandth
    for cost, expected in ((1e9, ""), (1e13, "very roughly 56 minutes")):
        with progress_module.progress_bar(hidden=True) as silent:
            silent.expect(cost, 2)
            silent.forecast()
        assert capsys.readouterr().err.partition("to take ")[2].strip() == expected


def test_the_bar_gives_the_forecast_until_it_can_measure(monkeypatch, capsys):
    monkeypatch.setattr(progress_module, "time", SimpleNamespace(monotonic=lambda: 0))
    for fraction, ending in ((0, "elapsed, very roughly 55:33 left"), (1, "elapsed, 00:00 left")):
        with progress_module.progress_bar(hidden=False) as progress:
            progress.expect(1e13, 2)
            progress(fraction)
        stderr = capsys.readouterr().err
        assert stderr.strip().endswith(ending)
        assert "?" not in stderr


def test_even_a_bug_is_one_line_unless_a_traceback_is_asked_for(command, monkeypatch):
    monkeypatch.setattr(Job, "compute", lambda *arguments, **keywords: 1 / 0)
    (stderr,) = command("heat in.tif out.npy --sigma 1 -q", 1).err.splitlines()
    assert "ZeroDivisionError" in stderr
    with pytest.raises(ZeroDivisionError):
        command("heat in.tif out.npy --sigma 1 --traceback")


def test_a_warning_is_one_line(command):
    tifffile.imwrite("plain.tif", noise(SHAPE))
    (stderr,) = command("heat plain.tif out.npy --sigma 1 -q").err.splitlines()
    assert stderr.startswith("napari-pde: warning: plain.tif has no voxel size")


def test_info_says_what_was_read_and_done(command):
    command("heat in.tif out.zarr --sigma 1.5")
    text = command("info out.zarr").out
    for fact in ("10 x 20 x 24 (z, y, x)", "2 x 1 x 1 µm", "float32", 'heat {"sigma": 1.5'):
        assert fact in text


def test_info_names_our_version_and_omits_the_digits_of_a_noise_profile(command):
    record = pde.filter_file(pde.heat, "in.tif", "out.tif", sigma=1)
    record["parameters"]["noise_profile"] = [{"level": 1, "by_position": [0.987] * 125}]
    pde.write("long.tif", pde.Volume(noise(SHAPE), unit="µm", filters=[record]))
    text = command("info long.tif").out
    assert f"(napari-pde {pde.__version__})" in text
    assert "0.987" not in text


def test_a_report_is_named_as_its_result_was(command):
    assert "wrote out.tif and out.html" in command("heat in.tif out.tif --sigma 1 --report").out


def test_a_real_scan_keeps_its_axes_and_affine(real_data, command):
    source = real_data / "t1/studyforrest_T1w_sample.nii.gz"
    command(["perona-malik", source, "out.nii", "--kappa", 60, "--iterations", 3])
    original, result = nibabel.load(source), nibabel.load("out.nii")
    spacing = np.linalg.norm(original.affine[:3, :3], axis=0)
    wanted = pde.perona_malik(np.asarray(original.dataobj), 60, iterations=3, spacing=spacing)
    assert_same_bits(np.asarray(result.dataobj), wanted)
    assert np.array_equal(result.affine, original.affine)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("nifti/2_fmri_SagAP.nii", "64 x 64 x 36 x 6 (x, y, z, t)"),
        ("nifti/avg152T1.hdr", "91 x 109 x 91 x 1 (x, y, z, t)"),
        ("dicom/siemens_fmri_4d", "2 x 4 x 192 x 192 (t, z, y, x)"),
        ("microscopy/xyzc_16bit__dna_conf_wf.tif", "45 x 2 x 130 x 133 (z, c, y, x)"),
        ("2d/BrainT1Slice.png", "217 x 181 x 3 (y, x, c)"),
    ],
)
def test_real_files_into_a_store(real_data, name, shape, command):
    assert shape in command(["info", real_data / name]).out
    command(["perona-malik", real_data / name, "out.zarr"])
    source, result = pde.read(real_data / name), pde.read("out.zarr", lazy=False)
    keywords = {"axes": source.spatial_axes, "channel_axis": source.channel_axis, "shared_edges": source.rgb}
    wanted = pde.perona_malik(source.data, spacing=source.spacing, **keywords)
    assert_same_bits(result.data.transpose([result.axes.index(axis) for axis in source.axes]), wanted)

"""Test filtering the many files of a study."""

import base64
import csv
import html
import io
import json
import re
import shlex
import sys
import threading
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

import napari_pde as pde
from napari_pde.batch.file import Options
from napari_pde.batch.log import LOG_NAME, TABLE_NAME
from napari_pde.cli import main
from napari_pde.io.details import Details
from tests.batch.support import (
    CancelledByTestError,
    assert_same_bits,
    cancel_at,
    contents_of,
    noise,
    values_in,
)

SHAPE = (12, 24, 20)
NAMES = [f"sub-{n}/anat/sub-{n}_T1w.nii.gz" for n in (1, 2, 10)]


def save(path, data, **geometry):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pde.write(path, pde.Volume(data, **{"axes": "xyz", "unit": "mm", **geometry}), overwrite=True)


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    """Write three subjects, whose noise is 10, 20 and 30."""
    monkeypatch.chdir(tmp_path)
    for index, name in enumerate(NAMES):
        save(f"raw/{name}", noise(SHAPE, index) * (index + 1))


def heat(sources="raw/*/anat/*", folder="out", **keywords):
    return pde.filter_files(pde.heat, sources, folder, **{"sigma": 1, **keywords})


def statuses(rows):
    return [row["status"] for row in rows]


def table(folder="out"):
    with Path(folder, TABLE_NAME).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def files_in(folder):
    return sorted(
        each.relative_to(folder).as_posix()
        for each in Path(folder).rglob("[!.]*")
        if each.is_file() and each.name != TABLE_NAME
    )


@pytest.mark.parametrize(
    "sources", ["raw/*/anat/*.nii.gz", "raw/**/*.gz", "raw", [Path("raw", n) for n in NAMES]]
)
def test_the_tree_is_mirrored(sources):
    before = contents_of(Path("raw"))
    rows = heat(sources)
    assert [row["output"] for row in rows] == [Path("out", name).absolute() for name in NAMES]
    for name in NAMES:
        assert_same_bits(values_in(f"out/{name}"), pde.heat(values_in(f"raw/{name}"), 1))
    assert [float(row["noise"]) for row in table()] == pytest.approx([10, 20, 30], rel=0.1)
    assert {(row["parameters"], row["values"]) for row in table()} == {
        ("heat --sigma 1", "chosen for each image")
    }
    assert contents_of(Path("raw")) == before


def test_a_format_a_suffix_and_sidecars():
    texts = {".bval": "0 1000\n", ".bvec": "0 1\n0 0\n0 0\n", ".json": '{"EchoTime": 0.03}'}
    for suffix, text in texts.items():
        Path(f"raw/sub-1/anat/sub-1_T1w{suffix}").write_text(text)
    heat("raw/sub-1/anat/*", suffix="_clean", format="nii")
    assert files_in("out") == sorted(f"sub-1_T1w_clean{suffix}" for suffix in (*texts, ".nii"))
    assert {suffix: Path(f"out/sub-1_T1w_clean{suffix}").read_text() for suffix in texts} == texts
    Path("raw/sub-1/anat/sub-1_T1w.bval").write_text("0 2000\n")
    (row,) = heat("raw/sub-1/anat/*", suffix="_clean", format="nii")
    assert (row["warnings"], Path("out/sub-1_T1w_clean.bval").read_text()) == ([], "0 2000\n")


def test_another_files_sidecar_is_kept():
    Path("raw/sub-1/anat/sub-1_T1w.json").write_text("{}")
    Path("b.json").write_text("mine")
    with pytest.warns(UserWarning, match="not copied"):
        pde.filter_file(pde.heat, f"raw/{NAMES[0]}", "b.nii", sigma=1, overwrite=True)
    assert Path("b.json").read_text() == "mine"


@pytest.mark.parametrize("other", ["sub-1_T1w.nii", "SUB-1_t1w.nii.gz"])
def test_colliding_names_are_refused_before_any_work(other):
    if Path("raw/sub-1/anat", other).exists():
        pytest.skip("this file system ignores case, so it cannot hold both inputs")
    save(f"raw/sub-1/anat/{other}", noise(SHAPE))
    with pytest.raises(ValueError, match="would both be written"):
        heat(format="tif")
    assert not Path("out").exists()


def test_a_folder_of_planes_is_one_stack_and_a_folder_of_stacks_is_not():
    for index in range(3):
        save(f"planes/p{index}.tif", noise(SHAPE[1:], index), axes="yx")
        save(f"stacks/s{index}.tif", noise(SHAPE, index), axes="zyx")
    with (
        pytest.warns(UserWarning, match="p<z>"),
        pytest.warns(UserWarning, match="planes is taken as one stack"),
    ):
        heat(["planes", "stacks"], spacing=1)
    assert files_in("out") == ["planes.tif", "stacks/s0.tif", "stacks/s1.tif", "stacks/s2.tif"]


def test_a_header_and_its_data_file_give_one_result():
    nibabel.Nifti1Pair(noise(SHAPE), np.eye(4)).to_filename("pair.hdr")
    heat("pair.*")
    assert files_in("out") == ["pair.nii.gz"]


def test_a_bad_file_is_named_and_stops_nothing(capsys):
    Path("raw", NAMES[1]).write_bytes(b"not an image")
    assert main(shlex.split("heat raw/*/anat/* out/ --sigma 1")) == 1
    printed = capsys.readouterr()
    assert f"error: {NAMES[1]}" in printed.err
    assert "2 filtered, 1 failed; values chosen for each image" in printed.out
    assert statuses(table()) == ["done", "failed", "done"]
    assert files_in("out") == sorted(NAMES[::2])


def test_the_last_match_of_a_pattern_is_not_taken_for_the_output_folder():
    before = contents_of(Path("raw"))
    assert main(shlex.split("heat raw/sub-1/ raw/sub-2/ raw/sub-10/ --sigma 1")) == 2
    assert contents_of(Path("raw")) == before


def test_a_second_run_does_only_what_has_changed():
    heat()
    before = contents_of(Path("out/sub-1"))
    assert statuses(heat()) == ["skipped"] * 3
    assert all(row["noise"] for row in table())
    save(f"raw/{NAMES[1]}", noise(SHAPE, 9))
    Path("out", NAMES[2]).unlink()
    assert statuses(heat()) == ["skipped", "done", "done"]
    assert_same_bits(values_in(f"out/{NAMES[1]}"), pde.heat(noise(SHAPE, 9), 1))
    with pytest.warns(UserWarning, match="made with other settings"):
        assert statuses(heat(sigma=2)) == ["failed"] * 3
    assert contents_of(Path("out/sub-1")) == before
    assert statuses(heat(sigma=2, overwrite=True)) == ["done"] * 3


def test_a_result_that_someone_has_replaced_is_kept():
    heat()
    save(f"out/{NAMES[0]}", np.ones(SHAPE))
    with pytest.warns(UserWarning, match="may be an original"):
        assert statuses(heat()) == ["failed", "skipped", "skipped"]
    assert values_in(f"out/{NAMES[0]}").min() == 1


def test_results_beside_their_inputs_are_not_filtered_again():
    heat("raw", "raw", suffix="_a")
    assert statuses(heat("raw", "raw", suffix="_a")) == ["skipped"] * 3


def test_cancelling_keeps_what_is_finished():
    with pytest.raises(CancelledByTestError):
        heat(progress=cancel_at(0.5))
    assert files_in("out") == NAMES[:1]
    assert statuses(table()) == ["done"]
    assert statuses(heat()) == ["skipped", "done", "done"]


def test_a_kill_before_the_log_was_written_loses_nothing():
    heat()
    log = Path("out", LOG_NAME)
    log.write_bytes(log.read_bytes()[:-40])
    assert statuses(heat()) == ["skipped", "skipped", "done"]
    assert statuses(heat()) == ["skipped"] * 3


def test_a_log_from_a_later_release_is_refused():
    Path("out").mkdir()
    Path("out", LOG_NAME).write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ValueError, match="later napari-pde"):
        heat()


def test_values_for_each_image_or_once_for_all():
    def kappas(rows):
        return [row["parameters"]["kappa"] for row in rows]

    each = kappas(pde.filter_files(pde.perona_malik, "raw", "each"))
    assert each == pytest.approx(np.multiply(each[0], [1, 2, 3]), rel=0.1)
    with pytest.warns(UserWarning, match="smoothed too little"):
        assert kappas(pde.filter_files(pde.perona_malik, "raw", "once", choose="once")) == each[:1] * 3
    assert_same_bits(values_in(f"once/{NAMES[2]}"), pde.perona_malik(values_in(f"raw/{NAMES[2]}"), each[0]))
    assert {row["values"] for row in table("once")} == {f"chosen once for all, on {NAMES[0]}"}
    save("raw/sub-0/anat/sub-0_T1w.nii.gz", noise(SHAPE, 7) * 1.2)  # a new image changes no parameters
    rows = pde.filter_files(pde.perona_malik, "raw", "once", choose="once")
    assert (statuses(rows), kappas(rows)) == (["done"] + ["skipped"] * 3, each[:1] * 4)


def test_the_next_file_is_read_while_one_is_filtered(monkeypatch):
    second, read, seen = threading.Event(), Options.read, []

    def watched(self, source):
        if source.name.startswith("sub-2"):
            second.set()
        return read(self, source)

    monkeypatch.setattr(Options, "read", watched)
    heat(progress=lambda fraction: seen or seen.append((fraction < 1 / 3, second.wait(30))))
    assert seen == [(True, True)]


def test_names_stay_text_in_the_table_and_the_report():
    name = '=1+1 <img src=x onerror="go()"> [a].tif'
    if sys.platform == "win32":  # which allows none of <>" in a name
        name = "=1+1 &lt;img src=x onerror='go()'&gt; [a].tif"
    save(name, noise(SHAPE), axes="zyx")
    heat(name, report=True)
    assert table()[0]["input"] == f"'{name}"
    page = Path("out/napari-pde-report.html").read_text("utf-8")
    assert html.escape(name) in page
    assert "<img src=x" not in page


@pytest.mark.parametrize("format", ["tif", "zarr", "npy", "nii"])
def test_the_report_shows_before_after_and_removed(format):
    def pictures():
        sources = re.findall(r'src="([^"]*)"', Path("look.html").read_text("utf-8"))
        assert all(each.startswith("data:image/png;base64,") for each in sources)
        return [np.array(Image.open(io.BytesIO(base64.b64decode(each[22:])))) for each in sources]

    image = noise((12, 2, 24, 20))
    save("two.tif", image, axes="zcyx")
    heat("two.tif", format=format, report="look.html")
    shown, smooth = pictures(), pde.heat(image, 1, axes=(0, 2, 3))
    planes = [each[6, channel] for channel in (0, 1) for each in (image, smooth, image - smooth)]
    for picture, plane in zip(shown, planes, strict=True):
        assert np.corrcoef(picture.ravel(), plane.ravel())[0, 1] > 0.99
    assert statuses(heat("two.tif", format=format, report="look.html")) == ["skipped"]
    np.testing.assert_array_equal(pictures(), shown)


def test_a_page_that_is_not_a_report_is_kept():
    Path("mine.html").write_text("<p>notes</p>")
    with pytest.raises(FileExistsError, match="not a napari-pde report"):
        heat(report="mine.html")


def test_one_file_can_have_a_report():
    assert main(shlex.split(f"heat --report raw/{NAMES[0]} a.nii --sigma 1 -q")) == 0
    assert Path("a.html").read_text("utf-8").count("<img") == 3


def test_corrected_directions_go_with_a_scan_in_place_of_those_in_its_metadata():
    details = Details(b_values=(0, 1000), b_vectors=((0, 0, 0), (1, 0, 0)))
    save("dwi/a.nii", noise((*SHAPE, 2)), axes="xyzt", details=details)
    Path("dwi/a.bvec").write_text("0 0.6\n0 0.8\n0 0\n")
    (row,) = heat("dwi")
    assert (row["warnings"], Path("out/a.bvec").read_text()) == ([], "0 0.6\n0 0.8\n0 0\n")


def test_a_copied_sidecar_is_not_called_stale():
    save("dwi/a.nii", noise((*SHAPE, 2)), axes="xyzt", details=Details(b_values=(0, 1000)))
    for text in ("0 1\n0 0\n0 0\n", "0 0.6\n0 0.8\n0 0\n"):
        Path("dwi/a.bvec").write_text(text)
        (row,) = heat("dwi")
        assert (row["warnings"], Path("out/a.bvec").read_text()) == ([], text)

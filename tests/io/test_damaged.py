"""Valid files of many formats are read lazily in another process, then damaged in several ways."""

import gzip
import pickle
import shutil
import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import nibabel
import numpy as np
import psutil
import pytest
import SimpleITK as sitk

from napari_pde.io import Volume, read, write
from napari_pde.io.errors import file_errors
from tests.io.microscope_files import leica_image, write_czi, write_ims, write_lif, write_nd2, zeiss_planes

SAMPLES = Path(nibabel.__file__).parent / "tests/data"
DATA = np.random.default_rng(0).integers(0, 2**15, (10, 77, 64), np.uint16)
OURS = ["a.nii", "a.nii.gz", "a.nrrd", "a.mgz", "a.mgh", "a.mrc"]
NAMES = [
    *OURS,
    "a.mha",
    "packed.mha",
    "raw.nrrd",
    "1.mnc",
    "2.mnc",
    "a.PAR",
    "a.h5",
    "a.ims",
    "a.nd2",
    "a.lif",
    "a.czi",
]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    for name in OURS:
        write(folder / name, Volume(DATA, unit="mm"))
    for name in ("a.mha", "packed.mha", "raw.nrrd"):
        sitk.WriteImage(sitk.GetImageFromArray(DATA), folder / name, name == "packed.mha")
    for name, sample in [
        ("1.mnc", "minc1_4d"),
        ("2.mnc", "small"),
        *((f"a.{end}", "phantom_EPI_asc_CLEAR_2_1") for end in ("PAR", "REC")),
    ]:
        shutil.copy(SAMPLES / (sample + Path(name).suffix), folder / name)
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("a", data=DATA, compression="gzip").attrs["element_size_um"] = [1, 1, 1]
    write_ims(folder / "a.ims", DATA[None, None])
    write_nd2(folder / "a.nd2", DATA[None, None, :, None])
    write_lif(folder / "a.lif", {"a": leica_image(DATA, "ZYX")})
    write_czi(folder / "a.czi", zeiss_planes(DATA, "Z"))
    return folder


def damaged(sound, folder, name, change):
    shutil.copy(sound / "a.REC", folder)
    (folder / name).write_bytes(change((sound / name).read_bytes()))
    return folder / name


def test_lazy_arrays_hold_no_file_open_and_compute_in_another_process(sound):
    arrays = [read(sound / name, lazy=True).data for name in NAMES if name != "1.mnc"]
    sums = [float(each[1:, 2].astype(float).sum().compute()) for each in arrays]
    assert not [each for each in psutil.Process().open_files() if str(sound) in each.path]
    script = "import pickle, sys\n"
    script += "print(*(a[1:, 2].astype(float).sum().compute() for a in pickle.load(sys.stdin.buffer)))"
    output = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(arrays))
    assert list(map(float, output.split())) == sums


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.9])
def test_a_truncated_file_is_named_in_one_line(sound, tmp_path, name, kept):
    path = damaged(sound, tmp_path, name, lambda stored: stored[: int(len(stored) * kept)])
    with pytest.raises(ValueError, match=rf"^{name} is truncated or damaged [^\n]*$"):
        read(path, lazy=True)


def test_a_seek_to_an_impossible_offset_counts_as_damage(tmp_path):
    path = tmp_path / "a.mnc"
    path.write_bytes(b"abc")
    with pytest.raises(ValueError, match="truncated or damaged"), file_errors(path), path.open("rb") as file:
        file.seek(-1)


@pytest.mark.parametrize("name", NAMES)
def test_a_file_with_the_wrong_content_is_refused(sound, tmp_path, name, rng):
    with pytest.raises(ValueError, match=rf"^{name} is truncated or damaged [^\n]*$"):
        read(damaged(sound, tmp_path, name, lambda stored: rng.bytes(5000)))


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd", "a.mgz", "packed.mha", "a.h5"])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_changed_byte_in_compressed_voxels_is_noticed(sound, tmp_path, name, lazy):
    path = damaged(
        sound, tmp_path, name, lambda stored: stored[:30000] + bytes([stored[30000] ^ 1]) + stored[30001:]
    )
    with pytest.raises(ValueError, match=f"{name} is truncated or damaged"):
        np.asarray(read(path, lazy=lazy).data)


def overwritten(at, new):
    return lambda stored: stored[:at] + new + stored[at + len(new) :]


def replaced(old, new, encoding="ascii"):
    def change(stored):
        assert old.encode(encoding) in stored
        return stored.replace(old.encode(encoding), new.encode(encoding))

    return change


def inflated(change):
    return lambda stored: gzip.compress(change(gzip.decompress(stored)))


HUGE = 2 * 10**9
CLAIMS = {
    "a.nii": overwritten(42, struct.pack("<3h", *[32000] * 3)),
    "a.nii.gz": inflated(overwritten(42, struct.pack("<3h", *[32000] * 3))),
    "a.mgh": overwritten(4, struct.pack(">3i", *[HUGE] * 3)),
    "a.mgz": inflated(overwritten(4, struct.pack(">3i", *[HUGE] * 3))),
    "a.mrc": overwritten(0, struct.pack("<3i", *[60000] * 3)),
    **dict.fromkeys(("a.nrrd", "raw.nrrd", "a.mha", "packed.mha"), replaced("64 77 10", f"64 {HUGE} {HUGE}")),
    "a.PAR": replaced("  64   64 ", " 64000000 64000000 "),
    "a.czi": replaced("Y\0\0\0\0\0\0\0M\0\0\0\0\0\0\0M\0\0\0", "Y\0\0\0\0\0\0\0MMMM\0\0\0\0MMMM"),
    "1.mnc": replaced("yspace\0\0\0\0\0\x14", "yspace\0\0\x70\0\0\x14"),
}


@pytest.mark.parametrize("name", [*CLAIMS, "a.h5", "a.nd2", "a.lif"])
def test_an_absurd_size_is_refused_before_allocating(sound, tmp_path, name):
    path = damaged(sound, tmp_path, name, CLAIMS.get(name, bytes))
    if name == "a.h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("a", (10**6,) * 3, "u1", chunks=(8, 8, 8))
    elif name == "a.nd2":
        write_nd2(path, DATA[None, None, :, None], claimed_height=HUGE)
    elif name == "a.lif":
        xml, voxels = leica_image(DATA, "ZYX")
        write_lif(path, {"a": (xml.replace('"10"', f'"{HUGE}"'), voxels)})
    read(sound / name)
    tracemalloc.start()
    with pytest.raises(ValueError, match="is truncated or damaged"):
        read(path, lazy=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24

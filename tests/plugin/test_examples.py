import runpy
import sys
from pathlib import Path

import napari
import numpy as np
import pytest
from PIL import Image

EXAMPLES = Path(__file__).parents[2] / "examples"
LAYERS = {
    "denoise_and_save.py": ["MRI", "MRI Denoise", "MRI Denoise removed"],
    "drive_a_widget.py": ["phantom", "phantom Perona–Malik", "Perona–Malik preview"],
    "evolution_and_sweep.py": [
        "phantom",
        "phantom Perona–Malik evolution",
        "phantom Perona–Malik kappa sweep",
    ],
    "mask_and_direction.py": ["phantom", "left half", "phantom Directional blur"],
    "demo.py": ["phantom", "Denoise preview"],
}


@pytest.fixture
def run_example(make_napari_viewer, monkeypatch, tmp_path, settle):
    def run(name, *arguments):
        viewer = make_napari_viewer(show=True)
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        monkeypatch.setattr(napari, "Viewer", lambda: viewer)
        widgets, add = [], viewer.window.add_plugin_dock_widget

        def add_and_keep(*names):
            dock, widget = add(*names)
            widgets.append(widget)
            return dock, widget

        monkeypatch.setattr(viewer.window, "add_plugin_dock_widget", add_and_keep)
        monkeypatch.setattr(napari, "run", lambda: settle(*widgets))
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return viewer

    return run


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_an_example_makes_its_layers(run_example, name):
    assert [layer.name for layer in run_example(name).layers] == LAYERS[name]


def test_the_demo_saves_a_screenshot_of_a_file(run_example, volume, tmp_path, capsys):
    np.save(tmp_path / "own.npy", volume)
    run_example("demo.py", "own.npy", "--screenshot", "pictures/window.png")
    path = tmp_path / "pictures" / "window.png"
    assert str(path) in capsys.readouterr().out
    with Image.open(path) as picture:
        assert np.asarray(picture.convert("L")).std() > 10


def test_the_demo_names_a_missing_file(run_example):
    with pytest.raises(SystemExit, match=r"absent\.nii"):
        run_example("demo.py", "absent.nii")

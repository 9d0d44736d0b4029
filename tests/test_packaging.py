"""The package as users install it, run away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CHECK = """
import sys
from importlib.resources import files
import napari_pde as pde
from npe2 import PluginManifest

manifest = files("napari_pde_manifest") / "napari.yaml"
assert pde.__file__.startswith(sys.argv[1]) and str(manifest).startswith(sys.argv[1])
assert PluginManifest.from_distribution("napari-pde").contributions.widgets
assert pde.heat([[0, 8], [0, 0]], iterations=1, dt=0.25).tolist() == [[2, 4], [0, 2]]
for name in pde.__all__:
    getattr(pde, name)
"""


def run(*command, **options):
    subprocess.run([str(word) for word in command], check=True, **options)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installs_and_runs_outside_the_checkout(source, tmp_path):
    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(ROOT / "src", project / "src", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "napari.yaml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, project)
    if source == "wheel":
        run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", cwd=project)
        (requirement,) = project.glob("dist/*.whl")
    else:
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        author = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
        for words in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "all"]):
            run("git", *words, cwd=project)
        requirement = f"git+{project.as_uri()}"
    offline = ["--no-index", "--no-deps", "--no-build-isolation"]
    run(sys.executable, "-m", "pip", "install", "-q", *offline, "--target", site, requirement)
    data = [each for pattern in ("*.npz", "*.pyi", "py.typed") for each in (ROOT / "src").rglob(pattern)]
    assert {each.suffix for each in data} == {".npz", ".pyi", ".typed"}
    for each in data:
        assert (site / each.relative_to(ROOT / "src")).read_bytes() == each.read_bytes()
    run(sys.executable, "-c", CHECK, site, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(site)})

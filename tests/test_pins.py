"""Test constraints.txt, the versions that `make` installs. `make pins` writes it."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PINS = (ROOT / "constraints.txt").read_text("utf-8")
LINES = [line for line in PINS.splitlines() if not line.startswith("#")]


def declared():
    """List every requirement in pyproject.toml, but for the package's own extras and PyTorch."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    lists = [
        settings["build-system"]["requires"],
        settings["project"]["dependencies"],
        *settings["project"]["optional-dependencies"].values(),
        *settings["dependency-groups"].values(),
    ]
    requirements = {Requirement(line) for each in lists for line in each}
    return sorted((each for each in requirements if each.name not in ("napari-pde", "torch")), key=str)


def test_each_line_is_one_version_and_none_names_an_index_or_a_path():
    assert "/" not in PINS
    for line in LINES:
        assert [each.operator for each in Requirement(line).specifier] == ["=="], line


@pytest.mark.parametrize("system", ["linux", "darwin", "win32"])
@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13"])
def test_every_dependency_is_pinned_within_its_bounds(python, system):
    machine = {"python_version": python, "python_full_version": f"{python}.0", "sys_platform": system}

    def applies(requirement):
        return not requirement.marker or requirement.marker.evaluate(machine)

    pins = filter(applies, map(Requirement, LINES))
    versions = {canonicalize_name(pin.name): str(pin.specifier).removeprefix("==") for pin in pins}
    for each in filter(applies, declared()):
        version = versions.get(canonicalize_name(each.name))
        assert version, f'run: make pins ARGS="--upgrade-package {each.name}"'
        assert version in each.specifier, each

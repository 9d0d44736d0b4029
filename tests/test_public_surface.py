"""Test that a program written against a release keeps working: its names stay, and take the same calls.

released_api.json lists what each release offered. In a signature, a name that ends in = has a default. A flag
that has = takes a value, with its choices after it, and one that ends in ! is required.
"""

import inspect
import json
import pkgutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import yaml

import napari_pde as pde
from napari_pde.cli.arguments import _parsers

ROOT = Path(__file__).parents[1]
RELEASES = json.loads((ROOT / "tests/released_api.json").read_text(encoding="utf-8"))
CONTRIBUTIONS = yaml.safe_load((ROOT / "napari.yaml").read_text(encoding="utf-8"))["contributions"]

every_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)


def for_released(kind):
    """Parametrize a test by the name and the description of everything of this kind, in every release."""
    return pytest.mark.parametrize(
        ("name", "released"),
        [
            pytest.param(name, released, id=f"{commit}-{name}")
            for commit, release in RELEASES.items()
            for name, released in release[kind].items()
        ],
    )


@pytest.fixture(scope="module")
def subcommands():
    return _parsers()[1]


@for_released("functions")
def test_a_released_name_takes_the_calls_that_it_took(name, released):
    public, _, method = name.partition(".")
    assert public in pde.__all__
    function = getattr(getattr(pde, public), method) if method else getattr(pde, public)
    signature, words = inspect.signature(function), released.split()

    def names(among):
        return [word.rstrip("=") for word in among if word not in ("/", "*", "**")]

    positional = names(words[: words.index("*")] if "*" in words else words)
    unnamed = words[: words.index("/")] if "/" in words else []
    assert signature.bind(*positional).arguments == {each: each for each in positional}
    signature.bind(*names(word for word in words if not word.endswith("=")))
    keywords = names(words[len(unnamed) :])
    signature.bind(*unnamed, **dict.fromkeys(keywords + ["kappa"] * ("**" in words)))
    assert set(keywords) <= set(signature.parameters)


@every_release
def test_a_volume_has_the_attributes_that_it_had(release):
    assert set(release["volume_attributes"].split()) <= set(dir(pde.Volume(np.eye(2))))


@for_released("commands")
def test_a_released_subcommand_takes_the_flags_that_it_took(name, released, subcommands):
    actions = {flag: action for action in subcommands[name]._actions for flag in action.option_strings}
    for word in released.split():
        flag, takes_value, choices = word.rstrip("!").partition("=")
        assert (actions[flag].nargs != 0) == bool(takes_value), flag
        if actions[flag].choices:
            assert set(choices.split("|")) <= set(actions[flag].choices), flag
    required = {word.partition("=")[0] for word in released.split() if word.endswith("!")}
    assert {flag for flag, action in actions.items() if action.required} <= required


def test_the_command_keeps_its_entry_point(capsys):
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["scripts"]
    assert scripts["napari-pde"] == "napari_pde.cli:main"
    main = pkgutil.resolve_name("napari_pde.cli:main")
    inspect.signature(main).bind()
    assert main(["heat"]) == 2
    assert capsys.readouterr().err.startswith("napari-pde: error")


@every_release
def test_the_manifest_keeps_its_ids(release):
    commands = {each["id"]: each["python_name"] for each in CONTRIBUTIONS["commands"]}
    for name in release["plugin_commands"]:
        assert callable(pkgutil.resolve_name(commands[name]))
    assert set(release["samples"]) <= {each["key"] for each in CONTRIBUTIONS["sample_data"]}


@for_released("widgets")
def test_a_released_widget_keeps_its_import_path(name, released):
    (command,) = (each for each in CONTRIBUTIONS["commands"] if each["id"] == name)
    assert pkgutil.resolve_name(released) is pkgutil.resolve_name(command["python_name"])

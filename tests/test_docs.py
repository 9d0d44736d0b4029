"""The code in the manual and in docstrings runs, and the manual's links lead somewhere."""

import doctest
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import napari_pde as pde
from napari_pde.cli.arguments import parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def samples(page):
    return re.findall(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def anchors(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if samples(page)], ids=lambda page: page.name)
def test_the_samples_run(page, tmp_path):
    script = tmp_path / "samples.py"
    script.write_text("\n".join(samples(page)), "utf-8")
    subprocess.run([sys.executable, script], cwd=tmp_path, check=True, timeout=600)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not heading or heading in anchors(target), f"{path}#{heading}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_are_understood(page):
    commands = "".join(re.findall(r"^```sh\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
    for line in re.findall(r"^napari-pde (?!.*--help)(.+)", commands, re.M):
        parse(shlex.split(line, comments=True))


@pytest.mark.parametrize("name", pde.__all__)
def test_public_names_are_documented_and_their_examples_hold(name):
    assert f"pde.{name}" in (ROOT / "docs/api.md").read_text("utf-8")
    examples = doctest.DocTestParser().get_doctest(
        getattr(pde, name).__doc__, {"np": np, "pde": pde}, name, None, 0
    )
    assert not doctest.DocTestRunner().run(examples).failed

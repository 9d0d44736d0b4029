"""Configure Sphinx for `make docs`. The pages are GitHub's Markdown, which is adapted as it is read."""

import re
from pathlib import Path

import napari_pde

project = "napari-pde"
release = napari_pde.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

myst_enable_extensions = ["alert", "dollarmath", "strikethrough"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 6
smartquotes_action = "D"  # only dashes: a value such as "zyx" keeps its straight quotes

default_role = "code"  # docstrings put names in single backticks
autodoc_typehints = "none"  # docstrings give the types in words
autodoc_member_order = "groupwise"
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

templates_path = ["_templates"]
html_theme = "pydata_sphinx_theme"
html_static_path = ["_static"]
html_css_files = ["wide.css"]
html_title = f"{project} {release}"
html_show_copyright = html_show_sourcelink = False
html_sidebars = {"**": ["contents.html"]}
html_theme_options = {"navbar_center": [], "show_toc_level": 2}

DOCS = Path(__file__).resolve().parent
INCLUDED_AS = {DOCS.parent / "README.md": "index.md", DOCS.parent / "CONTRIBUTING.md": "contributing.md"}
RELATIVE_LINK = re.compile(r"\[([^][]*)\]\(([\w./-]+)(#[^)\s]*)?\)")


def relink(text: str, folder: Path) -> str:
    """Make the links of a Markdown file in `folder` lead, from `docs`, to the site's own pages."""

    def replace(link: re.Match) -> str:
        words, path, heading = link.groups("")
        target = (folder / path).resolve()
        if target in INCLUDED_AS:
            return f"[{words}]({INCLUDED_AS[target]}{heading})"
        if not target.exists():  # Sphinx warns of it, unless it is code that only looks like a link.
            return link[0]
        if target.is_dir():  # The site has no lists of files.
            return words
        if target.is_relative_to(DOCS):
            return f"[{words}]({target.relative_to(DOCS).as_posix()}{heading})"
        return f"[{words}](../{target.relative_to(DOCS.parent).as_posix()})"  # a download

    return RELATIVE_LINK.sub(replace, text)


def read_page(app, name: str, source: list[str]) -> None:
    """Adapt a page's links, and put before it the file from the repository's root that it stands for."""
    source[0] = relink(source[0], (DOCS / name).parent)
    for path, page in INCLUDED_AS.items():
        if page == f"{name}.md":
            source[0] = relink(path.read_text("utf-8"), path.parent) + "\n" + source[0]


def read_docstring(app, kind, name, value, options, lines: list[str]) -> None:
    """Keep the bars of a magnitude such as |∇u|, which reStructuredText takes for a substitution."""
    if kind == "module":  # The package's own docstring is for those who change it.
        lines.clear()
    lines[:] = [re.sub(r"\|(∇\S*?)\|", r"\\|\1\\|", line) for line in lines]


def setup(app) -> None:
    app.connect("autodoc-process-docstring", read_docstring)
    app.connect("source-read", read_page)

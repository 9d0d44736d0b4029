"""Helpers for file names, paths and URLs."""

import os
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit


def is_url(path: object) -> bool:
    """Return whether `path` is a URL, which `Path` would corrupt. A one-letter scheme is a drive."""
    return isinstance(path, str) and re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", path) is not None


def absolute(path: str | os.PathLike[str]) -> Path:
    """Make a path absolute and remove `..`, without following links."""
    return Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100


def name_of(path: str | os.PathLike[str]) -> str:
    """Return the last part of a path or a URL."""
    if not is_url(path):
        return Path(path).name
    parts = urlsplit(str(path))
    return unquote(parts.path).rstrip("/").rpartition("/")[2] or parts.hostname or ""


def natural_sort_key(name: str | Path) -> list[str | int]:
    """Return a sort key that puts 2 before 10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", str(name)))]

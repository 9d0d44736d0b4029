"""List the images in a file or a folder, and select one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

from napari_pde.io.errors import FileError

_MOST_LISTED = 12


@dataclass(frozen=True)
class Series:
    """One of the images in a file or a folder, as it is listed."""

    name: str
    description: str  # such as its shape and axes


def format_series_list(found: Sequence[Series]) -> str:
    listed = "; ".join(f"{number}: {each.name}" for number, each in enumerate(found[:_MOST_LISTED]))
    return listed + ("; …" if len(found) > _MOST_LISTED else "")


def how_to_pick(found: Sequence[Series]) -> str:
    return f"pick one with series= or --series ({format_series_list(found)})"


def series_index(wanted: int | str, found: Sequence[Series], container: str) -> int:
    """Resolve a series' number (from 0) or name to its index. Digits are tried as a number first."""
    text = str(wanted).strip()
    is_number = isinstance(wanted, Integral) or text.isdecimal()
    if is_number and not isinstance(wanted, bool) and 0 <= int(text) < len(found):
        return int(text)
    for fold in (str, str.casefold) if isinstance(wanted, str) else ():
        name = fold(text.strip("/"))
        named = [number for number, each in enumerate(found) if fold(each.name.strip("/")) == name]
        if len(named) > 1:
            raise FileError(
                f"{container} has several series called {text!r}; give one of the numbers {named}"
            )
        if named:
            return named[0]
    raise FileError(f"{container} has no series {wanted!r}; give one of {format_series_list(found)}")


def describe_series(name: str, lengths: Mapping[str, int]) -> Series:
    return Series(name, f"{', '.join(lengths)}: {' × '.join(map(str, lengths.values()))}")


def select_series(path: Path, found: Sequence[Series], number: int | None) -> int:
    if not found:
        raise FileError(f"{path.name} holds no image")
    if number is None and len(found) > 1:
        raise FileError(
            f"{path.name} holds {len(found)} images; pick one with series= or --series: "
            f"{format_series_list(found)}"
        )
    return number or 0

"""Parse the command line. The subcommands and their flags are derived from the catalogue of filters."""

import argparse
import difflib
import re
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NoReturn

from napari_pde.catalogue import FILTERS
from napari_pde.cli import numbers
from napari_pde.cli.paths import assign_paths
from napari_pde.cli.terminal import UsageError
from napari_pde.registry.filter import Filter
from napari_pde.registry.parameters import Parameter, dashed

# For each kind of parameter that takes numbers: its placeholder in the help, and its parser.
_NUMERIC: dict[str, tuple[str, Callable[[str], Any]]] = {
    "length": ("LENGTH", numbers.length),
    "grey": ("GREY", numbers.number),
    "level": ("GREY", numbers.number),
    "number": ("X", numbers.number),
    "amount": ("X", numbers.number),
    "count": ("N", numbers.count),
    "version": ("N", numbers.number),
    "direction": ("VECTOR|FILE", numbers.direction),
    "factors": ("X,X,...", numbers.factors),
}
_EXAMPLES = """\
examples:
  napari-pde info t1.nii.gz
  napari-pde denoise t1.nii.gz clean.nii.gz
  napari-pde perona-malik stack.tif out.zarr --kappa 60 --iterations 3
  napari-pde denoise "sub-*/anat/*.nii.gz" --output-dir clean --report
  napari-pde replay tuned.nii.gz next.nii.gz out.nii.gz
  napari-pde perona-malik --help
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


def parse(words: list[str]) -> argparse.Namespace:
    parser, commands = _parsers()
    if not words or words[0].startswith("-"):
        return parser.parse_args(words or ["--help"])
    command = dashed(words[0].lower())
    if command not in commands:
        close = difflib.get_close_matches(command, commands, 1, cutoff=0.7)
        advice = f"did you mean {close[0]}?" if close else f"start with one of {', '.join(commands)}"
        raise UsageError(f"{words[0]!r} is not a command; {advice}")
    try:
        arguments = commands[command].parse_intermixed_args(
            _join_flag_values(words[1:]), argparse.Namespace(command=command)
        )
    except argparse.ArgumentTypeError as error:
        raise UsageError(error) from None
    if command != "info":
        assign_paths(arguments)
    return arguments


def _join_flag_values(words: list[str]) -> list[str]:
    """Join each flag to its numbers, or argparse would take -1,1 for a flag and files for part of a list."""
    parameters = [each for definition in FILTERS.values() for each in definition.with_flags]
    lists = {
        "--spacing",
        *(each.flag for each in parameters if each.about.kind in ("direction", "factors")),
    }
    numeric = lists | {each.flag for each in parameters if each.about.kind in _NUMERIC}
    joined: list[str] = []
    for index, word in enumerate(words):
        flag, has_value, _ = joined[-1].partition("=") if joined else ("", "", "")
        if word == "--":
            return [*joined, *words[index:]]
        if word.startswith("--"):
            name, equals, value = word.partition("=")
            joined.append(("--report-as" if name == "--report" and equals else dashed(name)) + equals + value)
        elif flag == "--report" and not has_value and word.lower().endswith((".html", ".htm")):
            joined[-1] = f"--report-as={word}"  # any other word after it is an input
        elif (flag == "--suffix" or flag in numeric) and not has_value:
            joined[-1] += f"={word}"
        elif (flag in lists and numbers.continues_list(word)) or (flag in numeric and numbers.is_unit(word)):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(
        prog="napari-pde",
        usage="napari-pde FILTER INPUT OUTPUT [options]\n"
        "       napari-pde FILTER INPUT... --output-dir DIR [options]\n"
        "       napari-pde replay RESULT INPUT OUTPUT [options]\n"
        "       napari-pde info FILE",
        description="PDE filters for MRI and microscopy, from file to file.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"napari-pde {version('napari-pde')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True, prog=parser.prog)
    for definition in FILTERS.values():
        command = commands.add_parser(
            dashed(definition.name),
            help=_escape_percent(definition.summary),
            description=f"{definition.title}. {definition.summary}",
            allow_abbrev=False,
        )
        _add_filter(command, definition)
    about = "Apply the filters that are recorded in an earlier RESULT, in their order and with their values."
    replay = commands.add_parser("replay", help=about, description=about, allow_abbrev=False)
    _add_paths(replay, "RESULT ", "")
    _add_common(replay, has_parameters=False)
    info = commands.add_parser("info", help="Say what is read from a file.", allow_abbrev=False)
    info.add_argument("file", metavar="FILE", help="an image file, a zarr store or a DICOM folder")
    info.add_argument("--series", help="which of several images, by its number or its name")
    for command in commands.choices.values():
        command.add_argument("--traceback", action="store_true", help="on failure, show where it happened")
    return parser, commands.choices


def _add_filter(command: _Parser, definition: Filter) -> None:
    command.set_defaults(definition=definition)
    required = (each for each in definition.parameters if each.required)
    _add_paths(command, "", "".join(f" {each.flag} {_NUMERIC[each.about.kind][0]}" for each in required))
    own = command.add_argument_group(
        "the filter",
        "A LENGTH is in the voxel size's unit, or has its own: 2mm, 300nm, 3px. GREY is in grey levels.",
    )
    for parameter in definition.with_flags:
        # Left out unless it is typed, so that the default is the filter's own.
        own.add_argument(parameter.flag, default=argparse.SUPPRESS, **_argument_options(parameter))
    _add_common(command, has_parameters=True)


def _add_paths(command: _Parser, before: str, after: str) -> None:
    command.usage = (
        f"%(prog)s {before}INPUT OUTPUT{after} [options]\n"
        f"       %(prog)s {before}INPUT... --output-dir DIR{after} [options]"
    )
    command.add_argument(
        "paths",
        nargs="+",
        metavar=f"{before}INPUT OUTPUT",
        help="INPUT is an image file, a folder of DICOM or of slices, or a zarr store. OUTPUT ends in "
        ".nii, .nii.gz, .tif, .ome.tif, .zarr, .nrrd, .mrc, .mgz, .npy or .png",
    )


def _add_common(command: _Parser, *, has_parameters: bool) -> None:
    add = command.add_argument_group("the image").add_argument
    add(
        "--spacing",
        type=numbers.spacing,
        metavar="SIZES",
        help="voxel size in place of the file's: one number, one for each axis in the order that `info` "
        "shows (2,0.5,0.5), or some by name (z=2)",
    )
    if has_parameters:
        add("--slice-by-slice", action="store_true", help="filter each z slice on its own")
    add("--series", help="which of several images in INPUT, by the number or the name that `info` shows")
    add("--mask", metavar="FILE", help="filter only where this image is non-zero")
    add(
        "--dtype",
        type=numbers.dtype,
        help="what to store, rounded and clipped: source, 16-bit, int16, ... (default: float32)",
    )

    add = command.add_argument_group(
        "a study", "INPUT may be several files, patterns, or folders to search."
    ).add_argument
    add("--output-dir", metavar="DIR", help="where the results go, in the same tree as the inputs")
    add("--suffix", default="", help="added to each name, such as _clean")
    add("--format", metavar="EXTENSION", help="such as nii.gz, tif or zarr (default: each file's own)")
    command.set_defaults(choose="each")
    if has_parameters:
        about = "choose automatic values for each image (the default), or once, on the first, for all"
        add("--choose", choices=("each", "once"), type=str.lower, help=about)
    add(
        "--report",
        action="store_true",
        help="write a page of slices before and after; a NAME.html may follow",
    )
    add("--report-as", dest="report", help=argparse.SUPPRESS)

    add = command.add_argument_group("the run").add_argument
    add("--overwrite", action="store_true", help="replace OUTPUT if it exists")
    add("--threads", type=int, metavar="N", help="use at most so many (default: all cores)")
    add("--scheduler", metavar="ADDRESS", help="run on the dask.distributed cluster at tcp://HOST:PORT")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _argument_options(parameter: Parameter) -> dict[str, Any]:
    kind, text = parameter.about.kind, parameter.about.help
    if kind == "direction":
        text += (
            " One number for each axis in the order that `info` shows (0,1,-1), or a file of such vectors."
        )
    if not (parameter.required or parameter.optional or kind == "flag"):
        text += f" (default: {parameter.default})"
    options = {"dest": parameter.name, "help": _escape_percent(text), "required": parameter.required}
    if kind == "flag":
        return options | {"action": argparse.BooleanOptionalAction}
    if kind == "choice":
        return options | {
            "choices": parameter.choices,
            "type": lambda word: re.sub("[-–]", "_", word.lower()),
        }
    metavar, parse_value = _NUMERIC[kind]
    return options | {"metavar": metavar, "type": parse_value}


def _escape_percent(text: str) -> str:
    return text.replace("%", "%%")

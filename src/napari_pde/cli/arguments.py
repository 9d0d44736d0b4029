"""The subcommands and their flags, derived from the catalogue of filters."""

import argparse
import difflib
import shlex
from importlib.metadata import version
from typing import Any, NoReturn

from napari_pde.catalogue import FILTERS
from napari_pde.cli import numbers
from napari_pde.cli.terminal import UsageError
from napari_pde.declaring.definition import Filter
from napari_pde.declaring.parameters import Parameter

_METAVARS = {
    "factors": "X,X,...",
    "version": "N",
    "length": "LENGTH",
    "grey": "GREY",
    "level": "GREY",
    "count": "N",
    "direction": "VECTOR|FILE",
}
_EXAMPLES = """\
examples:
  napari-pde info t1.nii.gz
  napari-pde denoise t1.nii.gz clean.nii.gz
  napari-pde perona-malik stack.tif out.zarr --kappa 60 --iterations 3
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
        return commands[command].parse_args(_tidied(words[1:]), argparse.Namespace(command=command))
    except argparse.ArgumentTypeError as error:
        raise UsageError(error) from None


def dashed(name: str) -> str:
    return name.replace("_", "-")


def as_typed(definition: Filter, parameters: dict[str, Any]) -> str:
    """The subcommand and flags that give these parameters, to the last digit."""
    words = [dashed(definition.name)]
    for each in _flagged(definition):
        value, flag = parameters.get(each.name), _flag(each)
        if isinstance(value, bool):
            words += [flag] if value else [f"--no-{flag[2:]}"] if each.default is not False else []
        elif value is not None:
            listed = value if isinstance(value, list) else [value]
            words += [flag, ",".join(str(item).removesuffix(".0") for item in listed)]
    return shlex.join(words)


def _flagged(definition: Filter) -> list[Parameter]:
    """A noise profile is too long to type, and the same file gives the same one."""
    return [each for each in definition.parameters if each.about.kind != "profile"]


def _flag(parameter: Parameter) -> str:
    return f"--{dashed(parameter.name)}"


def _metavar(parameter: Parameter) -> str:
    return _METAVARS.get(parameter.about.kind, "X")


def _tidied(words: list[str]) -> list[str]:
    """Joins each flag to its numbers: argparse takes -1,1 for a flag, and a list would swallow the files."""
    parameters = [each for definition in FILTERS.values() for each in _flagged(definition)]
    lists = {
        "--spacing",
        *(_flag(each) for each in parameters if each.about.kind in ("direction", "factors")),
    }
    numeric = lists | {_flag(each) for each in parameters if each.about.kind not in ("flag", "choice")}
    tidied: list[str] = []
    for index, word in enumerate(words):
        flag, has_value, _ = tidied[-1].partition("=") if tidied else ("", "", "")
        if word == "--":
            return [*tidied, *words[index:]]
        if word.startswith("--"):
            name, equals, value = word.partition("=")
            tidied.append(dashed(name) + equals + value)
        elif flag in numeric and not has_value:
            tidied[-1] += f"={word}"
        elif flag in lists and numbers.continues_list(word):
            tidied[-1] += f" {word}"
        else:
            tidied.append(word)
    return tidied


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(
        prog="napari-pde",
        usage="napari-pde FILTER INPUT OUTPUT [options]\n       napari-pde info FILE",
        description="PDE filters for MRI and microscopy, from file to file.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"napari-pde {version('napari-pde')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True, prog=parser.prog)
    for definition in FILTERS.values():
        command = commands.add_parser(
            dashed(definition.name),
            help=_escaped(definition.summary),
            description=f"{definition.title}. {definition.summary}",
            allow_abbrev=False,
        )
        _add_filter(command, definition)
    info = commands.add_parser("info", help="Say what is read from a file.", allow_abbrev=False)
    info.add_argument("file", metavar="FILE", help="an image file, a zarr store or a DICOM folder")
    for command in commands.choices.values():
        command.add_argument("--traceback", action="store_true", help="on failure, show where it happened")
    return parser, commands.choices


def _add_filter(command: _Parser, definition: Filter) -> None:
    command.set_defaults(definition=definition)
    required = (f" {_flag(each)} {_metavar(each)}" for each in definition.parameters if each.required)
    command.usage = f"%(prog)s INPUT OUTPUT{''.join(required)} [options]"
    command.add_argument(
        "input", metavar="INPUT", help="NIfTI, Analyze, DICOM, TIFF, zarr, .npy, PNG or JPEG"
    )
    command.add_argument(
        "output", metavar="OUTPUT", help="ends in .nii, .nii.gz, .tif, .ome.tif, .zarr, .npy or .png"
    )

    own = command.add_argument_group(
        "the filter", "A LENGTH is in the unit of the voxel size, such as mm or µm; GREY is in grey levels."
    )
    for parameter in _flagged(definition):
        # Left out unless it is typed, so that the default is the filter's own.
        own.add_argument(_flag(parameter), default=argparse.SUPPRESS, **_options(parameter))

    add = command.add_argument_group("the image").add_argument
    add(
        "--spacing",
        type=numbers.spacing,
        metavar="SIZES",
        help="voxel size in place of the file's: one number, one for each axis in the order that `info` "
        "shows (2,0.5,0.5), or some by name (z=2)",
    )
    add("--slice-by-slice", action="store_true", help="filter each z slice on its own")
    add("--mask", metavar="FILE", help="filter only where this image is non-zero")
    add(
        "--dtype",
        type=str.lower,
        help="what to store, rounded and clipped: source, uint16, ... (default: float32)",
    )

    add = command.add_argument_group("the run").add_argument
    add("--overwrite", action="store_true", help="replace OUTPUT if it exists")
    add("--threads", type=int, metavar="N", help="use at most so many (default: all cores)")
    add("--scheduler", metavar="ADDRESS", help="run on the dask.distributed cluster at tcp://HOST:PORT")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _options(parameter: Parameter) -> dict[str, Any]:
    kind, text = parameter.about.kind, parameter.about.help
    if kind == "direction":
        text += (
            " One number for each axis in the order that `info` shows (0,1,-1), or a file of such vectors."
        )
    if not (parameter.required or parameter.optional or kind == "flag"):
        text += f" (default: {parameter.default})"
    options: dict[str, Any] = {"dest": parameter.name, "help": _escaped(text), "required": parameter.required}
    if kind == "flag":
        return options | {"action": argparse.BooleanOptionalAction}
    if kind == "choice":
        return options | {"choices": parameter.choices, "type": str.lower}
    parse_value = {"direction": numbers.direction, "factors": numbers.factors}.get(kind, numbers.number)
    return options | {"metavar": _metavar(parameter), "type": parse_value}


def _escaped(text: str) -> str:
    return text.replace("%", "%%")

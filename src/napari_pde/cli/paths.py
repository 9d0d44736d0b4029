"""Work out which of the paths on a command line are inputs, and where the results go."""

import os
from argparse import Namespace
from pathlib import Path

from napari_pde.cli.terminal import UsageError

_STUDY_ONLY = {"suffix": "", "format": None, "choose": "each"}


def assign_paths(arguments: Namespace) -> None:
    """Set ``input`` and ``output`` on the arguments, or else ``inputs`` and ``output_dir``."""
    paths, see = arguments.paths, f"see napari-pde {arguments.command} --help"
    if arguments.command == "replay":
        if len(paths) < 2:
            raise UsageError(f"give the RESULT whose filters to apply, and then an INPUT; {see}")
        arguments.result, *paths = paths
    if arguments.output_dir is None and len(paths) > 1 and _is_output_folder(paths[-1]):
        *paths, arguments.output_dir = paths
    if arguments.output_dir is not None:
        arguments.inputs = paths
    elif len(paths) == 1:
        raise UsageError(f"the following arguments are required: OUTPUT, or --output-dir; {see}")
    elif len(paths) > 2 or _is_pattern(paths[0]):
        raise UsageError("to filter several files, name a folder for the results with --output-dir")
    elif given := [name for name, default in _STUDY_ONLY.items() if vars(arguments)[name] != default]:
        raise UsageError(f"--{given[0]} is for a study; give --output-dir in place of OUTPUT")
    else:
        arguments.input, arguments.output = paths


def _is_pattern(word: str) -> bool:
    """Tell whether a word is a glob pattern that the shell did not expand, and not a URL with a query."""
    if not {"*", "?"} & set(word):
        return False
    from napari_pde.io.paths import is_url

    return not is_url(word) and not os.path.lexists(word)


def _is_output_folder(word: str) -> bool:
    """Tell whether a word names a new, empty or study's folder. Any other may be a match of sub*/."""
    from napari_pde.batch.log import LOG_NAME

    path = Path(word).expanduser()
    if "." in path.name.lstrip("."):  # such as out.zarr/
        return False
    if not path.exists():
        return word.endswith(("/", os.sep))
    return path.is_dir() and ((path / LOG_NAME).exists() or not any(path.iterdir()))

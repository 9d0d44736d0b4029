"""``napari-pde FILTER INPUT OUTPUT``."""

import logging
from argparse import Namespace
from pathlib import Path

import dask

from napari_pde.blockwise.workers import connected
from napari_pde.cli.arguments import as_typed
from napari_pde.cli.info import shape_text, spacing_text
from napari_pde.cli.terminal import progress_bar, say
from napari_pde.engine.threads import thread_count
from napari_pde.files.single import FileJob
from napari_pde.io.formats.dicom.contrast import is_magnitude_mr
from napari_pde.tuning.noise import in_words


def run_filter(arguments: Namespace) -> None:
    definition, typed = arguments.definition, vars(arguments)
    parameters = {each.name: typed[each.name] for each in definition.parameters if each.name in typed}
    if arguments.quiet:
        logging.getLogger("napari_pde").setLevel(logging.WARNING)
    # dask has threads of its own, which read the sample and feed the writers.
    with (
        dask.config.set(num_workers=thread_count(arguments.threads)),
        connected(arguments.scheduler) as client,
    ):
        planned = FileJob.plan(
            definition,
            arguments.input,
            arguments.output,
            parameters,
            spacing=arguments.spacing,
            slice_by_slice=arguments.slice_by_slice,
            mask=arguments.mask,
            dtype=arguments.dtype,
            overwrite=arguments.overwrite,
            threads=arguments.threads,
        )
        if not arguments.quiet:
            _announce(arguments, planned)
        with progress_bar(hidden=arguments.quiet) as progress:
            planned.run(client, progress)
    if not arguments.quiet:
        print(f"wrote {arguments.output}")


def _announce(arguments: Namespace, planned: FileJob) -> None:
    volume = planned.output.volume
    space = ", ".join(volume.axes[axis] for axis in planned.job.grid.axes)
    print(f"{arguments.input}: {shape_text(volume)}, voxel {spacing_text(volume)}, filtered along {space}")
    files = {name: str(value) for name, value in vars(arguments).items() if isinstance(value, Path)}
    print(as_typed(arguments.definition, planned.record["parameters"] | files), flush=True)
    if profiles := planned.job.subject.findings.get("noise"):
        print(f"found {in_words(profiles)}", flush=True)
    settled = planned.job.parameters
    if settled.get("repair_outliers") is False and any(each.lone_voxels for each in profiles or ()):
        say("some lone voxels lie far outside their neighbours; --repair-outliers replaces them")
    if settled.get("noise_model") == "gaussian" and is_magnitude_mr(volume.header):
        say("this is magnitude MRI; --noise-model rician also removes the bias in its dark parts")

"""Test the structure of the package's imports."""

from graphlib import TopologicalSorter

import grimp


def test_there_is_no_import_cycle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = grimp.build_graph("napari_pde", exclude_type_checking_imports=False, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "napari_pde.cli.filtering" in imports["napari_pde.cli"]  # which is imported inside a function
    TopologicalSorter(imports).prepare()  # raises a CycleError that lists the modules

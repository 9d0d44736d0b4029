"""Find the images in a store: pyramids, labels, a plate's fields, a collection's series and arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count, takewhile
from typing import Any

import zarr

from napari_pde.io.errors import FileError
from napari_pde.io.formats.zarr.locations import Location
from napari_pde.io.paths import natural_sort_key

_MAX_DEPTH = 8


@dataclass(frozen=True)
class Image:
    """A pyramid or a plain array in a store."""

    location: Location  # of its group, or of a bare array
    name: str
    choice: int = 0  # among the group's multiscales
    level: str | None = None  # if only one was asked for
    is_label: bool = False
    summary: str = ""  # for a listing, where opening each image would take too long
    # The file, and the image's number in it.
    ome_xml: tuple[Location, int] | None = field(default=None, repr=False)

    @property
    def multiscale(self) -> dict[str, Any]:
        """The image's multiscales entry, which is empty for a plain array."""
        is_array = isinstance(self.location.node, zarr.Array)
        return {} if is_array else self.location.ome["multiscales"][self.choice]

    @property
    def axes(self) -> list[dict[str, Any]]:
        """The description of each axis. Version 0.3 gives only names, and earlier ones nothing."""
        return [{"name": each} if isinstance(each, str) else each for each in self.multiscale.get("axes", ())]

    @property
    def datasets(self) -> list[dict[str, Any]]:
        return [each for each in self.multiscale.get("datasets", ()) if self.level in (None, each["path"])]

    @property
    def levels(self) -> list[Location]:
        inside = [self.location / each["path"] for each in self.datasets]
        return inside if self.multiscale else [self.location]


def images_at(root: Location, title: str) -> list[Image]:
    if root.node is None:
        raise FileError(f"{title} is not a zarr store: there is no zarr.json, .zgroup or .zarray in it")
    # One level of a pyramid still has its voxel size, in the group above.
    parent = root.parent if isinstance(root.node, zarr.Array) else None
    if (parent or root).is_unfinished:
        raise FileError(f"{title} is unfinished; run the job that was writing it again")
    for choice, multiscale in enumerate(parent.ome.get("multiscales", ()) if parent else ()):
        if parent and any(each["path"] == root.name for each in multiscale["datasets"]):
            return [Image(parent, root.name, choice, root.name, _is_listed_as_label(parent))]
    found = list(_images(root, "", 0))
    if not found:
        raise FileError(
            f"{title} holds no image that we can find; it may be unfinished, or name one inside it"
        )
    return found


def _images(location: Location, path: str, depth: int) -> Iterator[Image]:
    """Yield the images below `location`, named by their path or by their name in a collection."""
    ome = location.ome

    def path_to(name: str) -> str:
        return f"{path}/{name}".strip("/")

    def inside(name: str) -> Iterator[Image]:
        return _images(location / name, path_to(name), depth + 1)

    if location.node is None or depth > _MAX_DEPTH or location.is_unfinished:
        return
    if isinstance(location.node, zarr.Array):
        yield Image(location, path)
    elif multiscales := ome.get("multiscales"):
        is_label = "image-label" in ome or (not depth and _is_listed_as_label(location))
        for choice, multiscale in enumerate(multiscales):
            name = path if len(multiscales) == 1 else f"{path} {multiscale.get('name') or choice}".strip()
            yield Image(location, name, choice, is_label=is_label)
        yield from () if is_label else inside("labels")
    elif "plate" in ome:
        for well in ome["plate"].get("wells", ()):
            yield from inside(well["path"])
    elif "well" in ome:
        for each in ome["well"].get("images", ()):
            yield Image(location / each["path"], path_to(each["path"]), summary="a field of a well")
    elif isinstance(ome.get("labels"), list):
        yield from (replace(image, is_label=True) for name in ome["labels"] for image in inside(name))
    elif "bioformats2raw.layout" in ome:
        numbered = takewhile(lambda name: (location / name).node is not None, map(str, count()))
        for number, name in enumerate((location / "OME").ome.get("series") or numbered):
            for image in inside(name):
                if image.name == path_to(name):
                    xml = (location / "OME/METADATA.ome.xml", number)
                    image = replace(image, name=str(image.multiscale.get("name") or image.name), ome_xml=xml)
                yield image
    else:
        for name in sorted(set(location.members()) - {"OME"}, key=natural_sort_key):
            yield from inside(name)


def _is_listed_as_label(location: Location) -> bool:
    parent = location.parent
    return bool(parent and parent.name == "labels" and location.name in (parent.ome.get("labels") or ()))

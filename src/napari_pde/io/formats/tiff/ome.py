"""Read OME-TIFF, where one XML document describes images whose planes may be in many files."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from napari_pde.io import ome_xml
from napari_pde.io.errors import FileError, check_shape, file_errors, truncated
from napari_pde.io.formats.tiff.planes import Plane, PlaneFinder
from napari_pde.io.formats.tiff.stacks import ListedImage, Stack, axis_names
from napari_pde.io.formats.tiff.truncation import raise_on_lost_planes
from napari_pde.messages import warn

Member = tuple[str | None, str | None]  # a file's name and UUID; neither, for the describing file itself
COMPANION_SUFFIX = ".companion.ome"
_MODULO_CODES = {"angle": "A", "phase": "P", "tile": "R", "lifetime": "H", "lambda": "E"}


class UnusableXmlError(FileError):
    """The OME-XML is missing, damaged or describes other pixels; the TIFF pages can still be read."""


def xml_in(file: tifffile.TiffFile) -> str | None:
    for text in (file.pages.first.description, file.pages.first.description1):
        if text.lstrip("\ufeff \r\n").startswith("<") and re.search(r"<(\w+:)?OME[\s>]", text):
            return text.strip("\ufeff \r\n")
    return None


def _uuid_in(xml: str | None) -> str | None:
    found = re.search(r"""<(?:\w+:)?OME\s[^>]*?\bUUID=["']([^"']+)""", xml or "")
    return found[1] if found else None


def open_tiff(path: Path) -> tifffile.TiffFile:
    return tifffile.TiffFile(path, is_scanimage=False)


class FileSet:
    """The OME-TIFF set that `path` belongs to. `xml` is that file's own, and may point to another."""

    def __init__(self, path: Path, xml: str | None, open_files: ExitStack) -> None:
        self.path, self.master, self.uuid, self.open_files = path, path, _uuid_in(xml), open_files
        self._parse(xml)
        if (pointer := self.root.find("{*}BinaryOnly")) is not None:
            name = pointer.get("MetadataFile", "")
            self.master = self._find_member(name, pointer.get("UUID")) or path
            if self.master == path:
                raise UnusableXmlError(
                    f"{path.name} is part of a set, and {name}, which describes it, is missing"
                )
            self._parse(None)

    def _parse(self, xml: str | None) -> None:
        try:
            if xml is None and not self.master.name.lower().endswith((".ome", ".xml")):
                with open_tiff(self.master) as file:
                    xml = xml_in(file) or ""
            self.root = ElementTree.fromstring(self.master.read_bytes() if xml is None else xml)
        except (ElementTree.ParseError, tifffile.TiffFileError) as error:
            raise UnusableXmlError(f"the OME-XML in {self.master.name} is damaged ({error})") from error
        self.xml = xml or ElementTree.tostring(self.root, "unicode")

    def list_images(self) -> list[ListedImage]:
        images = self.root.findall("{*}Image")
        found: list[ListedImage] = []
        for number, image in enumerate(images):
            blocks = self._blocks(image)
            if blocks or len(images) == 1:
                channel = image.find("{*}Pixels/{*}Channel")
                samples = 1 if channel is None else int(channel.get("SamplesPerPixel", 1))
                lengths = [*self._unfolded(image, _lengths(image, samples)), ("S", samples)]
                codes, shape = _squeezed(lengths)
                name = image.get("Name") or f"image {number}"
                is_own = any(self._is_opened(*member) for member in blocks or [(None, None)])
                found += ListedImage(name, codes, shape, partial(self._stack, image), is_own).by_position()
        if not found or not (self.path == self.master or any(each.is_own for each in found)):
            raise UnusableXmlError(
                f"the OME-XML in {self.master.name} describes no image in {self.path.name}"
            )
        return found

    def files(self) -> set[Path]:
        """Return the files of the set that exist."""
        found = (self.path if self._is_opened(*each) else self._find_member(*each) for each in self._members)
        return {self.master, *filter(None, found)}

    def _blocks(self, image: Element) -> dict[Member, list[Element]]:
        """Group an image's TiffData elements by the file that each refers to."""
        blocks: dict[Member, list[Element]] = defaultdict(list)
        for block in image.iterfind("{*}Pixels/{*}TiffData"):
            uuid = block.find("{*}UUID")
            member = (None, None) if uuid is None else (uuid.get("FileName"), (uuid.text or "").strip())
            blocks[member].append(block)
        return blocks

    @cached_property
    def _members(self) -> set[Member]:
        return {member for image in self.root.iterfind("{*}Image") for member in self._blocks(image)}

    @cached_property
    def _opened_member(self) -> Member | None:
        """The XML's entry for the opened file, which may have been renamed or copied."""
        named = [each for each in self._members if each[0] == self.path.name]
        marked = [each for each in self._members if self.uuid and each[1] == self.uuid]
        is_alone = self.path == self.master and not self.path.name.lower().endswith(COMPANION_SUFFIX)
        fitting = named or marked or (list(self._members) if is_alone else [])
        return fitting[0] if len(fitting) == 1 else None

    def _is_opened(self, name: str | None, uuid: str | None) -> bool:
        if not name and not uuid:
            return self.path == self.master
        return name == self.path.name or (name, uuid) == self._opened_member

    def _file(self, name: str | None, uuid: str | None) -> Path:
        if self._is_opened(name, uuid):
            return self.path
        if found := self._find_member(name, uuid) if name or uuid else self.master:
            return found
        raise FileError(
            f"{self.path.name} is part of a set, of which {name or uuid} is missing; copy it to this folder"
        )

    def _find_member(self, name: str | None, uuid: str | None) -> Path | None:
        named = self.master.parent / (name or "").replace("\\", "/")
        return named if named.is_file() else self._by_uuid.get(uuid) if uuid else None

    @cached_property
    def _by_uuid(self) -> dict[str | None, Path]:
        """The neighbouring files by their UUID, for a set whose files were renamed."""
        found = {}
        for path in sorted(self.master.parent.glob("[!.]*.[oO][mM][eE]*")):
            try:
                if path.name.lower().endswith(COMPANION_SUFFIX):
                    found[_uuid_in(path.read_text("utf-8", "replace"))] = path
                else:
                    with open_tiff(path) as file:
                        found[_uuid_in(xml_in(file))] = path
            except (OSError, ValueError, IndexError):
                continue  # An unreadable neighbour may not belong to this set.
        return found

    def _unfolded(self, image: Element, lengths: dict[str, int]) -> list[tuple[str, int]]:
        modulos, unfolded = ome_xml.modulos(self.root, image), []
        for code, length in lengths.items():
            if (modulo := modulos.get(code)) is None:
                unfolded.append((code, length))
            elif modulo.length < 1 or length % modulo.length:
                raise truncated(self.master, f"its {length} along {code} do not hold {modulo.length} each")
            else:
                unfolded += [(code, length // modulo.length), (_modulo_code(modulo), modulo.length)]
        return unfolded

    def _check_fit(self, image: Element, file: tifffile.TiffFile) -> None:
        """Check the plane count, as a script may save a projection with its source's OME-XML."""
        lengths = _lengths(image, file.pages.first.samplesperpixel)
        described, stored = math.prod(lengths[code] for code in "TCZ"), len(file.pages)
        if described == stored or len(self.root.findall("{*}Image")) > 1:
            return
        stated = f"{file.filename} has {stored} planes, but its OME-XML describes {described}"
        if file.is_shaped:
            raise UnusableXmlError(stated)
        if described < stored:
            warn(f"{stated}: skipping the rest")

    def _warn_of_stranger(
        self, path: Path, file: tifffile.TiffFile, name: str | None, uuid: str | None
    ) -> None:
        if uuid and _uuid_in(xml_in(file)) not in (None, uuid):
            warn(f"{path.name} has another UUID than its set gives it: it may be of another set")
        if path == self.path and name not in (None, path.name) and self._find_member(name, None):
            warn(f"{path.name} is a copy of {name}: reading it in that one's place in their set")

    def _stack(self, image: Element) -> Stack:
        blocks = self._blocks(image) or {(None, None): [Element("TiffData")]}
        files = {member: self._file(*member) for member in blocks}
        find, runs, page = PlaneFinder(), [], None
        for member, path in files.items():
            with file_errors(path), raise_on_lost_planes(path), ExitStack() as briefly:
                # The first stays open for its tags.
                file = (briefly if page else self.open_files).enter_context(open_tiff(path))
                if len(files) == 1:
                    self._check_fit(image, file)
                else:
                    self._warn_of_stranger(path, file, *member)
                for block, pages in _pages(file, blocks[member], path):
                    page = page or pages[0].keyframe
                    runs.append((block, list(map(find, pages))))
        assert page is not None
        lengths = _lengths(image, page.samplesperpixel)
        if (lengths["Y"], lengths["X"], 1) != (page.imagelength, page.imagewidth, page.imagedepth):
            raise UnusableXmlError(f"the OME-XML in {self.master.name} describes planes of another size")
        outer = self._unfolded(image, {code: n for code, n in lengths.items() if code not in "YX"})
        codes, shape = _squeezed(outer)
        codes, shape = codes + page.axes, shape + page.shape
        check_shape(self.master, shape, page.dtype, sum(path.stat().st_size for path in files.values()))
        calibration = ome_xml.calibration_of(self.root, image, self.path)
        calibration.header = self.xml
        names = dict(zip(codes, axis_names(codes), strict=True))
        for modulo in ome_xml.modulos(self.root, image).values():
            if modulo.content and (name := names.get(_modulo_code(modulo))):
                calibration.set_details(contents={**calibration.details.contents, name: modulo.content})
        if "R" in codes:
            calibration.set_details(stage_position={})  # It is the first tile's.
        used = tuple(dict.fromkeys([self.master, *files.values()]))
        stack = Stack(codes, shape, page, _index_planes(runs, lengths), calibration=calibration)
        return replace(stack, files=used if used != (self.path,) else ())


def _modulo_code(modulo: ome_xml.Modulo) -> str:
    """Return tifffile's letter for a folded axis; Q, for unnamed, if it has no description."""
    return _MODULO_CODES.get(modulo.kind, "O" if modulo.content else "Q")


def _lengths(image: Element, samples: int) -> dict[str, int]:
    """Return the axis lengths, slowest first. OME counts a pixel's samples as channels; we do not."""
    pixels = ome_xml.pixels_of(image)
    order = pixels.get("DimensionOrder", "XYCZT")[::-1]
    lengths = {code: int(pixels.get(f"Size{code}", 1)) for code in order}
    return lengths | {"C": max(1, lengths["C"] // samples)}


def _squeezed(lengths: list[tuple[str, int]]) -> tuple[str, tuple[int, ...]]:
    kept = [(code, length) for code, length in lengths if length != 1 or code in "YX"]
    return "".join(code for code, _ in kept), tuple(length for _, length in kept)


def _pages(file: tifffile.TiffFile, blocks: list[Element], path: Path) -> Iterator[tuple[Element, list[Any]]]:
    """Yield each TiffData element with its pages, parsing only the first page in full."""
    pages, total = file.pages, len(file.pages)
    for index, block in enumerate(blocks):
        first = int(block.get("IFD", 0))
        count = int(block.get("PlaneCount", block.get("NumPlanes", "IFD" in block.attrib))) or total - first
        if not 0 <= first < first + count <= total:
            raise truncated(path, f"it has {total} planes where its OME-XML needs {first + max(count, 1)}")
        if index == 0:
            pages.useframes = True
            pages.set_keyframe(first)
        yield block, [pages[number] for number in range(first, first + count)]


def _index_planes(runs: list[tuple[Element, list[Plane]]], lengths: dict[str, int]) -> dict[int, Plane]:
    codes = [code for code in lengths if code not in "YX"]
    shape = [lengths[code] for code in codes]
    firsts = np.array([[int(block.get(f"First{code}", 0)) for code in codes] for block, _ in runs])
    firsts -= firsts.min(axis=0) == 1  # Some programs count from 1.
    placed: dict[int, Plane] = {}
    for first, (_, planes) in zip(firsts, runs, strict=True):
        if ((first >= 0) & (first < shape)).all():  # A crop may keep the runs of the whole.
            start = int(np.ravel_multi_index(tuple(first), shape))
            placed.update(zip(range(start, math.prod(shape)), planes, strict=False))
    return placed

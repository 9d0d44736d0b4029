"""Group a folder's files into sequences, and guess from their names what each number counts."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_pde.io.detection import slice_candidates, without_numbers


def _by_word(**words: str) -> dict[str, str]:
    return {word: counted for counted, listed in words.items() for word in listed.split()}


_TIME_UNITS = "year month week wk day hour hr minute min second dpf hpf dpi hpi div"
# What a counter counts, by the word before it. Each place, such as a well, is a separate series.
_WORDS = _by_word(
    z="z slice sl plane sec section depth zpos",
    t=f"t tp tl tm time timepoint frame sk {_TIME_UNITS}",
    c="c ch chn chan channel w wave wavelength",
    place="pos position xy tile field fld fov site well series scene stage row col column",
    either="s p f m",  # A slice or a site, a plane or a position: it is a slice only if nothing else is.
)
# These hold only for a few short numbers, since sample_0001 is how many programs name slices.
_WORDS_IF_FEW = _by_word(
    t="d h",
    place="r x y sample specimen subject patient animal mouse rat fish embryo organoid cell clone plate dish "
    "slide roi region rep replicate exp experiment run trial condition group dose round cycle angle view",
)
_FEW = 24  # the columns of a 384-well plate
_ROW = re.compile(r"(?:(?<![A-Za-z0-9])|(?<=[Ww]ell))[A-Pa-p](?=( - )?[0-9]{1,2}(?![0-9]))")
_DOSE = re.compile(r"[ _]?([munµp]M|[munµ]g|[xX%]|deg)(?![A-Za-z0-9])")
_WAVELENGTH = re.compile(r"[3-8][0-9]{2}[ _]?nm")
_TIME = re.compile(
    r"""(?<![0-9])(?:
      (?P<date>(19|20)\d\d[-_.]?(0[1-9]|1[0-2])[-_.]?[0-3]\d([ _T-]?(\d\d([-_.]\d\d){1,2}|(?!000)\d{6}))?)
    | (?P<unordered>\d\d[-.]\d\d[-.]\d\d(\d\d)?)  # The day, the month or the year may come first.
    | ( (\d+(y|d|h|min|m)_?)+\d+(d|h|min|m|s) | \d+h\d\d
      | \d+(\.\d+)?((UNITS)s?|sec|ms|[dhs])
      | \d+(\.\d+)?[ _-](UNITS)(s|(?![ _-]\d))  # but not pos1_day_2
      )(?![a-z])
    )(?![0-9])""".replace("UNITS", _TIME_UNITS.replace(" ", "|")),
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_NUMBER = re.compile(r"[0-9]+")
_ORDER = ("t", "c", "z", "")
_VAGUE = ("", "either")
_NAMED, _DURATION, _UNNAMED, _DATE = range(4)  # ranks


@dataclass(frozen=True)
class FileSequence:
    """A sequence of files whose names differ only in the counters of some axes."""

    name: str
    axes: tuple[str, ...]  # with "" for a counter that does not say what it counts
    files: list[tuple[tuple[int, ...], Path]]  # in order, each with its counters
    guess: str  # the first name, with what each counter is taken for


@dataclass
class _Counter:
    indices: list[int]  # among the numbers of a name; a time such as 01h30m has several
    counts: str
    values: list[int]  # one for each name
    rank: int  # Of two counters that rise together, the one of lower rank is kept.


def find_sequences(folder: Path) -> list[FileSequence]:
    alike = defaultdict(list)
    for name in sorted(slice_candidates(folder)):
        alike[without_numbers(name)].append(name)
    plates = {key: without_numbers(_ROW.sub("?", names[0], count=1)) for key, names in alike.items()}
    rows = Counter(plates.values())
    return [
        sequence
        for key, names in alike.items()
        if len(names) > 1 or rows[plates[key]] > 1
        for sequence in _split(folder, names, _counters(names, has_rows=rows[plates[key]] > 1))
    ]


def _split(folder: Path, names: list[str], counters: list[_Counter]) -> Iterator[FileSequence]:
    """Split names that differ only in their numbers into one sequence per place."""
    along = [each for name in _ORDER for each in counters if each.counts == name]
    places = defaultdict(list)
    for at, name in enumerate(names):
        place = tuple(each.values[at] for each in counters if each.counts == "place")
        places[place].append((tuple(each.values[at] for each in along), folder / name))
    marks = {index: f"<{each.counts or 'z'}>" for each in along for index in each.indices}
    for _, files in sorted(places.items()):
        first = min(files)[1].name
        name, axes = _marked(first, dict.fromkeys(marks, "*")), tuple(each.counts for each in along)
        yield FileSequence(name, axes, sorted(files), _marked(first, marks))


def _marked(name: str, marks: dict[int, str]) -> str:
    indices = iter(range(len(name)))
    return _NUMBER.sub(lambda number: marks.get(next(indices), number[0]), name)


def _counters(names: list[str], has_rows: bool) -> list[_Counter]:
    """Return the numbers that vary among the names, each with the axis that it counts."""
    found = _numbers(names, has_rows)
    has_well = any(each.counts == "well" for each in found)
    # A number that only follows another, such as a height or the time of day, counts nothing of its own.
    kept: list[_Counter] = []
    for each in sorted((each for each in found if len(set(each.values)) > 1), key=lambda each: each.rank):
        leaders: list[Any] = [other.values for other in kept]
        if each.rank in (_DURATION, _DATE):  # A time stamp differs in every file.
            leaders.append(list(zip(*leaders, strict=True)) or [0] * len(names))
        if not any(len(set(zip(one, each.values, strict=True))) == len(set(one)) for one in leaders):
            kept.append(each)
    kept.sort(key=lambda each: each.indices)
    vague = sorted((each for each in kept if each.counts in _VAGUE), key=lambda each: not each.counts)
    if vague and all(each.counts != "z" for each in kept):
        is_field = has_well and max(vague[-1].values) <= _FEW
        if len(kept) == 1 or not (vague[-1].counts or is_field):
            vague.pop().counts = ""
    for at, each in enumerate(kept):
        is_repeated = each.counts and each.counts in [other.counts for other in kept[at + 1 :]]
        if each in vague or is_repeated or each.counts == "well":
            each.counts = "place"
    return kept


def _numbers(names: list[str], has_rows: bool) -> list[_Counter]:
    """Classify each number of the names by the text around it, and join the parts of a time."""
    name, columns = names[0], list(zip(*map(_NUMBER.findall, names), strict=True))
    numbers, times = list(_NUMBER.finditer(name)), list(_TIME.finditer(name))
    found, parts = [], []
    for index, (number, column) in enumerate(zip(numbers, columns, strict=True)):
        # The unit of one number, as in 24h_001, is not the word before the next.
        start = max((each.end() for each in times if each.end() <= number.start()), default=0)
        counts = _meaning(number, name[start : number.start()], column, has_rows)
        time = next((each for each in times if each.start() <= number.start() < each.end()), None)
        if time and not (counts in ("z", "c", "well") and time.start() == number.start()):
            parts += [(index, time)] * (len(set(column)) > 1)
        else:
            rank = _UNNAMED if counts in _VAGUE else _NAMED
            found.append(_Counter([index], counts, list(map(int, column)), rank))
    if parts:
        indices, is_date = [index for index, _ in parts], any(time.lastgroup for _, time in parts)
        # What follows a point is a fraction: 0.25h comes before 0.5h.
        point = ["0." * bool(re.search(r"[0-9]\.$", name[: numbers[index].start()])) for index in indices]
        rows = zip(*(columns[index] for index in indices), strict=True)
        keys = [tuple(float(a + b) for a, b in zip(point, row, strict=True)) for row in rows]
        order = {key: at for at, key in enumerate(sorted(set(keys)))}
        values = [order[key] if is_date or len(key) > 1 or point[0] else int(key[0]) for key in keys]
        counts = "place" if any(time["unordered"] for _, time in parts) else "t"
        found.append(_Counter(indices, counts, values, _DATE if is_date else _DURATION))
    return found


def _meaning(number: re.Match[str], before: str, column: tuple[str, ...], has_rows: bool) -> str:
    """Return what a number of the first name counts. `column` has that number of every name."""
    name, values = number.string, set(map(int, column))
    is_few = len(values) <= _FEW and max(map(len, column)) <= 2
    row = _ROW.match(name, len(name[: number.start()].removesuffix(" - ")) - 1) if before else None
    if row and is_few and min(values) >= 1 and max(values) <= _FEW and not re.match(r"C[0-9]-", name):
        # C may be a channel and a small letter anything, so those need a further sign of a plate.
        is_padded = min(map(len, column)) == 2
        is_likely = has_rows or min(values) > 1 or (is_padded and before == "C" == name[0])
        if is_likely if row[0] == "C" else row[0].isupper() or (is_padded and is_likely):
            return "well"
    if re.search(r"(?i)(?<![a-z])r(ow)?[0-9]+[_-]?c$", before):
        return "place"
    found = re.search(r"([A-Z]?[a-z]+|[A-Z]+)[ _=.-]?$", before)
    word = found[1].lower() if found else ""
    if word == "w" and len(number[0]) > 3:  # ScanR numbers its wells so.
        return "place"
    if word in _WORDS:
        return _WORDS[word]
    if len(values) <= _FEW and _WAVELENGTH.match(name, number.start()):
        return "c"
    if _DOSE.match(name, number.end()):
        return "place"
    return _WORDS_IF_FEW.get(word, "") if is_few else ""

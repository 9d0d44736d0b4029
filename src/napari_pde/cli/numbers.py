"""Parse numbers and lists of numbers, in the forms that people type."""

import re
from argparse import ArgumentTypeError
from pathlib import Path

from napari_pde.messages import warn

_NUMBER = r"[-+−]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_SEPARATOR = r"[\s,;x×]+"
_BRACKETS = "()[] ,;"
_THOUSANDS = r"[1-9]\d{0,2}(?:,\d{3})+"
_UNIT = r"(?:(?:nano|micro|milli|centi)met(?:er|re)s?|microns?|angstroms?|pixels?|voxels?|px|[pnuµμmc]m|å)"


def continues_list(word: str) -> bool:
    """Tell whether a word continues a list that the shell has split at its spaces."""
    word = _split_unit(word)[0]
    return bool(_plain_list(word) or _named_list(word)) or word in ("x", "×", ",")


def is_unit(word: str) -> bool:
    return bool(re.fullmatch(_UNIT, word.lower())) and not Path(word).exists()


def number(text: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number; {_hint(text)}") from None


def _hint(text: str) -> str:
    digits = _split_unit(text)[0]
    if re.fullmatch(_THOUSANDS, digits):
        plain, decimal = digits.replace(",", ""), digits.replace(",", ".")
        return f"write {plain} with no comma" + f", or {decimal} with a point" * (digits.count(",") == 1)
    if re.fullmatch(r"[-+−]?\d*,\d+", digits):
        return "write decimals with a point"
    if len(re.findall(_NUMBER, text)) > 1 and re.search(f"\\d{_SEPARATOR}", text):
        return "give one number for all axes; --spacing tells their voxel sizes apart"
    return "give one plain number, with no unit"


def count(text: str) -> float:
    if re.fullmatch(_THOUSANDS, text):
        raise ArgumentTypeError(f"{text!r} is not a number; write {text.replace(',', '')} with no comma")
    if re.fullmatch(r"[1-9]\d{0,2}\.000", text):
        warn(f"{text} is taken as {text[:-4]}; write {text.replace('.', '')} if you meant that")
    if "," in text:
        raise ArgumentTypeError(f"{text!r} is not a number; give one whole number")
    return number(text)


def length(text: str) -> float | str:
    """Parse a length. One with a unit stays text until the image's own unit is known."""
    digits, unit = _split_unit(text)
    if not unit and re.fullmatch(rf"{_NUMBER}\s*[^\W\d]+", text):
        raise ArgumentTypeError(f"{text!r} has an unknown unit; give nm, um, mm, cm or px, or none")
    return f"{number(digits)!r}{unit}" if unit else number(text)


class AmbiguousSizes(list[float | str]):
    """Holds two sizes that were typed as 3,2, which may also be one size with a decimal comma."""

    def __init__(self, sizes: list[float | str], first: str, second: str) -> None:
        super().__init__(sizes)
        problem = f"the spacing {first},{second} is ambiguous"
        advice = f"a decimal needs a point: write {first}.{second} for one size, or {first}x{second} for two"
        self.refusal = f"{problem}; {advice}"
        self.warning = f"{problem}, and is taken as two sizes; {advice}"


def spacing(text: str) -> list[float | str] | dict[str, float | str]:
    units = set(re.findall(rf"(?<=[\d.\s]){_UNIT}(?![a-wyz])", text.lower()))
    if len(units) > 1:
        raise ArgumentTypeError(f"{text!r} mixes units; give all sizes in one")
    unit = units.pop() if units else ""
    without_unit = re.sub(rf"\s*{unit}", "", text.lower()) if unit else text
    if sizes := _plain_list(without_unit):
        listed: list[float | str] = [f"{each!r}{unit}" if unit else each for each in sizes]
        if not (pair := re.fullmatch(r"(\d+),(\d+)", without_unit.strip())):
            return listed
        ambiguous = AmbiguousSizes(listed, pair[1], pair[2])
        if not all(sizes):
            raise ArgumentTypeError(ambiguous.refusal)
        return ambiguous
    if named := _named_list(without_unit):
        return {name: f"{each!r}{unit}" if unit else each for name, each in named.items()}
    raise ArgumentTypeError(
        f"cannot read {text!r}; give sizes as in 0.5 or 2,0.5,0.5 or z=2, or 0.5um with a unit"
    )


def dtype(text: str) -> str:
    """Convert ImageJ's name of a dtype, such as 16-bit, to NumPy's."""
    word = re.sub(r"[-_ ]", "", text.lower())
    bits = {"8": "uint8", "16": "uint16", "32": "float32", "64": "float64"}
    return bits.get(re.sub(r"bits?$", "", word), text.lower())


def _split_unit(text: str) -> tuple[str, str]:
    match = re.fullmatch(rf"(.*[\d.])\s*({_UNIT})", text.strip().lower())
    return (match[1], match[2]) if match else (text, "")


def factors(text: str) -> list[float]:
    if found := _plain_list(text):
        return found
    raise ArgumentTypeError(f"cannot read {text!r}; give a number for each channel, as in 1,0.25")


def direction(text: str) -> list[float] | Path:
    if vector := _plain_list(text):
        return vector
    if Path(text).expanduser().exists():
        return Path(text)
    raise ArgumentTypeError(f"{text!r} is neither numbers, one for each axis as in 0,1,-1, nor a file")


def _plain_list(text: str) -> list[float]:
    text = text.strip(_BRACKETS).lower()
    if not re.fullmatch(f"{_NUMBER}(?:{_SEPARATOR}{_NUMBER})*", text):
        return []
    if re.search(r"\d,\d", text) and re.search(r"\d[\s;x×]+[-+−]?\d", text):
        raise ArgumentTypeError(f"the commas in {text!r} are ambiguous; write decimals with a point")
    return [number(each) for each in re.findall(_NUMBER, text)]


def _named_list(text: str) -> dict[str, float]:
    pair, text = rf"([xyz])\s*[=:]\s*({_NUMBER})", text.strip(_BRACKETS).lower()
    if not re.fullmatch(rf"{pair}(?:[\s,;]+{pair})*", text):
        return {}
    return {name: number(size) for name, size in re.findall(pair, text)}

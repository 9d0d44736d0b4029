"""Numbers and lists of them, in the forms that people type."""

import re
from argparse import ArgumentTypeError
from pathlib import Path

_NUMBER = r"[-+−]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_BETWEEN = r"[\s,;x×]+"
_BRACKETS = "()[] ,;"


def continues_list(word: str) -> bool:
    """Whether a word is more of a list that the shell has split at its spaces."""
    return bool(_plain_list(word) or _named_list(word)) or word in ("x", "×", ",")


def number(text: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        hint = "write decimals with a point" if "," in text else "give one plain number, with no unit"
        raise ArgumentTypeError(f"{text!r} is not a number; {hint}") from None


def spacing(text: str) -> list[float] | dict[str, float]:
    if sizes := _plain_list(text) or _named_list(text):
        return sizes
    raise ArgumentTypeError(
        f"cannot read {text!r}; give plain numbers in the file's unit, as in 0.5 or 2,0.5,0.5 or z=2"
    )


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
    if not re.fullmatch(f"{_NUMBER}(?:{_BETWEEN}{_NUMBER})*", text):
        return []
    if re.search(r"\d,\d", text) and re.search(r"\d[\s;x×]+[-+−]?\d", text):
        raise ArgumentTypeError(f"the commas in {text!r} are ambiguous; write decimals with a point")
    return [number(each) for each in re.findall(_NUMBER, text)]


def _named_list(text: str) -> dict[str, float]:
    pair, text = rf"([xyz])\s*[=:]\s*({_NUMBER})", text.strip(_BRACKETS).lower()
    if not re.fullmatch(rf"{pair}(?:[\s,;]+{pair})*", text):
        return {}
    return {name: number(size) for name, size in re.findall(pair, text)}

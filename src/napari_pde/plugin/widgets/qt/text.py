"""Format numbers, warnings and errors for display in a widget."""

import logging
from collections.abc import Iterable

from napari_pde.messages import cause_of, is_foreseen


def format_number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def error_message(error: Exception) -> str:
    """Describe an error in one short sentence. An unexpected error is also logged in full."""
    text = " ".join(cause_of(error).split()).removesuffix(":")
    if not is_foreseen(error):
        logging.getLogger("napari_pde").error("A filter failed", exc_info=error)
    return sentence(text if len(text) <= 300 else text[:300] + "…")


def sentence(text: str) -> str:
    """Capitalise text, unless it begins with a file name, and end it with a full stop."""
    first = text[0].upper() if text.split()[0].rstrip(",:;").isalpha() else text[0]
    return first + text[1:] + ("" if text[-1] in ".…?!" else ".")


def sentences(texts: Iterable[str]) -> str:
    return " ".join(sentence(text) for text in dict.fromkeys(texts) if text)

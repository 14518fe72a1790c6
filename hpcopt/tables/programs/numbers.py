"""Numbers as programs print them, in C, Fortran, R and the like."""

import contextlib
import math
import re

from hpcopt.errors import shorten

_DECIMAL = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([ed][-+]?\d+)?|[-+]?(inf|infinity|nan)", re.ASCII)
_WITHOUT_LETTER = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})", re.ASCII)  # Fortran drops the E of a long exponent
_HEXADECIMAL = re.compile(r"[-+]?0x[0-9a-f]+(\.[0-9a-f]*)?p[-+]?\d+")
# Codes such as 007, 12d3 and 12e3 do not match, nor do more digits than a float keeps.
_PLAIN = re.compile(
    r"[-+]?(((0|[1-9]\d*)\.\d*|\.\d+)([ed][-+]?\d+)?|(0|[1-9]\d{0,14})(e[-+]\d+)?|inf|infinity|nan)", re.ASCII
)
_WORDS = {"true": 1.0, "false": 0.0, ".true.": 1.0, ".false.": 0.0}
_WORDS |= dict.fromkeys(["na", "null", "nan(ind)", "-nan(ind)"], math.nan)


def number(text: str) -> float | None:
    """Return the number that the whole text is, or None."""
    text = text.lower()
    if _DECIMAL.fullmatch(text):
        return float(text.replace("d", "e"))
    if match := _WITHOUT_LETTER.fullmatch(text):
        return float(f"{match[1]}e{match[2]}")
    if _HEXADECIMAL.fullmatch(text):
        with contextlib.suppress(OverflowError):
            return float.fromhex(text)
    return _WORDS.get(text)


def is_plain_number(text: str) -> bool:
    """Tell whether the text is written as programs write numbers, and not as they write codes."""
    return _PLAIN.fullmatch(text.lower()) is not None


def is_number_or_word(text: str) -> bool:
    """Tell whether the text is a plain number, or a word such as NA or TRUE that stands for one."""
    return is_plain_number(text) or text.lower() in _WORDS


def quoted_number_warning(name: str) -> str:
    return f"{shorten(name, 40)} is in quotes, so it is stored as a text. For a number, print it without quotes"

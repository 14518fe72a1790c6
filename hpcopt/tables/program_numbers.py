"""Numbers as programs print them, in C, Fortran, R and the like."""

import contextlib
import math
import re

_DECIMAL = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([ed][-+]?\d+)?|[-+]?(inf|infinity|nan)", re.ASCII)
_WITHOUT_LETTER = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})", re.ASCII)  # Fortran drops the E of a long exponent
_HEXADECIMAL = re.compile(r"[-+]?0x[0-9a-f]+(\.[0-9a-f]*)?p[-+]?\d+")
_WORDS = {"true": 1.0, "false": 0.0, ".true.": 1.0, ".false.": 0.0} | dict.fromkeys(
    ["na", "null", "nan(ind)", "-nan(ind)"], math.nan
)


def number(text: str) -> float | None:
    """None unless the whole text is one number."""
    text = text.lower()
    if _DECIMAL.fullmatch(text):
        return float(text.replace("d", "e"))
    if match := _WITHOUT_LETTER.fullmatch(text):
        return float(f"{match[1]}e{match[2]}")
    if _HEXADECIMAL.fullmatch(text):
        with contextlib.suppress(OverflowError):
            return float.fromhex(text)
    return _WORDS.get(text)

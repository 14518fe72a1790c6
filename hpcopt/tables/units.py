"""The unit that a heading, an indicator or a title gives to a table's numbers."""

import re
from collections.abc import Iterable

from hpcopt.errors import shorten
from hpcopt.tables.options import UNITS
from hpcopt.tables.table import Table
from hpcopt.tables.words import words

# Matched against words in lower case with single spaces between them.
_UNITS = {
    "millions": r"\b(millions?|millones|milhoes|millionen|mio|mln|mn)\b",
    "thousands": r"\b(thousands?|milliers|miles|milhares|tausend|tsd|ths|(?<!\d )(1 ?)?000( s)?)\b",
}
_IN_TITLE = (
    r"[(\[]|\b(in|en|em|units?)\b:? (thous|mil|mio|taus|'?1?,?000)|s of (people|persons)"  # not "2 million cases"
)
_PER = re.compile(r"\b(?:per|pour|por|je) (1(?: ?0)+|thousand|million|cent|(?:square|sq) \w+)\b")
_BASES = {"thousand": 1000, "million": 1_000_000, "cent": 100}


def _plain(label: str) -> str:
    return " ".join(words(label[:300].replace("%", " per cent ")))


def unit_in(label: str) -> str | None:
    """A key of UNITS for "Population (thousands)", and None for "Births per thousand"."""
    text = _PER.sub("", _plain(label))
    return next((unit for unit, pattern in _UNITS.items() if re.search(pattern, text)), None)


def base_in(label: str) -> int | None:
    """100000 for "Deaths per 100,000 people"."""
    found = _PER.search(_plain(label).replace("percent", "per cent"))
    base = found[1].replace(" ", "") if found else ""
    return int(base) if base.isdecimal() else _BASES.get(base)


def stated_unit(table: Table, labels: Iterable[str]) -> str | None:
    """The job's unit, or else that of the labels of the numbers. A title may be about anything, so it only asks."""
    if table.source.options.unit:
        return table.source.options.unit
    for label in labels:
        if unit := unit_in(label):
            return unit
    for number, cells in table.titles:
        if (unit := unit_in(title := " ".join(filter(None, cells)))) and re.search(_IN_TITLE, title, re.IGNORECASE):
            message = f'{shorten(title)} speaks of {unit}. Say unit = "ones" if the numbers are single people.'
            raise table.refusal(number, message, {"unit": unit})
    return None


def in_ones(value: float, unit: str | None) -> float:
    """Rounded as text is, so that 67.886 thousands are exactly 67886."""
    return value if unit in (None, "ones") else float(f"{value * UNITS[unit or 'ones']:.15g}")

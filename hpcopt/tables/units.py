"""The unit that a heading, an indicator or a title gives to a table's numbers."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from hpcopt.errors import shorten
from hpcopt.tables.options import UNITS
from hpcopt.tables.table import Table
from hpcopt.tables.words import words

# These patterns apply to words in lower case with single spaces between them.
_UNITS = {
    "millions": r"\b(millions?|millones|milhoes|millionen|mio|mln|mn)\b",
    "thousands": r"\b(thousands?|milliers|miles|milhares|tausend|tsd|ths|(?<!\d )(1 ?)?000( s)?)\b",
}
# A title states a unit only in these forms, and not as in "2 million cases".
_IN_TITLE = r"[(\[]|\b(in|en|em|units?)\b:? (thous|mil|mio|taus|'?1?,?000)|s of (people|persons)"
_PER = re.compile(r"\b(?:per|pour|por|je) (1(?: ?0)+|thousand|million|cent|(?:square|sq) \w+)\b")
_BASES = {"thousand": 1000, "million": 1_000_000, "cent": 100}


def _plain(label: str) -> str:
    return " ".join(words(label[:300].replace("%", " per cent ")))


def unit_in(label: str) -> str | None:
    """Return a key of UNITS for a label such as "Population (thousands)", and None for "Births per thousand"."""
    text = _PER.sub("", _plain(label))
    return next((unit for unit, pattern in _UNITS.items() if re.search(pattern, text)), None)


def base_in(label: str) -> int | None:
    """Return 100000 for a label such as "Deaths per 100,000 people"."""
    found = _PER.search(_plain(label).replace("percent", "per cent"))
    base = found[1].replace(" ", "") if found else ""
    return int(base) if base.isdecimal() else _BASES.get(base)


def stated_unit(table: Table, labels: Iterable[str]) -> str | None:
    """Return the job's unit, or else the labels'. A title may be about anything, so its unit only raises a question."""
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


def stated_units(table: Table, labels: Mapping[Any, list[str]], what: str) -> dict[Any, str | None]:
    """Return the stated unit under each key of `labels`, and note those that scale the numbers."""
    units = {key: stated_unit(table, own) for key, own in labels.items()}
    for unit in sorted(set(filter(None, units.values())) - {"ones"}):
        table.note(f"{what} are in {unit}")
    return units


def in_ones(value: float, unit: str | None) -> float:
    """Scale a value, and round it to 15 digits, so that 67.886 thousands are exactly 67886."""
    return value if unit in (None, "ones") else float(f"{value * UNITS[unit or 'ones']:.15g}")

"""Dates that are spread over columns: a week, a month or a day by its number, with the year beside it."""

import re
from collections import defaultdict
from collections.abc import Collection, Container, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcopt.errors import shorten
from hpcopt.tables.calendars import MONTH, WEEK
from hpcopt.tables.countries import fold
from hpcopt.tables.dates import DATE_HEADINGS, possible_dates, read_dates, ungrouped_year
from hpcopt.tables.grids import Row
from hpcopt.tables.months import month_number
from hpcopt.tables.numbers import is_blank
from hpcopt.tables.table import Table

# These are patterns for folded headings.
DAY = r"(epi|outbreak)?(days?|jour|dia|tag)(no|num(ber)?|index)?"
_KIND = r"(epi(demiologic(al|o)?)?|iso|mmwr|cdc|calendar|report(ing)?|current|melde)*"
_YEAR = rf"{_KIND}(year|yr|annee|ann?o|jahr){_KIND}"

_NEAR_THE_END = {"week": 48, "month": 12, "day": 28}  # of a year or a month
_NUMBERED = re.compile(r"(?:[^\W\d]+\.? ?)?(\d{1,4}(?:\.0+)?|\d(?:\.\d+)?[eE]\+0?[0-3])")  # 12, W12, week 12


class Numbered(NamedTuple):
    """A column of weeks, months or days that only have their numbers, and the columns that may complete them."""

    at: int
    unit: str
    numbers: dict[str, int]  # by cell
    year: int | None
    month: int | None

    @property
    def columns(self) -> list[int]:
        """Those that make a whole date, from the year down. Empty if one is missing."""
        wanted = [self.year, *[self.month] * (self.unit == "day"), self.at]
        return [] if None in wanted else [at for at in wanted if at is not None]

    def joined(self, cells: list[str]) -> str:
        """A row's week or month as 2020-05, or its day as 2020-5-17."""
        if (number := self.numbers.get(cells[self.at])) is None:
            return cells[self.at]
        year, *month = (re.sub(r"\.0+$", "", ungrouped_year(cells[at])) for at in self.columns[:-1])
        return "-".join([year, *month, f"{number:02}"])

    def begin_again(self, table: Table, rows: Sequence[Row]) -> bool:
        """Whether the numbers of one series start afresh in a later year or month, as a calendar's do."""
        numbers = defaultdict(list)
        for _, cells in (row for row in rows if row.cells[self.at] in self.numbers):
            *wider, _ = self.joined(cells).split("-")
            numbers[tuple(part.zfill(4) for part in wider)].append(self.numbers[cells[self.at]])
        in_order = [numbers[wider] for wider in sorted(numbers) if wider[0].strip("0")]
        falls = [(one, other) for one, other in pairwise(in_order) if max(one) >= min(other)]
        if any(max(one) >= _NEAR_THE_END[self.unit] or max(other) < min(one) for one, other in falls):
            return True
        if falls:  # weeks 1 to 10 in each of two years may be those of a trial that was repeated
            table.note(
                f"took equal {self.unit}s as the same time. If they are the calendar's, give fit.start as a date"
            )
        return False


def numbered(table: Table, at: int, rows: Sequence[Row], taken: Container[int | None] = ()) -> Numbered | None:
    """None unless the heading speaks of weeks, months or days, and most cells hold just a number or a month's name."""
    headings = list(map(fold, table.headings))
    units = {"week": WEEK, "month": MONTH, "day": DAY}
    unit = next((unit for unit, pattern in units.items() if re.fullmatch(pattern, headings[at])), "")
    cells = {row.cells[at] for row in rows if not is_blank(row.cells[at])} if unit else set()
    if unit == "month":
        numbers = {cell: number for cell in cells if (number := month_number(fold(cell)))}
        numbers |= {cell: round(float(cell)) for cell in cells if re.fullmatch(r"\d{1,4}(\.0+)?", cell)}
    else:
        numbers = {cell: round(float(found[1])) for cell in cells if (found := _NUMBERED.fullmatch(cell))}
    if 2 * len(numbers) <= len(cells):
        return None

    def first(pattern: str) -> int | None:
        found = (other for other, name in enumerate(headings) if other not in taken and re.fullmatch(pattern, name))
        return next(found, None)

    year = first(_YEAR) if (named := table.named_column("year")) is None else named
    month = None if unit == "month" else first("month|mois|mes|monat")
    return Numbered(at, unit, numbers, year, month)


def days_beside(table: Table, rows: Sequence[Row], taken: Container[int | None]) -> np.ndarray | None:
    """The ordinal of each row's date, or NaN, if a column of several dates stands beside times of day."""
    found = [at for at, name in enumerate(table.headings) if re.fullmatch(DATE_HEADINGS[0], fold(name))]
    if len(found) != 1 or (at := found[0]) in taken:
        return None
    texts = {cells[at]: number for number, cells in reversed(rows)}
    readable = [(row, text) for text, row in texts.items() if possible_dates(text)]
    if len(readable) < 2:
        return None
    days = {text: day.toordinal() for text, day in read_dates(table, readable).items()}
    table.note(f"took the day of each time from {shorten(table.headings[at])}")
    return np.array([days.get(row.cells[at], np.nan) for row in rows], float)


def refuse_new_year(table: Table, at: int, weeks: Collection[int]) -> None:
    """Weeks 51, 52, 1 and 2 without their years would be put in the wrong order."""
    order = sorted(set(weeks))
    if order and order[0] <= 2 and order[-1] in (52, 53) and any(b - a > 4 for a, b in pairwise(order)):
        message = f"the weeks under {shorten(table.headings[at])} seem to run into a new year. Add a column 'year'."
        raise table.error(None, message)

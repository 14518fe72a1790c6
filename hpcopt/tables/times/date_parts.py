"""Dates that are spread over columns: a week, a month or a day by its number, with the year beside it."""

import re
from collections import defaultdict
from collections.abc import Collection, Container, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcopt.errors import shorten
from hpcopt.tables.files.grids import Row
from hpcopt.tables.numbers import is_blank
from hpcopt.tables.table import Table
from hpcopt.tables.times.calendars import MONTH, WEEK
from hpcopt.tables.times.dates import DATE_HEADINGS, possible_dates, read_dates, ungrouped_year
from hpcopt.tables.words import fold, month_number

# These are patterns for folded headings.
_TAKEN = r"(sampl|collect|measur|obs|read|record|test|visit|log)[a-z]*"
_SAMPLE_DATE = f"{_TAKEN}date|date(of)?{_TAKEN}"  # These name the date of a sample, and not that of a birth.
_QUARTER = r"quarter|qtr|quartal|trimestre"
_DAY_OF_YEAR = r"doy|yday|dayof(the)?year|julian(day)?"
DAY = r"(epi|outbreak)?(days?|jour|dia|tag)(no|num(ber)?|index)?"
_KIND = r"(epi(demiologic(al|o)?)?|iso|mmwr|cdc|calendar|report(ing)?|current|melde)*"
_YEAR = rf"{_KIND}(year|yr|annee|ann?o|jahr){_KIND}"

YEAR_ENDS = {"week": (52, 53), "month": (12,), "quarter": (4,), "day": (365, 366)}  # A year can end on these numbers.
_NEAR_THE_END = {"week": 48, "month": 12, "quarter": 4, "day": 28}  # From these on, a year or month nearly ends.
_NEAR_NEW_YEAR = 355  # Days of the year from this one on are near its end.
_NUMBERED = re.compile(r"(?:[^\W\d]+\.? ?)?(\d{1,4}(?:\.0+)?|\d(?:\.\d+)?[eE]\+0?[0-3])")  # 12, W12, week 12


class Numbered(NamedTuple):
    """A column of weeks, months, quarters or days given only by number, and the columns that may complete them."""

    at: int
    unit: str
    numbers: dict[str, int]  # This gives the number that each cell means.
    year: int | None
    month: int | None
    are_days_of_year: bool

    @property
    def columns(self) -> list[int]:
        """The columns that make a whole date, from the year down. The list is empty if one is missing."""
        wanted = [self.year, *[self.month] * (self.unit == "day" and not self.are_days_of_year), self.at]
        return [] if None in wanted else [at for at in wanted if at is not None]

    def joined(self, cells: list[str]) -> str:
        """Write a row's week or month as 2020-05, its quarter as 2020-Q1, or its day as 2020-5-17."""
        if (number := self.numbers.get(cells[self.at])) is None:
            return cells[self.at]
        year, *month = (re.sub(r"\.0+$", "", ungrouped_year(cells[at])) for at in self.columns[:-1])
        if self.are_days_of_year:
            with suppress(ValueError):
                if (day := datetime.strptime(f"{year} {number}", "%Y %j")).year == int(year):
                    return str(day.date())
        return "-".join([year, *month, f"Q{number}" if self.unit == "quarter" else f"{number:02}"])

    def begin_again(self, table: Table, rows: Sequence[Row]) -> bool:
        """Tell whether the numbers of one series start afresh in a later year or month, as a calendar's do."""
        numbers = defaultdict(list)
        for _, cells in (row for row in rows if row.cells[self.at] in self.numbers):
            wider = self.joined(cells).split("-")[: len(self.columns) - 1]
            numbers[tuple(part.zfill(4) for part in wider)].append(self.numbers[cells[self.at]])
        in_order = [numbers[wider] for wider in sorted(numbers) if wider[0].strip("0")]
        falls = [(one, other) for one, other in pairwise(in_order) if max(one) >= min(other)]
        near_the_end = _NEAR_NEW_YEAR if self.are_days_of_year else _NEAR_THE_END[self.unit]
        if any(max(one) >= near_the_end or max(other) < min(one) for one, other in falls):
            return True
        if falls:  # Weeks 1 to 10 in each of two years may be those of a trial that was repeated.
            table.note(
                f"took equal {self.unit}s as the same time. If they are the calendar's, give fit.start as a date"
            )
        return False


def numbered(table: Table, at: int, rows: Sequence[Row], taken: Container[int | None] = ()) -> Numbered | None:
    """Recognise a column whose heading names a period, and whose cells mostly hold a number or a month's name."""
    heading = fold(table.headings[at])
    units = {"week": WEEK, "month": MONTH, "quarter": _QUARTER, "day": f"{DAY}|{_DAY_OF_YEAR}"}
    unit = next((unit for unit, pattern in units.items() if re.fullmatch(pattern, heading)), "")
    cells = {row.cells[at] for row in rows if not is_blank(row.cells[at])} if unit else set()
    if unit == "month":
        numbers = {cell: number for cell in cells if (number := month_number(fold(cell)))}
        numbers |= {cell: round(float(cell)) for cell in cells if re.fullmatch(r"\d{1,4}(\.0+)?", cell)}
    else:
        numbers = {cell: round(float(found[1])) for cell in cells if (found := _NUMBERED.fullmatch(cell))}
    if 2 * len(numbers) <= len(cells):
        return None

    def first(pattern: str) -> int | None:
        return next((other for other in table.matching(pattern) if other not in taken), None)

    year = first(_YEAR) if (named := table.named_column("year")) is None else named
    month = None if unit == "month" else first("month|mois|mes|monat")
    is_of_year = bool(re.fullmatch(_DAY_OF_YEAR, heading))
    if unit == "day" and year is not None and month is None:  # A trial's days do not begin again on 1 January.
        days = {(int(row.cells[year]), numbers.get(row.cells[at], 0)) for row in rows if row.cells[year].isdecimal()}
        ended = {one for one, day in days if _NEAR_NEW_YEAR <= day <= 366}
        is_of_year |= any(one - 1 in ended and 0 < day <= 31 for one, day in days)
    return Numbered(at, unit, numbers, year, month, is_of_year)


def days_beside(table: Table, rows: Sequence[Row], taken: Container[int | None]) -> np.ndarray | None:
    """Return the ordinal of each row's date, or NaN, if a column of several dates stands beside times of day."""
    found = table.matching(DATE_HEADINGS[0]) or table.matching(_SAMPLE_DATE) or table.matching(DAY)
    if len(found) != 1 or (at := found[0]) in taken:
        return None
    texts = {cells[at]: number for number, cells in reversed(rows)}
    readable = [(row, text) for text, row in texts.items() if possible_dates(text)]
    if len(readable) < 2:
        return None
    days = {text: day.toordinal() for text, day in read_dates(table, readable).items()}
    table.note(f"took the day of each time from {shorten(table.headings[at])}")
    return np.array([days.get(row.cells[at], np.nan) for row in rows], float)


def study_days(table: Table, rows: Sequence[Row], taken: Container[int | None]) -> np.ndarray | None:
    """Return the number of each row's day, or NaN, if a column of several numbered days stands beside times of day."""
    for at in (at for at in range(len(table.headings)) if at not in taken):
        if not (parts := numbered(table, at, rows)) or parts.unit != "day" or len(set(parts.numbers.values())) < 2:
            continue
        table.note(f"took the day of each time from {shorten(table.headings[at])}")
        if not parts.columns:
            days = [parts.numbers.get(row.cells[at], np.nan) for row in rows]
            if days[0] > 2 and any(one >= _NEAR_THE_END["day"] and other < days[0] for one, other in pairwise(days)):
                heading = shorten(table.headings[at])
                raise table.error(None, f"the days under {heading} seem to run into a new month. Add a column 'date'.")
            return np.array(days, float)
        dates = (possible_dates(parts.joined(row.cells)) for row in rows)
        return np.array([found[0].toordinal() if found else np.nan for found in dates], float)
    return None


def refuse_new_year(table: Table, at: int, numbers: Collection[int], unit: str = "week") -> None:
    """Refuse numbers such as weeks 51, 52, 1 and 2, which would be put in the wrong order without their years."""
    order = sorted(set(numbers))
    # Months 1, 3, 6 and 12 of a study begin again with each subject, but a run into a new year does not begin at 1.
    may_wrap = unit == "week" or next(iter(numbers), 0) > 2
    spans_year = bool(order) and order[0] <= 2 and order[-1] in YEAR_ENDS[unit]
    if may_wrap and spans_year and any(b - a > 4 for a, b in pairwise(order)):
        message = f"the {unit}s under {shorten(table.headings[at])} seem to run into a new year. Add a column 'year'."
        raise table.error(None, message)

"""The column of times in a table of observations, and what every way of reading it needs."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.tables.files.grids import Row
from hpcopt.tables.numbers import possible_numbers
from hpcopt.tables.table import Table, by_position, positions_of
from hpcopt.tables.times.calendars import last_day_alone
from hpcopt.tables.times.dates import hours_of, iso_week, offset_of

Cells = list[tuple[int, str]]  # Each cell has its row's number and its text.
IN_DAYS = "the model's time is in days"


class Times(NamedTuple):
    """The times of the rows, and the job's start and end in the same unit."""

    values: np.ndarray | None  # NaN for an unreadable time after the end; None for plain numbers, not yet read
    is_later: list[bool]  # This says whether each row is surely after the end.
    start: float | None
    end: float | None
    has_dates: bool = False  # Dates are counted in days, as by `date.toordinal`.
    count_from_first: bool = False  # If this is set, t = 0 is the first row unless the job says otherwise.
    unit: str = ""  # The values have this unit, if it is neither the table's own nor days.
    months: int = 0  # Each period has so many months, if the times are months or quarters.


@dataclass
class TimeColumn:
    """The times in column `at` of some rows. Rows with the same name in the column `at_group` form a series."""

    table: Table
    at: int
    at_group: int | None
    rows: list[Row]
    faults: Mapping[int, InputError]  # Each row's fault is raised unless the row is after the end.
    start: Any  # The start is kept as the job gives it.
    end: Any
    has_lead: bool

    def __post_init__(self) -> None:
        self.series = [None if self.at_group is None else row.cells[self.at_group] for row in self.rows]
        self.members = list(positions_of(self.series).values())
        self.cells = [(row.number, row.cells[self.at]) for row in self.rows]

    def ends(self, read: Callable[[Any, str], float]) -> tuple[float | None, float | None]:
        start = None if self.start is None else read(self.start, "fit.start")
        return start, None if self.end is None else read(self.end, "fit.end")

    def later(self, is_after: Sequence[bool | None] | None) -> list[bool]:
        """Tell which rows are after the end, if there is one. Raise the fault of any other row."""
        is_later = [False] * len(self.rows) if is_after is None else by_position(is_after, self.series)
        for row, flag in zip(self.rows, is_later, strict=True) if self.faults else ():
            if row.number in self.faults and not flag:
                raise self.faults[row.number]
        return is_later

    def numbers(self) -> Times:
        start, end = self.ends(plain_number)
        if end is None:
            return Times(None, self.later(None), start, end)
        earliest = {text: min(possible_numbers(text), default=None) for _, text in self.cells}
        is_after = [None if (time := earliest[text]) is None else time > end for _, text in self.cells]
        return Times(None, self.later(is_after), start, end)

    def refuse_unreadable(self, values: np.ndarray, end: float | None, cells: Cells, fault: str) -> list[bool]:
        """Refuse a time that is NaN, unless its row is after the end. Return which rows are."""
        is_later = self.later([None if np.isnan(time) else end is not None and time > end for time in values.tolist()])
        for at in np.flatnonzero(np.isnan(values) & ~np.array(is_later)):
            raise self.table.error(cells[at][0], f"{shorten(cells[at][1])} {fault}. Correct the cell.")
        return is_later


class Timestamp(NamedTuple):
    """A date with its time of day and offset. The fields are numbers for a job's start or end, or arrays for rows."""

    day: Any  # The day is counted as by `date.toordinal`, or is NaN.
    hours: Any  # These are the hours since midnight, as written.
    offset: Any  # The offset is in hours ahead of UTC, or NaN if none is written.


def timestamp(given: Any, key: str) -> Timestamp:
    text = given.isoformat() if isinstance(given, datetime.date) else str(given)
    with suppress(ValueError):
        if not text.isdecimal():
            found = datetime.datetime.fromisoformat(str(iso_week(text) or last_day_alone(text) or text))
            return Timestamp(found.toordinal(), hours_of(found.isoformat()), offset_of(found.isoformat()))
    raise InputError(f"{key} = {shorten(given)}: expected a date such as 2014-03-25, since the table has dates")


def moment(given: Any, key: str) -> float:
    """Return the ordinal of a date that the job gives, with its time of day as a fraction."""
    found = timestamp(given, key)
    return float(found.day + found.hours / 24)


def is_plain(given: Any) -> bool:
    return isinstance(given, int | float) and not isinstance(given, bool) and bool(np.isfinite(given))


def plain_number(given: Any, key: str) -> float:
    if not is_plain(given):
        raise InputError(f"{key} = {shorten(given)}: expected a number, since the table's times are numbers")
    return float(given)

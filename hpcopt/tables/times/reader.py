"""The times of a table of observations, be they numbers, dates, weeks, months or clock times."""

import datetime
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.tables.files.grids import Row
from hpcopt.tables.numbers import as_whole, is_number, possible_numbers
from hpcopt.tables.table import Table, has_heading
from hpcopt.tables.times.calendars import Calendar, calendar_of, last_day_alone
from hpcopt.tables.times.clocks import (
    SECONDS,
    ClockFormat,
    are_without_colons,
    begin_at_zero,
    clock_column,
    clock_of,
    past_midnight,
)
from hpcopt.tables.times.date_parts import YEAR_ENDS, Numbered, days_beside, numbered, refuse_new_year, study_days
from hpcopt.tables.times.dates import (
    DATE_HEADINGS,
    hours_of,
    is_serial,
    iso_week,
    looks_like_date,
    offset_of,
    possible_dates,
    read_dates,
    serial_day,
)
from hpcopt.tables.times.ending import by_position, stamps_after
from hpcopt.tables.times.timestamps import Timestamp, on_one_clock

_Cells = list[tuple[int, str]]  # (row number, text)
_IN_DAYS = "the model's time is in days"


class Times(NamedTuple):
    """The times of the rows, and the job's start and end in the same unit."""

    values: np.ndarray | None  # NaN where a later one cannot be read. None for numbers, which are read with the others
    is_later: list[bool]  # whether a row is surely after the end
    start: float | None
    end: float | None
    has_dates: bool = False  # which are counted in days, as by `date.toordinal`
    count_from_first: bool = False  # whether t = 0 is the first row unless the job says otherwise
    unit: str = ""  # It names the unit of the values, if that is neither the table's own nor days.
    months: int = 0  # in each period, if the times are months or quarters


def moment(given: Any, key: str) -> float:
    """A date that the job gives, as its ordinal with the time of day as a fraction."""
    found = _timestamp(given, key)
    return float(found.day + found.hours / 24)


def _timestamp(given: Any, key: str) -> Timestamp:
    text = given.isoformat() if isinstance(given, datetime.date) else str(given)
    try:
        day = iso_week(text) or last_day_alone(text)
        found = datetime.datetime.fromisoformat(str(day or text)) if not text.isdecimal() else None
    except ValueError:
        found = None
    if found is None:
        raise InputError(f"{key} = {shorten(given)}: expected a date such as 2014-03-25, since the table has dates")
    return Timestamp(found.toordinal(), hours_of(found.isoformat()), offset_of(found.isoformat()))


@dataclass
class TimeColumn:
    """Column `at` of some rows. Those with one name in the column `at_group` form a series."""

    table: Table
    at: int
    at_group: int | None
    rows: list[Row]
    faults: Mapping[int, InputError]  # Each row's fault is raised unless the row is after the end.
    start: Any  # as the job gives it
    end: Any
    has_lead: bool

    def __post_init__(self) -> None:
        self.series = [None if self.at_group is None else row.cells[self.at_group] for row in self.rows]
        self.cells = [(row.number, row.cells[self.at]) for row in self.rows]

    def read(self) -> Times:
        table, cells, heading = self.table, self.cells, self.table.label(self.at)
        texts = {text for _, text in cells if text}
        if table.source.options.date_format:
            return self._dates(cells)
        if are_without_colons(heading, texts):
            table.note(
                f"read the times under {shorten(heading)} as plain numbers. If 0930 means 09:30, write it that way"
            )
        if clock := clock_of(heading, texts):
            return self._clock_times(clock)
        if parts := numbered(table, self.at, self.rows, [self.at_group]):
            return self._from_parts(parts)
        if calendar := self._calendar(heading, cells):
            if _is_plain(self.start) and calendar.last_day(str(self.start)):
                return self._numbered_on(calendar)
            table.note(_IN_DAYS)
            return self._dates(cells, calendar)
        whole = map(as_whole, texts)
        if has_heading([table.headings[self.at]], "|".join(DATE_HEADINGS)) and _are_most(is_serial, whole):
            table.note(f"read the numbers under {shorten(heading)} as Excel's dates")
            table.note(_IN_DAYS)
            return self._dates([(row, as_whole(text)) for row, text in cells], are_serials=True)
        return self._dates(cells) if _are_dates(texts) else self._numbers()

    def _ends(self, read: Callable[[Any, str], float]) -> tuple[float | None, float | None]:
        start = None if self.start is None else read(self.start, "fit.start")
        return start, None if self.end is None else read(self.end, "fit.end")

    def _later(self, is_after: Sequence[bool | None] | None) -> list[bool]:
        """Which rows are after the end, if there is one. The fault of any other row is raised."""
        is_later = [False] * len(self.rows) if is_after is None else by_position(is_after, self.series)
        for row, flag in zip(self.rows, is_later, strict=True) if self.faults else ():
            if row.number in self.faults and not flag:
                raise self.faults[row.number]
        return is_later

    def _members(self) -> list[np.ndarray]:
        members = defaultdict(list)
        for index, name in enumerate(self.series):
            members[name].append(index)
        return list(map(np.array, members.values()))

    def _numbers(self) -> Times:
        start, end = self._ends(_plain_number)
        if end is None:
            return Times(None, self._later(None), start, end)
        earliest = {text: min(possible_numbers(text), default=None) for _, text in self.cells}
        is_after = [None if (time := earliest[text]) is None else time > end for _, text in self.cells]
        return Times(None, self._later(is_after), start, end)

    def _calendar(self, heading: str, cells: _Cells) -> Calendar | None:
        def last_day(calendar: Calendar) -> datetime.date | None:
            day = calendar.last_day(str(self.end))
            if _is_plain(self.end) and 0 < self.end <= 53:  # the number of a week of the first year
                first = min(filter(None, (calendar.last_day(text) for _, text in cells)), default=None)
                return first and calendar.ends(first.isocalendar().year, min(int(self.end), 52))
            if day or self.end is None or _is_plain(self.end):
                return day
            return datetime.date.fromordinal(int(moment(self.end, "fit.end")))

        return calendar_of(self.table, heading, {text: row for row, text in reversed(cells) if text}, last_day)

    def _dates(self, cells: _Cells, calendar: Calendar | None = None, are_serials: bool = False) -> Times:
        def read(given: Any, key: str) -> Timestamp | None:
            if calendar and (day := calendar.last_day(str(given))):
                return Timestamp(day.toordinal(), 0.0, np.nan)
            if are_serials and _is_plain(given):
                return Timestamp(serial_day(given // 1), 24 * (given % 1), np.nan)
            return None if given is None else _timestamp(given, key)

        table, start, end = self.table, read(self.start, "fit.start"), read(self.end, "fit.end")
        written, cells = cells, [(row, calendar.as_date(text)) for row, text in cells] if calendar else cells
        is_later = self._later(end and stamps_after(table, cells, end))
        for (row, text), is_beyond in zip(written, is_later, strict=True):
            if calendar and not is_beyond and not calendar.last_day(text):
                name = f"{'an' if calendar.weekday else 'a'} {calendar.name}"
                fault = (
                    f"not {name}, as the other times are"
                    if calendar.as_date(text) == text
                    else f"not {name} of that year"
                )
                raise table.error(row, f"{shorten(text)} is {fault}. Correct the cell.")
        inside, later = ([cell for cell, flag in zip(cells, is_later, strict=True) if flag == side] for side in (0, 1))
        if any(iso_week(text) for _, text in inside):
            for row, text in (cell for cell in inside if not iso_week(cell[1])):
                raise table.error(row, f"{shorten(text)} is not an ISO week such as 2020-W05, as other times are.")
        dates = read_dates(table, inside, later)
        form = table.source.options.date_format
        parts = {text: (day.toordinal(), hours_of(text, form), offset_of(text, form)) for text, day in dates.items()}
        stamps = Timestamp(*np.array([parts.get(text, (np.nan,) * 3) for _, text in cells], float).T)
        if not inside:
            raise table.error(None, "no rows are left up to fit.end")
        self._check_clocks(stamps, is_fitted := ~np.array(is_later))
        # Excel's numbers keep their fractions, even where all have the same one.
        times, first, final = on_one_clock(stamps, self.series, is_fitted & (not are_serials), start, end)
        return Times(times, is_later, first, final, True, True, months=round(calendar.days / 30) if calendar else 0)

    def _check_clocks(self, stamps: Timestamp, is_fitted: np.ndarray) -> None:
        """Says how times of day are read, and refuses a row whose clock is unknown."""
        table = self.table
        if len(set(stamps.hours[is_fitted])) == 1:
            if (at := clock_column(table, self.rows, (self.at, self.at_group))) is not None:
                heading = table.headings[at]
                table.note(
                    f'the times of day under {shorten(heading)} are not used. To use them, give time = "{heading}"'
                )
            return
        table.note(_IN_DAYS)
        for members in self._members() if not np.isnan(stamps.offset).all() else ():
            fitted = members[is_fitted[members]]
            if len(set(stamps.offset[fitted[~(is_unknown := np.isnan(stamps.offset[fitted]))]])) > 1:
                table.note("the offset from UTC changes, so the times are counted as they have passed")
                for row, text in (self.cells[one] for one in fitted[is_unknown]):
                    raise table.error(row, f"{shorten(text)} has no offset from UTC, unlike the other rows. Add it.")

    def _numbered_on(self, calendar: Calendar) -> Times:
        """A job that starts at the plain number 201548 counts in weeks, which go on evenly into a new year."""
        times = self._dates(self.cells, calendar)
        assert times.values is not None
        assert times.start is not None
        first = times.start

        def counted(days: Any) -> Any:
            return self.start + np.round((days - first) / calendar.days)

        self.table.note(
            f"the model's time is in {calendar.unit}s, since fit.start is a plain number. To count in days, give "
            f"start = {calendar.last_day(str(self.start))}"
        )
        end = None if times.end is None else float(counted(times.end))
        unit = f"{calendar.unit}s counted on from {self.start}"
        return Times(counted(times.values), times.is_later, float(self.start), end, unit=unit)

    def _from_parts(self, parts: Numbered) -> Times:
        """Numbers stay numbers, unless they begin again with a new year or the job's start or end is a date."""
        table, ends = self.table, [one for one in (self.start, self.end) if one is not None]
        if not parts.columns:
            for members in self._members() if parts.year is None else ():
                numbers = [parts.numbers.get(self.cells[at][1], 0) for at in members]
                if any(one in YEAR_ENDS[parts.unit] and other == 1 for one, other in pairwise(numbers)):
                    refuse_new_year(table, self.at, numbers, parts.unit)
                    table.note(
                        f"the {parts.unit}s begin again at 1, and are all taken as of one year. If not, add a "
                        "column 'year'"
                    )
            return self._numbers()
        are_names = not _are_most(is_number, parts.numbers)
        series = ([self.rows[at] for at in members] for members in self._members())
        if all(map(_is_plain, ends)) and not (are_names or any(parts.begin_again(table, rows) for rows in series)):
            return self._numbers()
        cells = [(row.number, parts.joined(row.cells)) for row in self.rows]
        heading = " ".join(map(table.label, parts.columns))
        calendar = None if parts.unit == "day" else self._calendar(heading, cells)
        table.note(f"took the dates from {' and '.join(shorten(table.headings[at]) for at in parts.columns)}")
        if not any(map(_is_plain, ends)):
            table.note(_IN_DAYS)
            return self._dates(cells, calendar)
        return self._counted_on(parts, cells, calendar)

    def _counted_on(self, parts: Numbered, cells: _Cells, calendar: Calendar | None) -> Times:
        """A job whose start or end is a plain number counts on from its first year: after week 52 comes 53."""
        start, end = self._ends(_plain_number)
        found = [calendar.last_day(text) if calendar else _only_date(text) for _, text in cells]
        values = np.array([day.toordinal() if day else np.nan for day in found], float)
        for members in (members for members in self._members() if not np.isnan(values[members]).all()):
            first = members[np.nanargmin(values[members])]
            periods = np.round((values[members] - values[first]) / (calendar.days if calendar else 1))
            values[members] = parts.numbers.get(self.cells[first][1], 0) + periods
        is_later = self._refuse_unreadable(values, end, cells, f"is no {parts.unit} of the calendar")
        self.table.note(
            f"the model's time is in {parts.unit}s, numbered on from the first, since the job's are numbers"
        )
        return Times(values, is_later, start, end, unit=f"{parts.unit}s counted on from the first year")

    def _refuse_unreadable(self, values: np.ndarray, end: float | None, cells: _Cells, fault: str) -> list[bool]:
        """Returns which rows are after the end, where a time that is NaN may stand."""
        is_later = self._later([None if np.isnan(time) else end is not None and time > end for time in values.tolist()])
        for at in np.flatnonzero(np.isnan(values) & ~np.array(is_later)):
            raise self.table.error(cells[at][0], f"{shorten(cells[at][1])} {fault}. Correct the cell.")
        return is_later

    def _clock_times(self, clock: ClockFormat) -> Times:
        table, size = self.table, SECONDS[clock.unit]
        seconds = np.array([clock.seconds(text) for _, text in self.cells])
        days = None if clock.are_durations else days_beside(table, self.rows, (self.at, self.at_group))
        has_dates = days is not None
        if days is None and not clock.are_durations and np.nanmax(seconds) < SECONDS["days"]:  # 24:00 counts on
            days = study_days(table, self.rows, (self.at, self.at_group))
        if days is not None:
            seconds += SECONDS["days"] * (days - np.nanmin(days))
        for members in self._members() if days is None else ():
            known = members[~np.isnan(seconds[members])]
            seconds[known] = past_midnight(table, clock, seconds[known], [self.cells[at] for at in known])
        first, last = np.nanmin(seconds), np.nanmax(seconds)

        def read(given: Any, key: str) -> float:
            if _is_plain(given):
                return float(given)
            if days is not None and has_dates and looks_like_date(str(given)):
                return round((moment(given, key) - float(np.nanmin(days))) * SECONDS["days"], 3) / size
            if np.isnan(time := clock.seconds(str(given))):
                raise InputError(
                    f'{key} = {shorten(given)}: expected a time such as "08:30", or a number of {clock.unit}'
                )
            is_next_day = (
                not clock.are_durations and time < first and (key == "fit.end" or time + SECONDS["days"] < last)
            )
            return (time + SECONDS["days"] * is_next_day) / size

        start, end = self._ends(read)
        fault = "is not a time such as 08:30 or 36:00:00" + ", or has no day beside it" * (days is not None)
        is_later = self._refuse_unreadable(seconds / size, end, self.cells, fault)
        from_zero = clock.are_durations or (days is None and begin_at_zero(seconds[~np.isnan(seconds)]))
        is_in_doubt = clock.is_in_doubt and (clock.are_durations or last <= SECONDS["days"])
        unit = "hours, or in minutes if the times are minutes and seconds" if is_in_doubt else clock.unit
        origin = f". It is 0 at {'0:00' if from_zero else 'the first row'}, unless fit.start says otherwise"
        table.note(
            f"read clock times, so the model's time is in {unit}{origin * (start is None and not self.has_lead)}"
        )
        return Times(seconds / size, is_later, start, end, False, not from_zero, "" if is_in_doubt else clock.unit)


def _is_plain(given: Any) -> bool:
    return isinstance(given, int | float) and not isinstance(given, bool) and bool(np.isfinite(given))


def _plain_number(given: Any, key: str) -> float:
    if not _is_plain(given):
        raise InputError(f"{key} = {shorten(given)}: expected a number, since the table's times are numbers")
    return float(given)


def _only_date(text: str) -> datetime.date | None:
    return next(iter(possible_dates(text)), None)


def _are_most(is_one: Callable[[str], bool], texts: Iterable[str]) -> bool:
    answers = list(map(is_one, texts))
    return 2 * sum(answers) > len(answers)


def _are_dates(texts: set[str]) -> bool:
    """Whether most texts are dates, so that a typing error is refused where it stands. 20140325 counts as one."""
    if _are_most(lambda text: bool(re.fullmatch(r"(19|20)\d{6}", text)) and looks_like_date(text), texts):
        return True
    return 2 * sum(not is_number(text) and looks_like_date(text) for text in texts) >= len(texts)

"""Reading a column of times, be they numbers, dates, weeks, months or clock times."""

import datetime
import re
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from hpcopt.errors import shorten
from hpcopt.tables.numbers import as_whole, is_number
from hpcopt.tables.times.calendars import Calendar, calendar_of
from hpcopt.tables.times.clocks import are_without_colons, clock_of, clock_times
from hpcopt.tables.times.column import IN_DAYS, Cells, TimeColumn, Times, is_plain, moment, plain_number
from hpcopt.tables.times.date_parts import YEAR_ENDS, Numbered, numbered, refuse_new_year
from hpcopt.tables.times.dates import DATE_HEADINGS, is_serial, looks_like_date, possible_dates
from hpcopt.tables.times.timestamps import dated_times


def read_times(column: TimeColumn) -> Times:
    table, cells, heading = column.table, column.cells, column.table.label(column.at)
    texts = {text for _, text in cells if text}
    if table.source.options.date_format:
        return dated_times(column, cells)
    if are_without_colons(heading, texts):
        table.note(f"read the times under {shorten(heading)} as plain numbers. If 0930 means 09:30, write it that way")
    if clock := clock_of(heading, texts):
        return clock_times(column, clock)
    if parts := numbered(table, column.at, column.rows, [column.at_group]):
        return _from_parts(column, parts)
    if calendar := _calendar(column, heading, cells):
        if is_plain(column.start) and calendar.last_day(str(column.start)):
            return _numbered_on(column, calendar)
        table.note(IN_DAYS)
        return dated_times(column, cells, calendar)
    whole = map(as_whole, texts)
    if column.at in table.matching("|".join(DATE_HEADINGS)) and _are_most(is_serial, whole):
        table.note(f"read the numbers under {shorten(heading)} as Excel's dates")
        table.note(IN_DAYS)
        return dated_times(column, [(row, as_whole(text)) for row, text in cells], are_serials=True)
    return dated_times(column, cells) if _are_dates(texts) else column.numbers()


def _calendar(column: TimeColumn, heading: str, cells: Cells) -> Calendar | None:
    def last_day(calendar: Calendar) -> datetime.date | None:
        day = calendar.last_day(str(column.end))
        if is_plain(column.end) and 0 < column.end <= 53:  # The end is the number of a week of the first year.
            first = min(filter(None, (calendar.last_day(text) for _, text in cells)), default=None)
            return first and calendar.ends(first.isocalendar().year, min(int(column.end), 52))
        if day or column.end is None or is_plain(column.end):
            return day
        return datetime.date.fromordinal(int(moment(column.end, "fit.end")))

    return calendar_of(column.table, heading, {text: row for row, text in reversed(cells) if text}, last_day)


def _numbered_on(column: TimeColumn, calendar: Calendar) -> Times:
    """Count evenly in the calendar's periods, for a job that starts at a plain number such as the week 201548."""
    times = dated_times(column, column.cells, calendar)
    assert times.values is not None
    assert times.start is not None
    first = times.start

    def counted(days: Any) -> Any:
        return column.start + np.round((days - first) / calendar.days)

    column.table.note(
        f"the model's time is in {calendar.unit}s, since fit.start is a plain number. To count in days, give "
        f"start = {calendar.last_day(str(column.start))}"
    )
    end = None if times.end is None else float(counted(times.end))
    unit = f"{calendar.unit}s counted on from {column.start}"
    return Times(counted(times.values), times.is_later, float(column.start), end, unit=unit)


def _from_parts(column: TimeColumn, parts: Numbered) -> Times:
    """Read numbered periods. They become dates if they restart with a new year, or the job starts or ends at a date."""
    table, ends = column.table, [one for one in (column.start, column.end) if one is not None]
    if not parts.columns:
        for members in column.members if parts.year is None else ():
            numbers = [parts.numbers.get(column.cells[at][1], 0) for at in members]
            if any(one in YEAR_ENDS[parts.unit] and other == 1 for one, other in pairwise(numbers)):
                refuse_new_year(table, column.at, numbers, parts.unit)
                table.note(
                    f"the {parts.unit}s begin again at 1, and are all taken as of one year. If not, add a column 'year'"
                )
        return column.numbers()
    are_names = not _are_most(is_number, parts.numbers)
    series = ([column.rows[at] for at in members] for members in column.members)
    if all(map(is_plain, ends)) and not (are_names or any(parts.begin_again(table, rows) for rows in series)):
        return column.numbers()
    cells = [(row.number, parts.joined(row.cells)) for row in column.rows]
    heading = " ".join(map(table.label, parts.columns))
    calendar = None if parts.unit == "day" else _calendar(column, heading, cells)
    table.note(f"took the dates from {' and '.join(shorten(table.headings[at]) for at in parts.columns)}")
    if not any(map(is_plain, ends)):
        table.note(IN_DAYS)
        return dated_times(column, cells, calendar)
    return _counted_on(column, parts, cells, calendar)


def _counted_on(column: TimeColumn, parts: Numbered, cells: Cells, calendar: Calendar | None) -> Times:
    """Count on from the first year, so that week 53 follows 52, for a job whose start or end is a plain number."""
    start, end = column.ends(plain_number)
    found = [calendar.last_day(text) if calendar else next(iter(possible_dates(text)), None) for _, text in cells]
    values = np.array([day.toordinal() if day else np.nan for day in found], float)
    for members in (members for members in column.members if not np.isnan(values[members]).all()):
        first = members[np.nanargmin(values[members])]
        periods = np.round((values[members] - values[first]) / (calendar.days if calendar else 1))
        values[members] = parts.numbers.get(column.cells[first][1], 0) + periods
    is_later = column.refuse_unreadable(values, end, cells, f"is no {parts.unit} of the calendar")
    column.table.note(f"the model's time is in {parts.unit}s, numbered on from the first, since the job's are numbers")
    return Times(values, is_later, start, end, unit=f"{parts.unit}s counted on from the first year")


def _are_most(is_one: Callable[[str], bool], texts: Iterable[str]) -> bool:
    answers = list(map(is_one, texts))
    return 2 * sum(answers) > len(answers)


def _are_dates(texts: set[str]) -> bool:
    """Tell whether most texts are dates, so that a typing error is refused where it stands. 20140325 is a date."""
    if _are_most(lambda text: bool(re.fullmatch(r"(19|20)\d{6}", text)) and looks_like_date(text), texts):
        return True
    return 2 * sum(not is_number(text) and looks_like_date(text) for text in texts) >= len(texts)

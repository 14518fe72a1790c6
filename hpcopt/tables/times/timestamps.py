"""Reading a column of dates. Times of day are put on one clock, so that their differences are the time that passed."""

import datetime
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import shorten
from hpcopt.tables.table import Table
from hpcopt.tables.times.calendars import Calendar
from hpcopt.tables.times.clocks import clock_column
from hpcopt.tables.times.column import IN_DAYS, Cells, TimeColumn, Times, Timestamp, is_plain, timestamp
from hpcopt.tables.times.dates import EXCEL_DAY_ZERO, dates_after, hours_of, iso_week, offset_of, read_dates

_SAME = 0.5e-3 / 86_400  # Times closer than half a millisecond, in days, differ only by rounding.


def dated_times(column: TimeColumn, cells: Cells, calendar: Calendar | None = None, are_serials: bool = False) -> Times:
    def read(given: Any, key: str) -> Timestamp | None:
        if calendar and (day := calendar.last_day(str(given))):
            return Timestamp(day.toordinal(), 0.0, np.nan)
        if are_serials and is_plain(given):
            return Timestamp(EXCEL_DAY_ZERO.toordinal() + given // 1, 24 * (given % 1), np.nan)
        return None if given is None else timestamp(given, key)

    table, start, end = column.table, read(column.start, "fit.start"), read(column.end, "fit.end")
    written, cells = cells, [(row, calendar.as_date(text)) for row, text in cells] if calendar else cells
    is_later = column.later(end and _stamps_after(table, cells, end))
    for (row, text), is_beyond in zip(written, is_later, strict=True):
        if calendar and not is_beyond and not calendar.last_day(text):
            name = f"{'an' if calendar.weekday else 'a'} {calendar.name}"
            why = ", as the other times are" if calendar.as_date(text) == text else " of that year"
            raise table.error(row, f"{shorten(text)} is not {name}{why}. Correct the cell.")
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
    _check_clocks(column, stamps, is_fitted := ~np.array(is_later))
    # Excel's numbers keep their fractions, even where all have the same one.
    times, first, final = _on_one_clock(stamps, column.series, is_fitted & (not are_serials), start, end)
    return Times(times, is_later, first, final, True, True, months=round(calendar.days / 30) if calendar else 0)


def _check_clocks(column: TimeColumn, stamps: Timestamp, is_fitted: np.ndarray) -> None:
    """Note how times of day are read, and refuse a row whose offset from UTC is unknown."""
    table = column.table
    if len(set(stamps.hours[is_fitted])) == 1:
        if (at := clock_column(table, column.rows, (column.at, column.at_group))) is not None:
            heading = table.headings[at]
            table.note(f'the times of day under {shorten(heading)} are not used. To use them, give time = "{heading}"')
        return
    table.note(IN_DAYS)
    for members in column.members if not np.isnan(stamps.offset).all() else ():
        fitted = members[is_fitted[members]]
        if len(set(stamps.offset[fitted[~(is_unknown := np.isnan(stamps.offset[fitted]))]])) > 1:
            table.note("the offset from UTC changes, so the times are counted as they have passed")
            for row, text in (column.cells[one] for one in fitted[is_unknown]):
                raise table.error(row, f"{shorten(text)} has no offset from UTC, unlike the other rows. Add it.")


def _stamps_after(table: Table, cells: Cells, end: Timestamp) -> list[bool | None]:
    """Tell whether each cell is surely after an end that may have a time and an offset, with None if it has no date."""
    form, days, hours = table.source.options.date_format, 0.0, end.hours
    if not np.isnan(end.offset):  # What is after the end by the clock that is furthest ahead is surely after it.
        offsets = (offset for _, text in cells if not np.isnan(offset := offset_of(text, form)))
        days, hours = divmod(end.hours + max(offsets, default=end.offset) - end.offset, 24)
    last = datetime.date.fromordinal(int(min(max(end.day + days, 2), datetime.date.max.toordinal())))
    is_after = dates_after(table, cells, last)
    if not hours:
        return is_after
    has_come = dates_after(table, cells, last - datetime.timedelta(days=1))
    return [
        after or (come and hours_of(text, form) > hours + 1e-9)
        for after, come, (_, text) in zip(is_after, has_come, cells, strict=True)
    ]


def _on_one_clock(
    rows: Timestamp, series: Sequence[Hashable], is_fitted: np.ndarray, start: Timestamp | None, end: Timestamp | None
) -> tuple[np.ndarray, float | None, float | None]:
    """Return the times of the rows, the start and the end, in days.

    Each series keeps the clock of its first row, or takes that of `start` if this has an offset. Rows that all have one
    time of day are daily: they stay whole days apart when the clocks change.
    """
    shift, start_offset = np.zeros(len(rows.day)), start.offset if start else np.nan
    is_daily = len(set(rows.hours[is_fitted])) == 1 and (np.isnan(start_offset) or start_offset in rows.offset)
    if not is_daily and len(zoned := np.flatnonzero(~np.isnan(rows.offset + rows.day))):
        latest_first = zoned[np.argsort((24 * rows.day + rows.hours - rows.offset)[zoned])[::-1]]
        first = {series[at]: rows.offset[at] for at in latest_first.tolist()}
        clock = [first[series[at]] for at in zoned.tolist()] if np.isnan(start_offset) else start_offset
        shift[zoned] = rows.offset[zoned] - clock
    elif is_daily and not (start and start.hours):  # A time of day that is always the same says nothing.
        shift += rows.hours[is_fitted][0]
    times = rows.day + (rows.hours - shift) / 24

    def placed(given: Timestamp | None) -> float | None:
        """Read a time of the job by the clock of the nearest row, unless it has an offset of its own."""
        if given is None:
            return None
        if is_daily and not given.hours:  # A plain date stands for that day's row.
            return float(given.day + (rows.hours[is_fitted][0] - shift[0]) / 24)
        ahead = np.nan_to_num(given.offset - rows.offset)
        nearest = np.nanargmin(np.abs(24 * (given.day - rows.day) + given.hours - ahead - rows.hours))
        time = given.day + (given.hours - ahead[nearest] - shift[nearest]) / 24
        return float(times[nearest] if abs(time - times[nearest]) < _SAME else time)

    return times, placed(start), placed(end)

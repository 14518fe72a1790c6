"""Finding the rows that come after a job's `end`, before anything in them can be refused."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from datetime import date, timedelta

from hpcopt.errors import InputError
from hpcopt.tables.table import Table
from hpcopt.tables.times.dates import hours_of, offset_of, possible_dates, read_dates
from hpcopt.tables.times.timestamps import Timestamp


def dates_after(table: Table, cells: Sequence[tuple[int, str]], end: date) -> list[bool | None]:
    """For each (row number, text), whether its date is after `end`, or None if it has no date."""
    rows = {text: row for row, text in cells}
    possible = {text: days for text in rows if (days := possible_dates(text, table.source.options.date_format))}
    is_after = {text: min(days) > end for text, days in possible.items()}
    doubtful, later = ([(rows[text], text) for text in possible if is_after[text] == side] for side in (False, True))
    try:
        dates = read_dates(replace(table, notes=[]), doubtful, later)
    except InputError:
        dates = {}  # the reader will meet the same fault, and report it
    is_after |= {text: day > end for text, day in dates.items()}
    return [is_after.get(text) for _, text in cells]


def stamps_after(table: Table, cells: Sequence[tuple[int, str]], end: Timestamp) -> list[bool | None]:
    """Whether each cell is surely after an end that may have a time of day and an offset, or None without a date."""
    form, days, hours = table.source.options.date_format, 0.0, end.hours
    if not math.isnan(end.offset):  # What is after the end by the clock that is furthest ahead is surely after it.
        offsets = (offset for _, text in cells if not math.isnan(offset := offset_of(text, form)))
        days, hours = divmod(end.hours + max(offsets, default=end.offset) - end.offset, 24)
    last = date.fromordinal(int(min(max(end.day + days, 2), date.max.toordinal())))
    is_after = dates_after(table, cells, last)
    if not hours:
        return is_after
    has_come = dates_after(table, cells, last - timedelta(days=1))
    return [
        after or (come and hours_of(text, form) > hours + 1e-9)
        for after, come, (_, text) in zip(is_after, has_come, cells, strict=True)
    ]


def by_position(is_after: Sequence[bool | None], series: Sequence[Hashable]) -> list[bool]:
    """Settles each None: a row without a time is after the end if its series is in order and has passed the end."""
    members = defaultdict(list)
    for at, key in enumerate(series) if None in is_after else ():
        members[key].append(at)
    settled = list(map(bool, is_after))
    for rows in members.values():
        known = [settled[at] for at in rows if is_after[at] is not None]
        if known != sorted(known):
            rows, known = rows[::-1], known[::-1]
        has_passed = False
        for at in rows if known == sorted(known) else ():
            settled[at] = has_passed = has_passed or settled[at]
    return settled

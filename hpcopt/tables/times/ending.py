"""Finding the rows that come after a job's `end`, before anything in them can be refused."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from datetime import date

from hpcopt.errors import InputError
from hpcopt.tables.table import Table, positions_of
from hpcopt.tables.times.dates import possible_dates, read_dates


def dates_after(table: Table, cells: Sequence[tuple[int, str]], end: date) -> list[bool | None]:
    """Tell for each (row number, text) whether its date is after `end`, with None if it has no date."""
    rows = {text: row for row, text in cells}
    possible = {text: days for text in rows if (days := possible_dates(text, table.source.options.date_format))}
    is_after = {text: min(days) > end for text, days in possible.items()}
    doubtful, later = ([(rows[text], text) for text in possible if is_after[text] == side] for side in (False, True))
    try:
        dates = read_dates(replace(table, notes=[]), doubtful, later)
    except InputError:
        dates = {}  # The reader will meet the same fault, and report it.
    is_after |= {text: day > end for text, day in dates.items()}
    return [is_after.get(text) for _, text in cells]


def by_position(is_after: Sequence[bool | None], series: Sequence[Hashable]) -> list[bool]:
    """Settle each None: a row without a time is after the end if its series is in order and has passed the end."""
    settled = list(map(bool, is_after))
    for rows in positions_of(series).values() if None in is_after else ():
        known = [settled[at] for at in rows if is_after[at] is not None]
        if known != sorted(known):
            rows, known = rows[::-1], known[::-1]
        has_passed = False
        for at in rows if known == sorted(known) else ():
            settled[at] = has_passed = has_passed or settled[at]
    return settled

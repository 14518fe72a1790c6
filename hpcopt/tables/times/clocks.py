"""Times without a date: times of day such as 23:50, and durations such as 36:00:00."""

import re
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.tables.files.grids import Row
from hpcopt.tables.table import Table
from hpcopt.tables.times.column import Cells, TimeColumn, Times, is_plain, moment
from hpcopt.tables.times.date_parts import days_beside, study_days
from hpcopt.tables.times.dates import looks_like_date

_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400}
_DAY = _SECONDS["days"]
_CLOCK = re.compile(
    r"(?P<sign>[-−])?(?:(?P<days>\d{1,5})(?: ?d(?:ays?)?,? \+?|[-.](?=\d\d:\d\d:)))?"
    r"(?P<first>\d{1,6}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+)?"
    r"(?:\s*(?P<half>[ap])\.?\s?m\.?|\s?(?:h|z|uhr))?",
    re.IGNORECASE,
)
_ISO_DURATION = re.compile(r"P(-?\d{1,5})DT(\d\d?)H(\d\d?)M(\d\d?(?:\.\d+)?)S")  # pandas writes a Timedelta like this.
# Excel counts times from 1899-12-31, so those of 24 hours or more may come out as dates in January 1900.
_EXCEL = re.compile(r"(?:1899-12-3[01]|1900-01-([0-3]\d))(?:[T ](\d\d):(\d\d):(\d\d(?:\.\d+)?)Z?)?")
_UNITS = {
    "seconds": r"s|secs?|seconds?",
    "minutes": r"mins?|minutes?",
    "hours": r"h|hrs?|hours?",
    "days": r"d|days",
}
_ELAPSED = r"elapsed|duration|since|after|post|run ?time"


class ClockFormat(NamedTuple):
    """The way in which one column writes its times."""

    unit: str  # This is the unit of the model's time.
    short_are_minutes: bool  # If this is set, 10:30 is minutes and seconds.
    is_in_doubt: bool  # This is set if nothing tells hours and minutes from minutes and seconds.
    are_durations: bool  # This is set if the times surely are no times of day.

    def seconds(self, cell: str) -> float:
        """Return the time in a cell, or NaN if it holds none."""
        if found := _ISO_DURATION.fullmatch(cell) or _EXCEL.fullmatch(cell):
            return sum(float(part or 0) * size for part, size in zip(found.groups(), (_DAY, 3600, 60, 1), strict=True))
        if not (found := _CLOCK.fullmatch(cell)) or (found["half"] and int(found["first"]) > 12):
            return np.nan
        fields = [int(part) for part in found.group("first", "second", "third") if part]
        if found["half"]:
            fields[0] = fields[0] % 12 + 12 * (found["half"].lower() == "p")
        sizes = (60, 1) if len(fields) == 2 and self.short_are_minutes else (3600, 60, 1)
        fraction = float((found["fraction"] or "0").replace(",", "."))
        rest = sum(part * size for part, size in zip(fields, sizes, strict=False)) + fraction
        sign = -1 if found["sign"] else 1
        return float(sign * int(found["days"]) * _DAY + rest if found["days"] else sign * rest)  # -1 day, 23:50:00


def clock_of(label: str, texts: set[str]) -> ClockFormat | None:
    """Return a column's format, if most of its texts are times. `label`, the heading, may give a form or a unit."""
    matches = [found for text in texts if (found := _CLOCK.fullmatch(text))]
    spelt_out, as_dates = (list(filter(pattern.fullmatch, texts)) for pattern in (_ISO_DURATION, _EXCEL))
    has_day_zero = any(text.startswith("1899") for text in as_dates)
    if not (matches or spelt_out or has_day_zero) or 2 * len(matches + spelt_out + as_dates) <= len(texts):
        return None
    label = label.lower()
    form = re.search(r"(?<![a-z])(h\w* ?: ?m|m\w* ?: ?s)[\w:]*", label)
    words = re.findall(r"[a-z]+", label.replace(form[0], "") if form else label)
    stated = next((unit for unit, pattern in _UNITS.items() for word in words if re.fullmatch(pattern, word)), "")
    short = [found for found in matches if not (found["third"] or found["days"] or found["half"])]
    says_minutes = form[0].startswith("m") if form else stated in ("minutes", "seconds")
    # 59:30 followed by 1:00:00 is how a stopwatch shows them.
    is_stopwatch = len(short) < len(matches) and any(24 < int(found["first"]) < 60 for found in short)
    are_minutes = bool(short) and (says_minutes or is_stopwatch or any(found["fraction"] for found in short))
    is_in_doubt = len(short) == len(texts) and not (are_minutes or form or stated)
    unit = stated or ("minutes" if are_minutes or says_minutes else "hours")
    clock = ClockFormat(unit, are_minutes, is_in_doubt, True)
    is_beyond_a_day = any(seconds < 0 or seconds > _DAY for seconds in map(clock.seconds, texts))
    has_days = spelt_out or any(found["days"] for found in matches)
    return clock._replace(are_durations=bool(are_minutes or is_beyond_a_day or has_days or re.search(_ELAPSED, label)))


def are_without_colons(label: str, texts: set[str]) -> bool:
    """Tell whether numbers look like times of day written 0930, by their heading or by their leading zeros."""
    is_padded = all(len(text) == 4 for text in texts) and any(text.startswith("0") for text in texts)
    fit = (re.fullmatch(r"(([01]?\d|2[0-4])?[0-5])?\d", text) for text in texts)
    return (is_padded or "hhmm" in label.lower()) and all(fit)


def clock_column(table: Table, rows: Sequence[Row], taken: Container[int | None]) -> int | None:
    """Return the first column not `taken` that holds several times of day, going by the first rows."""
    for at in (at for at in range(len(table.headings)) if at not in taken):
        texts = {row.cells[at] for row in rows[:200]} - {""}
        if len(texts) > 1 and (clock := clock_of(table.label(at), texts)) and not clock.are_durations:
            return at
    return None


def _begin_at_zero(seconds: np.ndarray) -> bool:
    """Tell whether times look counted from 0:00, since the first is within an hour or within one step of it."""
    first, *others = np.unique(seconds)
    return bool(first < 3600 or (others and first <= others[0] - first))


def clock_times(column: TimeColumn, clock: ClockFormat) -> Times:
    table, size = column.table, _SECONDS[clock.unit]
    seconds = np.array([clock.seconds(text) for _, text in column.cells])
    days = None if clock.are_durations else days_beside(table, column.rows, (column.at, column.at_group))
    has_dates = days is not None
    if days is None and not clock.are_durations and np.nanmax(seconds) < _DAY:  # 24:00 or more includes its day.
        days = study_days(table, column.rows, (column.at, column.at_group))
    if days is not None:
        seconds += _DAY * (days - np.nanmin(days))
    for members in column.members if days is None else ():
        known = members[~np.isnan(seconds[members])]
        seconds[known] = _past_midnight(table, clock, seconds[known], [column.cells[at] for at in known])
    first, last = np.nanmin(seconds), np.nanmax(seconds)

    def read(given: Any, key: str) -> float:
        if is_plain(given):
            return float(given)
        if days is not None and has_dates and looks_like_date(str(given)):
            return round((moment(given, key) - float(np.nanmin(days))) * _DAY, 3) / size
        if np.isnan(time := clock.seconds(str(given))):
            raise InputError(f'{key} = {shorten(given)}: expected a time such as "08:30", or a number of {clock.unit}')
        is_next_day = not clock.are_durations and time < first and (key == "fit.end" or time + _DAY < last)
        return (time + _DAY * is_next_day) / size

    start, end = column.ends(read)
    fault = "is not a time such as 08:30 or 36:00:00" + ", or has no day beside it" * (days is not None)
    is_later = column.refuse_unreadable(seconds / size, end, column.cells, fault)
    from_zero = clock.are_durations or (days is None and _begin_at_zero(seconds[~np.isnan(seconds)]))
    is_in_doubt = clock.is_in_doubt and (clock.are_durations or last <= _DAY)
    unit = "hours, or in minutes if the times are minutes and seconds" if is_in_doubt else clock.unit
    origin = f". It is 0 at {'0:00' if from_zero else 'the first row'}, unless fit.start says otherwise"
    table.note(f"read clock times, so the model's time is in {unit}{origin * (start is None and not column.has_lead)}")
    return Times(seconds / size, is_later, start, end, False, not from_zero, "" if is_in_doubt else clock.unit)


def _past_midnight(table: Table, clock: ClockFormat, seconds: np.ndarray, cells: Cells) -> np.ndarray:
    """Add a day at each midnight that one series passes, in the order of its rows."""
    steps = np.diff(seconds)
    if np.sum((steps > -_DAY / 2) & (steps < 0)) > np.sum((steps > 0) & (steps < _DAY / 2)) and not clock.are_durations:
        return _past_midnight(table, clock, seconds[::-1], cells[::-1])[::-1]  # The latest row comes first.
    if not len(back := np.flatnonzero(steps < 0)):
        return seconds
    (_, before), (row, cell) = cells[back[0] : back[0] + 2]
    problem = f"{shorten(cell)} is earlier than the {shorten(before)} beside it"
    if clock.are_durations:
        hour = 3600 if clock.short_are_minutes else 60 * 3600  # Excel's format mm:ss hides the hours
        is_short = cell.count(":") == 1 and seconds.max() < hour
        if is_short and (steps[back] < -0.75 * hour).all() and seconds[back[0] + 1] != seconds[0]:
            raise table.error(row, f"{problem}. If an hour has passed, write it as in 1:00:10. If not, sort the rows.")
        return seconds
    is_even = len(set(np.round(steps[steps != 0] % _DAY))) == 1
    may_be_repeats = (seconds[back + 1] == seconds[0]).any() and not is_even
    if (steps[back] < -_DAY / 2).all() and steps.max() < _DAY / 2 and not may_be_repeats:
        table.note(f"took the times to pass midnight, first at row {row}")
        return seconds + _DAY * np.append(0, np.cumsum(steps < 0))
    # A clock of 12 hours goes from 11:00 to 1:00, and does not come back to the times of the morning.
    is_afternoon = len(back) == 1 and seconds[back[0] + 1] >= 3600 and seconds[-1] < seconds[0] < 13 * 3600
    if is_afternoon and steps[back[0]] <= -_DAY / 4:
        raise table.error(row, f"{problem}. If it is in the afternoon, write it as in 13:30. If not, sort the rows.")
    if np.ptp(seconds) < _DAY / 2 and _begin_at_zero(seconds):
        table.note(f"took all times to be of one day, though they go back at row {row}")
        return seconds
    raise table.error(
        row,
        f"{problem}, and may be of another day. If so, write the date with each time, or count the hours on, as in "
        "25:30. If all are of one day, sort the rows by time.",
    )

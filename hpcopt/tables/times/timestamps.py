"""Dates with a time of day, put on one clock, so that their differences are the time that has passed."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

_SAME = 0.5e-3 / 86_400  # Times closer than half a millisecond, in days, differ only by rounding.


class Timestamp(NamedTuple):
    """The fields are numbers for a job's start or end, and arrays with an entry for each row for a table."""

    day: Any  # as by `date.toordinal`, or NaN
    hours: Any  # since midnight, as written
    offset: Any  # in hours ahead of UTC, or NaN if none is written


def on_one_clock(
    rows: Timestamp, series: Sequence[Hashable], is_fitted: np.ndarray, start: Timestamp | None, end: Timestamp | None
) -> tuple[np.ndarray, float | None, float | None]:
    """The times of the rows, the start and the end, in days.

    Each series keeps the clock of its first row, or takes that of `start` if this has an offset. Rows that all have
    one time of day are daily: they stay whole days apart when the clocks change.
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
        """The job's times are read by the clock of the nearest row, unless they have an offset of their own."""
        if given is None:
            return None
        if is_daily and not given.hours:  # A plain date stands for that day's row.
            return float(given.day + (rows.hours[is_fitted][0] - shift[0]) / 24)
        ahead = np.nan_to_num(given.offset - rows.offset)
        nearest = np.nanargmin(np.abs(24 * (given.day - rows.day) + given.hours - ahead - rows.hours))
        time = given.day + (given.hours - ahead[nearest] - shift[nearest]) / 24
        return float(times[nearest] if abs(time - times[nearest]) < _SAME else time)

    return times, placed(start), placed(end)

"""The period that each value in a column of changes covers."""

import math
from typing import NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.problems.fit.measures import PREVIOUS_ROW, PREVIOUS_VALUE

_ALIKE = 0.12  # Gaps that differ by less than this share are the same period, as months are.
# A column has turned sparse where so many values in a row each follow at least so many blanks.
_SPARSE_RUNS = ((3, 4), (4, 2), (7, 1))
_RECENT, _MOST_AHEAD = 12, 10_000  # So many last rows give a forecast its spacing, and it has at most so many.
_MONTHS_DIFFER = 3  # A forecast of 90 days means three months, even if those have 89.


def rows_before(times: np.ndarray) -> np.ndarray:
    """Return the time before each of these. The first is taken to follow as long a gap as the second does."""
    return np.append(2 * times[0] - times[1] if len(times) > 1 else -np.inf, times[:-1])


def _are_unequal(gaps: np.ndarray) -> bool:
    return bool(len(gaps) and np.ptp(gaps) > 1e-6 * gaps.max())


def beginnings(times: np.ndarray, reported: np.ndarray, span: float | str) -> np.ndarray:
    """Return where the change that ends at each row's time begins. The column has values at the places `reported`."""
    if isinstance(span, float):
        return times - span
    if not len(reported):
        return rows_before(times)
    ends, before, first = times[reported], rows_before(times[reported]), rows_before(times)[0]
    # Unequal periods, such as months, give no length for the first. It may well begin with the table.
    if _are_unequal(gaps := np.diff(ends)) and (1 - _ALIKE) * gaps.min() < ends[0] - first < (1 + _ALIKE) * gaps.max():
        before[0] = first
    # A row without a value takes the period of the next value, so that the fitted curve goes through it.
    following = np.searchsorted(ends, times).clip(max=len(ends) - 1)
    return np.asarray(before[following] + (times - ends[following]))


def times_ahead(times: np.ndarray, horizon: float, first_day: float | None) -> np.ndarray:
    """Return times that go on from the last of these at their spacing, until they are `horizon` past it.

    If the times are dates, `first_day` is the ordinal of time 0. Monthly rows then go on by the calendar.
    """
    recent = times[-_RECENT:]
    spacing = float(np.quantile(np.diff(recent), 0.5, method="lower")) if len(recent) > 1 else horizon
    if (count := math.ceil(horizon / spacing - 1e-9)) > _MOST_AHEAD:
        raise InputError(
            f"fit.forecast = {horizon:g} would add {count:,} rows, {spacing:g} apart; the limit is {_MOST_AHEAD:,}"
        )
    if first_day is not None and spacing >= 28 and len(recent) > 1 and not ((recent + first_day) % 1).any():
        for shift in (0, 1):  # The last days of months are each a day before the first of the next.
            days = np.datetime64("0001-01-01") + (recent + first_day - 1 + shift).astype("timedelta64[D]")
            months = days.astype("datetime64[M]")
            if len(set((days - months).tolist())) == 1:
                later = months[-1] + np.diff(months).min() * np.arange(1, count + 2 + count // 8)
                gaps = (later + (days - months)[-1] - days[-1]).astype(float)
                return np.asarray(times[-1] + gaps[: np.searchsorted(gaps, horizon - _MONTHS_DIFFER) + 1])
    return times[-1] + spacing * np.arange(1, count + 1)


class Changes(NamedTuple):
    """A column of changes. `times` and `beginnings` cover all rows, and the other arrays only those with a value."""

    heading: str
    times: np.ndarray
    beginnings: np.ndarray
    row: np.ndarray
    place: np.ndarray
    is_held_out: np.ndarray

    def unclear(self) -> tuple[int, str] | None:
        """Return a row and a request for the span, if the blanks look like longer periods, not missing reports."""
        places, first = np.unique(self.place[~self.is_held_out], return_index=True)
        blanks, gaps = self._blanks_before(places), np.diff(self.times[places])
        is_suspect = (blanks > 0) & (2 * np.count_nonzero(blanks) > len(blanks))
        for count, least in _SPARSE_RUNS:
            if len(blanks) >= count:
                is_suspect[: 1 - count] |= np.lib.stride_tricks.sliding_window_view(blanks, count).min(axis=1) >= least
        # Rows of another column may cut into the regular periods of this one.
        is_usual = np.abs(gaps / np.median(gaps) - 1) < _ALIKE if len(gaps) > 2 else np.zeros(len(gaps), bool)
        is_suspect[1:] |= is_usual & (blanks[1:] > 0) & (np.count_nonzero(is_usual) >= 0.8 * len(gaps))
        if not is_suspect.any():
            return None
        at = int(is_suspect.argmax())
        period = np.median(gaps[is_suspect[1:]]) if is_suspect[1:].any() else self.times[places[at]]
        return int(self.row[~self.is_held_out][first[at]]), (
            f"{self.heading!r} is reported less often than the rows, so the time that each change covers is not clear. "
            f'Give fit.observe.{self.heading}.span: that time, such as span = {period:g}; or "{PREVIOUS_VALUE}" if '
            f'each value covers all since the one before; or "{PREVIOUS_ROW}" if the blanks are missing reports'
        )

    def notes(self, span: float | str | None, is_cut_at_0: bool) -> list[str]:
        """Say what has been assumed about the periods, where it could be otherwise."""
        places, first = np.unique(self.place, return_index=True)
        rows, begins, notes = self.row[first], self.beginnings[places], []
        lengths = self.times[places] - begins
        if isinstance(span, float):
            if (np.diff(self.times[places]) < (1 - _ALIKE) * span).any():
                notes.append(
                    f"the periods of {self.heading!r} overlap, since its span is {span:g}. The fit takes their errors "
                    "as independent, so its intervals may be too narrow"
                )
        elif len(self.times) > 2 and (is_long := lengths > 1.5 * np.median(lengths)).any():
            advice = "give span as a number" if span == PREVIOUS_VALUE else "add a blank row"
            notes.append(
                f"row {rows[is_long.argmax()]} comes {lengths[is_long.argmax()]:g} after the one before, where "
                f"{np.median(lengths):g} is usual, so its change is taken to cover all that time. For a missing "
                f"period, {advice}"
            )
        if span == PREVIOUS_VALUE and _are_unequal(lengths[1:]):
            notes.append(
                f"the first value of {self.heading!r}, in row {rows[0]}, has none before it, and is taken to cover a "
                f"time of {lengths[0]:g}"
            )
        if span not in (None, PREVIOUS_ROW) and is_cut_at_0 and -np.inf < begins[0] < -1e-9 * lengths[0]:
            notes.append(
                f"the period of {self.heading!r} in row {rows[0]} begins {-begins[0]:g} before t = 0, and the model "
                "has no change there. To cover it, set an earlier fit.start"
            )
        if span is None and (follows := self._blanks_before(places)[1:] > 0).any():
            notes.append(
                f"{self.heading!r} is blank before row {rows[1:][follows][0]}, whose change is taken to cover only the "
                f'time since the row before. If values make up for blanks, give span = "{PREVIOUS_VALUE}"; if not, '
                f'"{PREVIOUS_ROW}"'
            )
        return notes

    def _blanks_before(self, places: np.ndarray) -> np.ndarray:
        """Count the rows between each of these and the one before. A row at t = 0 covers no time, and is no blank."""
        return np.asarray(np.diff(places, prepend=-1 + (self.times[0] == 0)).clip(min=1) - 1)

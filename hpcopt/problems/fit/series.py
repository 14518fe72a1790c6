"""The data that one fit compares with its model: the model's times, and an entry for each observation."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import shorten
from hpcopt.models.base import MOST_STEPS
from hpcopt.problems.fit import periods
from hpcopt.problems.fit.cells import given_values, observed_cells, read_table_of, scatters_of
from hpcopt.problems.fit.measures import PREVIOUS_ROW
from hpcopt.problems.fit.request import FitRequest
from hpcopt.tables.table import positions_of

MOST_OBSERVATIONS = 100_000  # This limit applies to each fit.
_MOST_NOTES = 5  # Each of a thousand groups may have notes of its own.
_MILLISECONDS_A_DAY = 86_400_000
_ROUNDING = 2 * np.finfo(float).eps
_SUMMED = 5e-13  # Times that were made by adding up steps may be off by this share.


class FitSeries(NamedTuple):
    """One group's observations, in order of column, then time, then value. Times are the model's, less the lead."""

    origin: float  # The `times` are 0 at this time of the table.
    times: np.ndarray  # These are the distinct times of all rows, including blank ones, and of the forecast.
    earlier: np.ndarray  # This gives the time of the row before each of `times`.
    spanned: dict[int, np.ndarray]  # A column with a span has the beginnings of its own periods here.
    column: np.ndarray
    row: np.ndarray  # This is the number of each observation's row in the file.
    time: np.ndarray  # This is each observation's place in `times`.
    value: np.ndarray
    dispersion: np.ndarray  # This is the sd, size or trials that a column of the table gives, or NaN.
    is_held_out: np.ndarray
    side: np.ndarray  # A censored observation is below its value if this is -1, and above it if this is 1.

    def fitted(self) -> "FitSeries":
        return FitSeries(*self[:4], *(array[~self.is_held_out] for array in self[4:]))

    def beginnings(self, column: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return when the periods begin of the changes in these columns that end at these places among the `times`."""
        found = self.earlier[time]
        for number, own in self.spanned.items():
            found = np.where(column == number, own[time], found)
        return np.asarray(found)


class FitData:
    """The series of each group. Without `fit.by` there is one, under the key None."""

    def __init__(self, request: FitRequest, folder: Path, is_continuous: bool) -> None:
        self._request, self._is_continuous = request, is_continuous
        self._read = read = read_table_of(request, folder)
        self.table, self.has_dates, self.time_label = read.table, read.has_dates, read.time_label
        self._values, self._dispersions, self._sides = cells = observed_cells(request, read)
        members = positions_of(read.groups or [None] * len(read.rows))
        fitted = [rows[~read.is_outside[rows]] for rows in members.values()]
        censored = [one.heading for one, sides in zip(request.measures, cells.sides.T, strict=True) if sides.any()]
        request.settle(read.columns, censored, scatters_of(request, cells, fitted))
        self.given: dict[Any, dict[str, Any]] = {}  # Each group has these values of parameters.
        self._digest, self.were_times_misread = hashlib.sha256(), False
        # Reports give the new counts since the row before.
        are_reports = isinstance(request.keys["data"], Mapping) and "reports" in request.keys["data"]
        self._spans = dict.fromkeys(read.columns if are_reports else (), PREVIOUS_ROW) | request.spans
        self._left_out: dict[str, list[int]] = defaultdict(list)
        self._notes: list[str] = []
        self.series = {group: self._series(group, self._reachable(members[group])) for group in sorted(members)}
        for note in list(dict.fromkeys(self._notes))[:_MOST_NOTES]:
            self.table.note(note)
        for what, rows in self._left_out.items():
            self.table.note_left_out(rows, what)

    def digest(self) -> str:
        """Return a hash of the data as understood, which does not depend on how the file is saved or sorted."""
        return self._digest.hexdigest()[:16]

    def _reachable(self, members: np.ndarray) -> np.ndarray:
        """Leave out the rows after the end that are past a limit or between two steps, so that they cause no error."""
        read, times = self._read, self._read.times[members]
        if read.end is None or not (is_later := times > read.end).any() or is_later.all():
            return members
        order, is_lost = np.argsort(times, kind="stable"), np.zeros(len(times), bool)
        is_lost[order] = np.cumsum(np.sum(~np.isnan(self._values[members[order]]), axis=1)) > MOST_OBSERVATIONS
        if not self._is_continuous:
            is_relative = read.count_from_first or self._request.lead is not None
            origin = read.start if read.start is not None else times.min() if is_relative else 0
            is_lost |= (np.round(times - times[~is_later].max(), 7) % 1 != 0) | (times - origin > MOST_STEPS)
        what = "rows after fit.end that the model cannot reach"
        self._left_out[what] += read.rows[members[is_later & is_lost]].tolist()
        return members[~(is_later & is_lost)]

    def _series(self, group: Any, members: np.ndarray) -> FitSeries:
        request, read, whose = self._request, self._read, "" if group is None else f" for {shorten(group)}"
        times, is_observed = read.times[members], ~np.isnan(self._values[members])
        has_lead = request.lead is not None
        if not is_observed.any():
            raise self.table.error(None, f"no rows are left{whose}: the observed columns are blank")
        origin = times[is_observed.any(axis=1)].min() if has_lead else times.min() if read.count_from_first else 0.0
        origin = origin if read.start is None else read.start
        self.given[group] = dict(given_values(request, read, members, whose))
        if request.model.origin:
            is_plain_x = not (has_lead or read.count_from_first or read.start is not None)
            origin = times.min() if is_plain_x else origin
            self.given[group][request.model.origin] = float(origin) * is_plain_x
        distinct, place = np.unique(_model_times(times, origin, read.has_dates), return_inverse=True)
        changes = np.array([one.change for one in request.measures])
        self._drop(members, is_observed, distinct[place, None] < 0, "rows before t = 0, which fit.start sets")
        if not has_lead or request.lead == 0:
            reason = "a change at t = 0, which covers no time. To use it, set an earlier fit.start, or fit.lead"
            self._drop(members, is_observed, (distinct[place, None] == 0) & changes, reason)
        rows, column = np.nonzero(is_observed)
        value, dispersion, side = (one[members[rows], column] for one in (self._values, self._dispersions, self._sides))
        order, first = np.lexsort((side, dispersion, value, place[rows], column)), int(np.searchsorted(distinct, 0))
        is_held_out = times[rows] > (np.inf if read.end is None else read.end)
        arrays = column, read.rows[members[rows]], place[rows] - first, value, dispersion, is_held_out, side
        has_value = ~np.isnan(self._values[members])  # A row before t = 0 still ends a period.
        spanned = {
            number: periods.beginnings(distinct, np.unique(place[has_value[:, number]]), span)[first:]
            for number, one in enumerate(request.measures)
            if (span := self._spans.get(one.heading, PREVIOUS_ROW)) != PREVIOUS_ROW
        }
        earlier = periods.rows_before(distinct)[first:]
        series = FitSeries(float(origin), distinct[first:], earlier, spanned, *(array[order] for array in arrays))
        self._check_series(series, whose)
        self._add_to_digest(group, series, times - origin, distinct)
        return self._with_forecast(series) if request.keys["forecast"] else series

    def _with_forecast(self, series: FitSeries) -> FitSeries:
        times, horizon = series.times, self._request.keys["forecast"]
        known = times if self._is_continuous else np.unique(np.floor(times))
        ahead = periods.times_ahead(known, horizon, series.origin if self.has_dates else None)
        ahead = ahead if self._is_continuous else np.unique(np.ceil(ahead))
        return series._replace(
            times=np.append(times, ahead),
            earlier=np.append(series.earlier, [times[-1], *ahead[:-1]]),
            spanned={column: np.append(own, ahead - (times[-1] - own[-1])) for column, own in series.spanned.items()},
        )

    def _add_to_digest(self, group: Any, series: FitSeries, exact: np.ndarray, distinct: np.ndarray) -> None:
        """Hash a series, with its times rounded where that is harmless, so that stores of earlier releases resume."""
        if (rounded := _rounded_as_before(exact, distinct, self.has_dates)) is None:
            rounded, self.were_times_misread = distinct, True
        kept = slice(len(rounded) - len(series.times), None)
        self._digest.update(repr((group, series.origin)).encode())
        for array in (rounded[kept], periods.rows_before(rounded)[kept], series.column, *series[6:-1]):
            self._digest.update(np.nan_to_num(array.astype(float), nan=-1).tobytes())
        if series.side.any() or self.given[group]:
            self._digest.update(repr((series.side.astype(int).tolist(), sorted(self.given[group].items()))).encode())

    def _drop(self, members: np.ndarray, is_observed: np.ndarray, unwanted: np.ndarray, what: str) -> None:
        self._left_out[what] += self._read.rows[members[(is_observed & unwanted).any(axis=1)]].tolist()
        is_observed &= ~unwanted

    def _check_series(self, series: FitSeries, whose: str) -> None:
        request, table, fitted = self._request, self.table, series.fitted()
        count = len(fitted.value)
        unknowns = [name for name in request.unknowns if name not in request.shared and name not in request.priors]
        if not count:
            raise table.error(None, f"no rows are left{whose} between t = 0 and fit.end")
        for number, one in enumerate(request.measures):
            has_own_noise = one.dispersion in request.unknowns and one.dispersion not in request.shared
            is_needed = (
                not request.shared or has_own_noise or np.isnan(self._values[~self._read.is_outside, number]).all()
            )
            if number not in fitted.column and is_needed:
                advice = f". To fit the group without it, put {one.dispersion} in fit.shared" * bool(
                    request.shared and has_own_noise
                )
                raise table.error(None, f"no rows are left{whose} with a value under {one.heading!r}{advice}")
        if len(unknowns) > count and request.is_searched and not request.may_lack_data:
            names = f"{len(unknowns)} parameters to estimate ({', '.join(unknowns)})"
            message = f"there are {names}, but only {count} observations{whose}"
            raise table.error(None, message)
        if (total := len(series.value)) > MOST_OBSERVATIONS:
            raise table.error(None, f"there are {total:,} observations{whose}; the limit is {MOST_OBSERVATIONS:,}")
        if not self._is_continuous and (is_odd := series.times[series.time] % 1 != 0).any():
            time = series.times[series.time[is_odd.argmax()]]
            raise table.error(series.row[is_odd.argmax()], f"t = {time:g} is not whole, and the model moves in steps")
        for number, one in enumerate(request.measures):
            if one.change and number in series.column:
                own = series.column == number
                by_value = series.row[own], series.time[own], series.is_held_out[own]
                column = periods.Changes(
                    one.heading, series.times, series.spanned.get(number, series.earlier), *by_value
                )
                span = self._spans.get(one.heading)
                if span is None and (unclear := column.unclear()):
                    raise table.error(*unclear)
                self._notes += column.notes(span, is_cut_at_0=request.lead is None)
        if self._read.start is None and request.lead is None and series.times[0] > 10 * np.ptp(series.times) > 0:
            first = series.times[0]
            self._notes.append(f"the model starts at time 0, long before the first row at {first:g}. See fit.start")


def _model_times(times: np.ndarray, origin: float, are_dates: bool) -> np.ndarray:
    """Return the times since the origin, merging those that differ only in their last bits, as 0.3 and 0.1 + 0.2 do."""
    if are_dates:
        return np.asarray(np.rint((times - origin) * _MILLISECONDS_A_DAY) / _MILLISECONDS_A_DAY)
    distinct, place = np.unique(times, return_inverse=True)
    since, sizes = distinct - origin, np.abs(distinct - origin)
    errors = np.maximum(_ROUNDING * np.maximum(np.abs(distinct), abs(origin)), _SUMMED * np.minimum(sizes, 1))
    if len(sizes) > 1:  # A sum that should come to 0 has the error of its terms.
        errors[sizes.argmin()] = max(errors[sizes.argmin()], _SUMMED * min(np.partition(sizes, 1)[1], 1))
    # A whole number of steps must stay whole when the origin is a fraction.
    since = np.where(np.abs(since - np.rint(since)) <= errors, np.rint(since), since) + 0.0
    is_new = np.diff(since, prepend=-np.inf) > errors
    return np.asarray(since[is_new][np.cumsum(is_new) - 1][place])


def _rounded_as_before(since: np.ndarray, distinct: np.ndarray, are_dates: bool) -> np.ndarray | None:
    """Round the distinct times as earlier releases did. Return None if that moves one by a noticeable part of a gap."""
    rounded = np.unique(np.round(since, 7 if are_dates else 12))
    if len(rounded) != len(distinct):
        return None
    gaps = np.diff(np.union1d(distinct, 0.0))
    return rounded if np.abs(rounded - distinct).max() <= 1e-4 * gaps.min(initial=np.inf) else None

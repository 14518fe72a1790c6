"""Turning cumulative reports, whose errors add up, into the new counts of periods, whose errors do not."""

from typing import NamedTuple

import numpy as np

from hpcopt.becodis.data import Outbreak
from hpcopt.tables.table import listed

_WEEK, _FEWEST_PERIODS = 7, 20


class Periods(NamedTuple):
    days: np.ndarray  # These are the day on which the first period begins, and then the day on which each ends.
    counts: np.ndarray  # Each of those days has each measure's rise since the one before, or NaN.
    notes: list[str]


def periods(outbreak: Outbreak) -> Periods:
    """Divide the reports into periods. Those after the last fitted day have no part in choosing the earlier ones."""
    reported, last, notes = outbreak.reported[0, : len(outbreak.measures)].T, outbreak.last_fitted_day, []
    if (reported % 1 > 0).any():
        notes.append("Counts that are not whole are rounded.")
    totals = _comparable(np.round(reported))
    totals[: last + 1] = _comparable(np.round(reported[: last + 1]))
    days = np.flatnonzero(~np.isnan(totals).any(axis=1))
    if len(lone := np.setdiff1d(np.flatnonzero(~np.isnan(reported).all(axis=1)), days)):
        notes.append(f"Passing over the reports that give only cases or only deaths: {listed(outbreak.dates(lone))}.")

    fitted, later = _never_falling(totals, days[days <= last]), days[days > last]
    reached = np.nan_to_num(totals[fitted[-1:]], posinf=-np.inf, neginf=-np.inf).max(axis=0, initial=-np.inf)
    later = _never_falling(totals, later[(totals[later] >= reached).all(axis=1)])
    if len(revised := np.setdiff1d(days, [*fitted, *later])):
        notes.append(
            f"A count is revised downwards, and new counts cannot be negative. Passing over the fewest reports that "
            f"remove every fall, so that the periods around them are joined: {listed(outbreak.dates(revised))}."
        )

    shortest = int(np.clip(np.ptp(fitted) // _FEWEST_PERIODS, 1, _WEEK)) if len(fitted) else 1
    ends = np.union1d(_spaced(fitted, shortest), _spaced(np.append(fitted[-1:], later), shortest))
    if len(ends) < len(fitted) + len(later):
        notes.append(f"Reports are joined into periods of at least {shortest} days.")
    return Periods(ends, np.diff(np.round(reported[ends]), axis=0, prepend=np.nan), notes)


def _comparable(totals: np.ndarray) -> np.ndarray:
    """Set deaths to -inf before their first report and to inf after their last, so that cases alone decide there."""
    for deaths in totals.T[1:]:
        known = np.flatnonzero(~np.isnan(deaths))
        deaths[: known[0]], deaths[known[-1] + 1 :] = -np.inf, np.inf
    return totals


def _never_falling(totals: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Keep as many days as possible without a count that falls. Of two that disagree, the later is the correction."""
    rows, lengths, before = totals[days], np.zeros(len(days) + 1, int), np.zeros(len(days) + 1, int)
    rows = np.vstack([rows, np.full(totals.shape[1], np.inf)])  # This last row can follow any other.
    for row in range(len(rows)):
        # Entry 0 stands for having no row before.
        lengths_before = np.append(0, np.where((rows[:row] <= rows[row]).all(axis=1), lengths[:row], -1))
        best = row - int(lengths_before[::-1].argmax())
        lengths[row], before[row] = lengths_before[best] + 1, best - 1
    kept = [before[-1]]
    while kept[-1] >= 0:
        kept.append(before[kept[-1]])
    return days[kept[-2::-1]]


def _spaced(days: np.ndarray, shortest: int) -> np.ndarray:
    """Keep the first day, the last, and those between them that leave no gap below `shortest`."""
    kept = days[:1].tolist()
    for day in days[1:].tolist():
        if day == days[-1] or min(day - kept[-1], days[-1] - day) >= shortest:
            kept.append(day)
    return np.array(kept, int)

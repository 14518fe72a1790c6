"""Series of cumulative counts, and the rules by which they are added and joined."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

_FEWEST_OF_AN_OUTBREAK = 10  # fewer may well be halved by a revision


@dataclass(frozen=True)
class Series:
    """Cumulative counts on the days that have a report: dates (datetime64[D]) strictly rising, values float64."""

    dates: np.ndarray
    values: np.ndarray


def until(series: Series, end: date | None) -> Series:
    count = len(series.dates) if end is None else np.searchsorted(series.dates, np.datetime64(end), side="right")
    return Series(series.dates[:count], series.values[:count])


def after(series: Series, end: date | None) -> Series:
    count = len(until(series, end).dates)
    return Series(series.dates[count:], series.values[count:])


def chained(first: Series, second: Series) -> Series:
    return Series(np.append(first.dates, second.dates), np.append(first.values, second.values))


def add(parts: Sequence[Series]) -> Series:
    """The sum on every date of any part. A part counts with its latest report, and not before its first."""
    dates = np.unique(np.concatenate([part.dates for part in parts]))
    latest = [np.append(0.0, part.values)[np.searchsorted(part.dates, dates, side="right")] for part in parts]
    return Series(dates, np.sort(latest, axis=0).sum(axis=0))  # sorted, so that the order of rows cannot show


def join(parts: Sequence[Series]) -> Series:
    """Each part's reports outside the first-to-last span of every part before it."""
    dates, values = [], []
    for index, part in enumerate(parts):
        outside = np.ones(len(part.dates), bool)
        for earlier in (earlier for earlier in parts[:index] if len(earlier.dates)):
            outside &= (part.dates < earlier.dates[0]) | (part.dates > earlier.dates[-1])
        dates.append(part.dates[outside])
        values.append(part.values[outside])
    order = np.argsort(np.concatenate(dates))
    return Series(np.concatenate(dates)[order], np.concatenate(values)[order])


def falls(series: Series) -> np.ndarray:
    """The positions of the reports that are below the one before."""
    return np.flatnonzero(np.diff(series.values) < 0) + 1


def restart(series: Series, end: date) -> int | None:
    """The position of the first report after `end` that falls to under half, if the next one is as low."""
    first = max(len(until(series, end).dates) - 1, 0)
    reached = np.maximum.accumulate(values := series.values[first:])
    is_low = (values < reached / 2) & (reached >= _FEWEST_OF_AN_OUTBREAK)
    found = np.flatnonzero(is_low & np.append(is_low[1:], True))
    return first + int(found[0]) if len(found) else None


def looks_daily(series: Series) -> bool:
    """Revisions are rare or small; daily counts fall often, and give back much of their peak."""
    return _falling(series)[1] >= 0.9 or falls_often(series)


def falls_often(series: Series) -> bool:
    often, lost, count = _falling(series)
    return (often >= 0.2 and lost >= 0.25) or (often >= 0.3 and count >= 5 and lost >= 0.05)


def _falling(series: Series) -> tuple[float, float, int]:
    """The share of steps that fall, the share of the peak that they lose, and their number, if it is two or more."""
    steps = np.diff(series.values)
    drops = -steps[steps < 0]
    if len(drops) < 2:
        return 0.0, 0.0, 0
    return len(drops) / len(steps), float(drops.sum() / series.values.max()), len(drops)

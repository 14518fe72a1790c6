"""Series of cumulative counts, and the rules by which they are added and joined."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

_FEWEST_OF_AN_OUTBREAK = 10  # Fewer cases may well be halved by a revision.


@dataclass(frozen=True)
class Series:
    """Cumulative counts on the days that have a report: dates (datetime64[D]) strictly rising, values float64."""

    dates: np.ndarray
    values: np.ndarray

    def at(self, index: np.ndarray | slice) -> "Series":
        return Series(self.dates[index], self.values[index])


def until(series: Series, end: date | None) -> Series:
    return series if end is None else series.at(series.dates <= np.datetime64(end))


def after(series: Series, end: date | None) -> Series:
    return series.at(slice(len(until(series, end).dates), None))


def chained(*parts: Series) -> Series:
    return Series(np.concatenate([part.dates for part in parts]), np.concatenate([part.values for part in parts]))


def add(parts: Sequence[Series]) -> Series:
    """Sum the parts on every date of any part. A part counts with its latest report, and not before its first."""
    dates = np.unique(np.concatenate([part.dates for part in parts]))
    latest = [np.append(0.0, part.values)[np.searchsorted(part.dates, dates, side="right")] for part in parts]
    return Series(dates, np.sort(latest, axis=0).sum(axis=0))  # Sorting makes the sum independent of the rows' order.


def join(parts: Sequence[Series]) -> Series:
    """Join each part's reports outside the first-to-last span of every part before it."""
    kept = []
    for index, part in enumerate(parts):
        for earlier in (earlier for earlier in parts[:index] if len(earlier.dates)):
            part = part.at((part.dates < earlier.dates[0]) | (part.dates > earlier.dates[-1]))
        kept.append(part)
    whole = chained(*kept)
    return whole.at(np.argsort(whole.dates))


def restart(series: Series, end: date) -> int | None:
    """Return the position of the first report after `end` that falls to under half, if the next one is as low."""
    first = max(len(until(series, end).dates) - 1, 0)
    reached = np.maximum.accumulate(values := series.values[first:])
    is_low = (values < reached / 2) & (reached >= _FEWEST_OF_AN_OUTBREAK)
    found = np.flatnonzero(is_low & np.append(is_low[1:], True))
    return first + int(found[0]) if len(found) else None


def looks_daily(series: Series) -> bool:
    """Tell daily counts, which fall often and give back much of their peak, from revisions, which are rare or small."""
    return _falling(series)[1] >= 0.9 or falls_often(series)


def falls_often(series: Series) -> bool:
    often, lost, count = _falling(series)
    return (often >= 0.2 and lost >= 0.25) or (often >= 0.3 and count >= 5 and lost >= 0.05)


def _falling(series: Series) -> tuple[float, float, int]:
    """Return the share of steps that fall, the share of the peak that they lose, and their number if it is over 1."""
    steps = np.diff(series.values)
    drops = -steps[steps < 0]
    if len(drops) < 2:
        return 0.0, 0.0, 0
    return len(drops) / len(steps), float(drops.sum() / series.values.max()), len(drops)

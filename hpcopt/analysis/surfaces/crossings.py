"""Where a line of estimates meets a level, and how far to either side that may truly be."""

import numpy as np

_STEEP = 1.5  # A step that changes so many times as much as its neighbours may hold a cliff anywhere within it.


def crossings(places: np.ndarray, line: np.ndarray, level: float) -> tuple[float, float, float, int]:
    """The first crossing along the sorted `places`, its two bounds, and how many crossings there are.

    `line` has three rows: the estimates, and their lower and upper bounds.
    """
    is_known = ~np.isnan(line[0])
    places, (estimate, lower, upper) = places[is_known], line[:, is_known]
    sides = (lower > level).astype(int) - (upper < level)
    if not len(sure := np.flatnonzero(sides)):
        return np.nan, np.nan, np.nan, 0
    # Wiggles within the band of doubt are one crossing. An end that is in doubt counts for the side it seems to be on.
    for end in (0, -1):
        sides[end] = sides[end] or np.sign(estimate[end] - level)
    marked = np.flatnonzero(sides)
    if not len(changes := np.flatnonzero(np.diff(sides[marked]))):
        return np.nan, np.nan, np.nan, 0
    certain = changes[np.isin(marked[changes], sure) & np.isin(marked[changes + 1], sure)]
    first, last = marked[(certain if len(certain) else changes)[0] + np.array([0, 1])]
    rises, steps = sides[last] > 0, np.abs(np.diff(estimate))

    def within(values: np.ndarray, step: int) -> float:
        share = (level - values[step]) / (values[step + 1] - values[step])
        return float(places[step] + share * (places[step + 1] - places[step]))

    def bound(values: np.ndarray, step: int, outer: int) -> float:
        beside = np.r_[steps[:step][-1:], steps[step + 1 : step + 2]]
        may_be_cliff = last == first + 1 or steps[step] > _STEEP * beside.mean()
        return float(places[outer]) if may_be_cliff else within(values, step)

    between = estimate[first : last + 1]
    met = first + np.flatnonzero(np.diff(between > level if rises else between < level))
    low = bound(upper if rises else lower, first, first) if first in sure else -np.inf
    high = bound(lower if rises else upper, last - 1, last) if last in sure else np.inf
    return within(estimate, met[len(met) // 2]), low, high, max(len(certain), 1)

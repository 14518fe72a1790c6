"""Scales that show how most values differ, even where a few lie far from the rest."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib import ticker

MOST_LEVELS = 15
_FEWEST_VALUES = 8


class Stretch(NamedTuple):
    """A scale that is linear within `spread` of `centre`, and logarithmic beyond."""

    centre: float
    spread: float

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.arcsinh((values - self.centre) / self.spread))

    def inverse(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(self.centre + self.spread * np.sinh(np.clip(places, -700, 700)))


def is_wide(values: np.ndarray) -> bool:
    """Whether the values call for a log scale."""
    return len(values) > 0 and bool(0 < 50 * values.min() < values.max() > 5 * np.median(values))


def stretch_of(values: np.ndarray) -> Stretch | None:
    """Return a stretch if most distinct values would crowd into a small part of a linear or a log scale."""
    # Values that differ by rounding alone have no structure to show.
    values = values[np.unique(np.round(values / np.abs(values).max(initial=1e-300), 10), return_index=True)[1]]
    if len(values) < _FEWEST_VALUES:
        return None
    places, most = np.log(values) if is_wide(values) else values, math.ceil(0.6 * len(values))
    if (places[most - 1 :] - places[: 1 - most]).min() > 0.08 * np.ptp(places):
        return None
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    return Stretch(float(middle), float(min(middle - low, high - middle)))


def round_ticks(values: np.ndarray, stretch: Stretch) -> np.ndarray:
    """Return round numbers that are about evenly spread on the stretched scale."""
    places = np.linspace(stretch.forward(values).min(), stretch.forward(values).max(), 7)
    room = (places[1] - places[0]) / 4
    return np.unique([_roundest(*stretch.inverse(np.array([place - room, place + room]))) for place in places])


def _round_levels(values: np.ndarray, stretch: Stretch) -> np.ndarray:
    """Return round levels that cover the values. Half the scale is shared out by rank, and half by the stretch."""
    values = np.unique(values)
    ends = stretch.forward(values[[0, -1]])
    places = (stretch.forward(values) - ends[0]) / np.ptp(ends) + np.linspace(0, 1, len(values))
    exact = stretch.inverse(np.interp(np.linspace(0, 2, MOST_LEVELS), places, stretch.forward(values)))
    exact[[0, -1]] = values[[0, -1]]
    room = np.diff(exact) / 3
    lows = exact - np.r_[room[0], room[:-1], 0]
    highs = exact + np.r_[0, room[1:], room[-1]]
    return np.unique([_roundest(*pair) for pair in zip(lows, highs, strict=True)])


def colour_levels(values: np.ndarray) -> np.ndarray:
    """The edges of the colour bands for these finite values."""
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    if stretch := stretch_of(values):
        return _round_levels(values, stretch)
    if is_wide(values):
        decades = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        steps = [1] if len(decades) > 6 else [1, 2, 5] if high > 300 * low else [1, 1.5, 2, 3, 5, 7]
        levels = np.outer(10**decades, steps).ravel()
        levels = levels[max(np.searchsorted(levels, low, "right") - 1, 0) : np.searchsorted(levels, high) + 1]
        return np.asarray(levels[np.unique(np.linspace(0, len(levels) - 1, MOST_LEVELS + 1).round().astype(int))])
    spread = 0 if high - low > 1e-12 * abs(high) else abs(high) / 100 or 1
    locator = ticker.MaxNLocator(MOST_LEVELS - 1, steps=[1, 2, 2.5, 5, 10])
    return np.asarray(locator.tick_values(low - spread, high + spread))


def _roundest(low: float, high: float) -> float:
    """The number between them with the fewest digits."""
    top = math.ceil(math.log10(max(abs(low), abs(high), 1e-300)))
    for digits in range(-top, 17 - top):
        if low <= (found := round((low + high) / 2, digits)) <= high:
            return found + 0.0
    return high

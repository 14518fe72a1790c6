"""Estimates and the ends of their intervals, to the digits that those intervals justify."""

import math
from collections.abc import Iterable

import numpy as np

from hpcopt.analysis.wording import number

_LOPSIDED = 3.0  # If one end is so many times as far away as the other, each is rounded by its own distance.


def justified(figures: Iterable[float], digits: int = 6) -> list[str]:
    """Round an estimate and its two ends where the interval's half-width has its second digit.

    The last of the `figures` is the standard error, which serves if there are no ends. Without either, give `digits`.
    """
    estimate, lower, upper, error = figures
    below, above = (margin if 0 < margin < np.inf else np.nan for margin in (estimate - lower, upper - estimate))
    least = np.fmin(below, above)
    least = least if least > 0 else 2 * error if 0 < error < np.inf else np.nan
    if not np.fmax(below, above) > _LOPSIDED * least:
        below = above = least = (below + above) / 2 if below + above > 0 else least
    return [rounded(*pair, digits) for pair in ((estimate, least), (lower, below), (upper, above))]


def rounded(value: float, margin: float, digits: int = 6) -> str:
    """Round a value where the margin has its second digit."""
    if not (np.isfinite(value) and margin > 0 and value):
        return number(value, digits)
    leading = math.floor(math.log10(abs(value)))
    last = max(min(math.floor(math.log10(margin)) - 1, leading - 1), leading - 14)  # At least two digits are kept.
    if -5 < leading < 7 or (leading > 0 >= last):
        return f"{round(value, -last):.{max(-last, 0)}f}"
    return f"{value:.{leading - last}e}"

"""Turning a table's times into the model's, without the errors of rounding that would split one time into two."""

import numpy as np

_MILLISECONDS_A_DAY = 86_400_000
_ROUNDING = 2 * np.finfo(float).eps
_SUMMED = 5e-13  # Times that were made by adding up steps may be off by this share.


def model_times(times: np.ndarray, origin: float, are_dates: bool) -> np.ndarray:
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


def rounded_as_before(since: np.ndarray, distinct: np.ndarray, are_dates: bool) -> np.ndarray | None:
    """Round the distinct times as earlier releases did. Return None if that moves one by a noticeable part of a gap."""
    rounded = np.unique(np.round(since, 7 if are_dates else 12))
    if len(rounded) != len(distinct):
        return None
    gaps = np.diff(np.union1d(distinct, 0.0))
    return rounded if np.abs(rounded - distinct).max() <= 1e-4 * gaps.min(initial=np.inf) else None

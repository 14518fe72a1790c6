"""One number per point from its runs. Runs without a value, missing or failed, are left out."""

import re

import numpy as np

from hpcopt.analysis.access import blocks
from hpcopt.store import Store

NAMES = ("mean", "median", "min", "max", "std", "extinct")
PERCENTILE = re.compile(r"q(100|\d{1,2}(\.\d+)?)")


def reduce(values: np.ndarray, statistic: str) -> np.ndarray:
    """Reduce axis 1 by one of NAMES, 'error' (the mean's standard error), 'count', or a percentile such as 'q90'."""
    if statistic in ("min", "max"):
        return (np.fmin if statistic == "min" else np.fmax).reduce(values, axis=1)
    if statistic == "median" or PERCENTILE.fullmatch(statistic):
        return quantile(values, np.array([0.5 if statistic == "median" else float(statistic[1:]) / 100]))[0]
    present = ~np.isnan(values)
    count = present.sum(axis=1)
    if statistic == "count":
        return count
    with np.errstate(all="ignore"):
        if statistic == "extinct":
            return np.asarray((values == 0).sum(axis=1) / count)
        mean = np.where(present, values, 0).sum(axis=1) / count
        if statistic == "mean":
            return mean
        squares = (np.where(present, values - mean[:, None], 0) ** 2).sum(axis=1)
        variance = squares / np.where(count > 1, count - 1, np.nan)
        return np.sqrt(variance if statistic == "std" else variance / count)


def quantile(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return quantiles over axis 1. `numpy.nanquantile` loops over points in Python, and turns infinities into NaN."""
    ordered, last = np.sort(values, axis=1), np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True) - 1, 0)
    found = []
    for share in shares:
        position = share * last
        low, high = (np.take_along_axis(ordered, to(position).astype(int), axis=1) for to in (np.floor, np.ceil))
        with np.errstate(invalid="ignore"):
            between = np.where(np.isinf(low) | (low == high), low, low + (position % 1) * (high - low))
        found.append(between[:, 0])
    return np.array(found)


def student(freedom: np.ndarray | int, risk: float) -> np.ndarray:
    """Return the half-width of Student's two-sided interval, in standard errors."""
    from scipy.special import stdtrit

    return np.asarray(stdtrit(freedom, 1 - risk / 2))


def per_point(store: Store, name: str, statistic: str) -> np.ndarray:
    sized_for = name if name in store.variables else "status"
    return np.concatenate([reduce(block.read(name), statistic) for block in blocks(store, sized_for=sized_for)])

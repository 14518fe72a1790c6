"""Hit rates that borrow strength from neighbouring points."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from hpcopt.analysis import binomial
from hpcopt.analysis.success import Tally
from hpcopt.analysis.wording import counted, printable
from hpcopt.errors import InputError
from hpcopt.store import Axis, Study

FEWEST_VALUES, MOST_COORDINATES, MOST_SURFACES, MOST_POINTS = 5, 3, 50, 100_000
_MISFIT_RISK = 0.05  # for all points of a surface together


class Smoothed(NamedTuple):
    """For each point. NaN where it has no runs."""

    rate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    note: str
    misfits: int  # points whose runs contradict the surface


def obstacle(study: Study) -> str:
    """Why the hit rates of this study cannot be smoothed, if so."""
    axes = _smooth_axes(study)
    if study.is_paired:
        return "its runs are paired, so neighbours share their luck"
    if not axes:
        return (
            f"it needs a numeric axis with at least {FEWEST_VALUES} values, "
            f"or points with at most {MOST_COORDINATES} columns of numbers"
        )
    if study.points > MOST_POINTS:
        return f"it has {study.points:,} points, and the limit is {MOST_POINTS:,}"
    if (surfaces := study.points // int(np.prod([len(axis) for axis in axes]))) > MOST_SURFACES:
        return f"its other axes call for {surfaces:,} surfaces, and the limit is {MOST_SURFACES}"
    return ""


def smoothed(study: Study, counts: Tally, risk: float, looks: int) -> Smoothed:
    """A surface for each combination of the axes that are not smoothed over."""
    from scipy.special import expit

    from hpcopt.analysis.splines import log_odds

    if reason := obstacle(study):
        raise InputError(f"the hit rates of {printable(study.name)} cannot be smoothed: {reason}")
    axes, z = _smooth_axes(study), NormalDist().inv_cdf(1 - risk / 2)
    indices = dict(zip(study.dims, study.indices(np.arange(study.points)), strict=True))
    places = np.column_stack([_ranks(column)[indices[axis.name]] for axis in axes for column in axis.columns])
    surfaces = np.zeros(study.points, np.int64)
    for axis in study.axes:
        surfaces = surfaces if any(axis is one for one in axes) else surfaces * len(axis) + indices[axis.name]
    found, misfits = np.full((3, study.points), np.nan), 0
    for surface in np.unique(surfaces[counts.runs > 0]):
        points = np.flatnonzero((surfaces == surface) & (counts.runs > 0))
        hits, runs = counts.hits[points], counts.runs[points]
        odds, error = log_odds(places[points], hits, runs)
        rate, lower, upper = expit([odds, odds - z * error, odds + z * error])
        plain = np.array([hits / runs, *binomial.wilson(hits, runs, risk / looks)])
        # The error of the log odds has no bound where no run hits, or every run does.
        upper = np.where((hits == 0) & (rate < 1e-3), np.minimum(upper, np.maximum(rate, plain[2])), upper)
        lower = np.where((hits == runs) & (rate > 1 - 1e-3), np.maximum(lower, np.minimum(rate, plain[1])), lower)
        share = _MISFIT_RISK / 2 / len(points) / looks
        is_off = (binomial.lower_bound(hits, runs, share) > upper) | (binomial.upper_bound(hits, runs, share) < lower)
        found[:, points] = np.where(is_off, plain, [rate, lower, upper])
        misfits += int(is_off.sum())
    note = f"Smoothed over {printable(' and '.join(name for axis in axes for name in axis.names))}."
    if misfits:
        note += (
            f" The runs contradict a smooth surface at {counted(misfits, 'point')}, where the plain rate is given. "
            "Do not trust the surface near there."
        )
    return Smoothed(found[0], found[1], found[2], note, misfits)


def _smooth_axes(study: Study) -> list[Axis]:
    """The longest that are numeric, as far as there is room for their coordinates."""
    chosen, room = [], MOST_COORDINATES
    for axis in sorted(study.axes, key=len, reverse=True):
        is_numeric = not axis.labelled and all(type(column[0]) in (int, float) for column in axis.columns)
        if is_numeric and len(axis) >= FEWEST_VALUES and len(axis.columns) <= room:
            chosen.append(axis)
            room -= len(axis.columns)
    return chosen


def _ranks(column: list[float]) -> np.ndarray:
    """From 0 to 1, so that the spacing which the user chose, such as a log scale, counts as even."""
    ranks = np.unique(column, return_inverse=True)[1]
    return np.asarray(ranks / max(1, ranks.max()))

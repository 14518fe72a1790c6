"""Profile likelihood where each cost has a Monte Carlo error. An interval is widened to allow for that."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.inference.filtered.descent import RADIUS, Asking, Care, Cloud, MeanCost, T, descend, measure
from hpcopt.store.intervals import THRESHOLD

_FILTERS, _MOST_POINTS, _MOST_ROUNDS = 32, 12, 10
# A filter's cost is too high by half its variance. Above the first sd, a point is tried again with more particles, and
# above the second, an interval is not ended on it.
_NOISY, _UNRELIABLE, _MOST_BOOST = 0.8, 1.3, 16
_ALLOWANCE = 2.0  # The threshold is raised by so many Monte Carlo errors of the rise in cost.
_CLOSE = 0.3  # A point this near to the end, in roots of twice the rise, is near enough to interpolate from.


class ProfileSide(NamedTuple):
    """One side of one entry's profile. If its last candidate `is_better` than the optimum, it has no end."""

    end: float
    candidates: np.ndarray
    costs: np.ndarray
    is_better: bool


class _Point(NamedTuple):
    x: np.ndarray
    cost: float
    root: float
    goal: float  # The interval ends at this root, given this point's Monte Carlo error.


def follow(cloud: Cloud, best: MeanCost, entry: int, side: int, rng: np.random.Generator) -> Asking[ProfileSide]:
    covariance, start = cloud.axes @ cloud.axes.T, cloud.centre[entry]
    bound, others = (cloud.upper if side > 0 else cloud.lower)[entry], np.arange(len(cloud.centre)) != entry
    slope, inner, outer = covariance[entry] / covariance[entry, entry], _Point(cloud.centre, best.cost, 0.0, 0.0), None
    axes = np.linalg.cholesky((covariance - np.outer(slope, covariance[entry]))[others][:, others])
    boost, points, value = 1, [inner], start + side * 1.2 * math.sqrt(covariance[entry, entry]) / RADIUS

    def result(end: float, is_better: bool = False) -> ProfileSide:
        return ProfileSide(end, np.array([one.x for one in points]), np.array([one.cost for one in points]), is_better)

    while inner.x[entry] != bound and len(points) <= _MOST_POINTS:
        value = bound if side * (value - bound) > 0 else value
        x = np.clip(inner.x + slope * (value - inner.x[entry]), cloud.lower, cloud.upper)
        held = Cloud(x[others], axes, cloud.lower[others], cloud.upper[others])
        with_held = functools.partial(np.insert, obj=entry, values=value, axis=1)
        held, (cost, error, sd) = yield from _mapped(_lowest(held, best.cost, boost, rng), with_held)
        if sd > _NOISY and cost < best.cost + 2 * THRESHOLD and boost < _MOST_BOOST:
            boost, outer = 4 * boost, None
            continue
        x, error = np.insert(held.centre, entry, value), math.hypot(error, best.error)
        root, goal = (math.sqrt(2 * rise) for rise in (max(cost - best.cost, 0), THRESHOLD + _ALLOWANCE * error))
        points.append(point := _Point(x, cost, root, goal))
        if cost < best.cost - 0.1 - 3 * error:
            return result(np.nan, True)
        if root >= goal:
            outer = point
        else:  # The next point aims a little beyond the end, so that the end lies between two points.
            pace = max(root - inner.root, 1e-9) / abs(value - inner.x[entry])
            slope, inner, axes = (x - inner.x) / (value - inner.x[entry]), point, held.axes
            value += side * min((goal + _CLOSE / 2 - root) / pace, 1.5 * abs(value - start))
        if outer:
            share, gap = (goal - inner.root) / (outer.root - inner.root), outer.x[entry] - inner.x[entry]
            if outer.root < goal + _CLOSE or len(points) > _MOST_POINTS:
                share = np.clip(share, 0, 1) if outer.root < goal + _CLOSE else 1
                return result(np.nan if sd > _UNRELIABLE else inner.x[entry] + share * gap)
            share = (goal + _CLOSE / 2 - inner.root) / (outer.root - inner.root)
            value = inner.x[entry] + gap * (np.clip(share, 0.25, 0.85) if outer.root < np.inf else 0.5)
            # A search that began far off may have stopped too high, so a near outer point is tried afresh.
            if abs(gap) < 0.1 * abs(inner.x[entry] - start) and inner is point:
                value, outer = outer.x[entry], None
    return result(side * np.inf if inner.x[entry] == bound else np.nan)


def follow_along(
    cloud: Cloud, best: MeanCost, gradient: np.ndarray, side: int, rng: np.random.Generator
) -> Asking[ProfileSide]:
    """Follow the profile of a derived quantity, by holding the weighted sum of the entries that its gradient gives.

    A product of powers is such a sum of logarithms. For any other quantity the error is of the second order, since the
    quantity itself is evaluated at the end. A finite `end` is a fractional place among the candidates.
    """
    if not (np.isfinite(gradient).all() and gradient.any()):
        return ProfileSide(np.nan, cloud.centre[None], np.array([best.cost]), False)
    entry, matrix = int(np.argmax(np.abs(gradient) * np.linalg.norm(cloud.axes, axis=1))), np.eye(len(gradient))
    matrix[entry] = gradient / abs(gradient[entry])
    corners, inverse = [matrix * cloud.lower, matrix * cloud.upper], np.linalg.inv(matrix)
    turned = Cloud(matrix @ cloud.centre, matrix @ cloud.axes, np.min(corners, 0).sum(1), np.max(corners, 0).sum(1))

    def convert(rows: np.ndarray) -> np.ndarray:
        return np.asarray(np.clip(rows @ inverse.T, cloud.lower, cloud.upper))

    end, rows, costs, is_better = yield from _mapped(follow(turned, best, entry, side, rng), convert)
    order = np.arange(len(rows)) if is_better else np.argsort(rows[:, entry])
    end = float(np.interp(end, rows[order, entry], range(len(rows)))) if np.isfinite(end) else end
    return ProfileSide(end, convert(rows[order]), costs[order], is_better)


def _lowest(held: Cloud, best: float, boost: int, rng: np.random.Generator) -> Asking[tuple[Cloud, MeanCost]]:
    """Minimise over the entries that are not held. A cost that may end an interval is lowered with more care."""
    for zoom, effort, calm_rounds in ((0.7, 1, 1), (0.35, 4, 2)):
        if len(held.centre):
            held = (yield from descend(held, rng, Care(zoom, effort, boost), _MOST_ROUNDS, calm_rounds)).cloud
        found = yield from measure(held.centre, _FILTERS, boost)
        if not (len(held.centre) and best + 0.7 * THRESHOLD < found.cost < best + 4 * THRESHOLD):
            break
    return held, found


def _mapped(search: Asking[T], convert: Callable[[np.ndarray], np.ndarray]) -> Asking[T]:
    """Convert the candidates that a search in other coordinates asks for."""
    try:
        candidates, boost = next(search)
        while True:
            candidates, boost = search.send((yield convert(candidates), boost))
    except StopIteration as end:
        found: T = end.value
        return found

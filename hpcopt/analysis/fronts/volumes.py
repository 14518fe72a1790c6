"""The share of the unit cube that a set of points dominates, where lower is better."""

import functools

import numpy as np

MOST_EXACT = 3  # objectives
_RAYS, _AT_ONCE = 16_384, 256
_CORNERS_AT_ONCE = 8


def dominated(points: np.ndarray, seed: int = 0) -> float:
    """Return the dominated share of the unit cube. `points` are shaped (point, objective), and none is negative.

    Beyond MOST_EXACT objectives it is an estimate without bias, whose errors are independent for different seeds.
    """
    points = points[(points < 1).all(axis=1)]
    if not len(points):
        return 0.0
    if points.shape[1] > MOST_EXACT:
        return _along_rays(1 - points, seed)
    if points.shape[1] == 1:
        return float(1 - points.min())
    points = points[np.argsort(points[:, 0])]
    widths = np.diff(points[:, 0], append=1)
    if points.shape[1] == 2:
        return float(widths @ (1 - np.minimum.accumulate(points[:, 1])))
    # Between two neighbouring values of the third objective, the dominated region has one cross-section.
    levels, volume = np.sort(points[:, 2]), 0.0
    depths = np.diff(levels, append=1)
    for first in range(0, len(levels), _AT_ONCE):
        heights = np.where(points[:, 2] <= levels[first : first + _AT_ONCE, None], 1 - points[:, 1], 0)
        volume += depths[first : first + _AT_ONCE] @ (np.maximum.accumulate(heights, axis=1) @ widths)
    return float(volume)


def _along_rays(corners: np.ndarray, seed: int) -> float:
    """The volume of the union of the boxes from the origin to each corner.

    A ray from the origin leaves the union once. If that is at a share r of its way through the cube, the union fills
    r ** objectives of the thin cone around the ray.
    """
    objectives = corners.shape[1]
    inside = 1 - (_even_points(objectives) + np.random.default_rng(seed).random((objectives, 1))) % 1
    slopes, reach = (inside.max(axis=0) / inside).astype(np.float32), np.zeros(_RAYS)
    for first in range(0, len(corners), _CORNERS_AT_ONCE):
        exits = map(np.outer, corners[first : first + _CORNERS_AT_ONCE].T.astype(np.float32), slopes)
        reach = np.maximum(reach, functools.reduce(np.minimum, exits).max(axis=0))
    return float(np.mean(reach**objectives))


@functools.cache
def _even_points(objectives: int) -> np.ndarray:
    """Return points that are spread evenly over the cube, shaped (objective, ray)."""
    from scipy.stats import qmc

    return np.ascontiguousarray(qmc.Sobol(objectives, rng=np.random.default_rng(0)).random(_RAYS).T)

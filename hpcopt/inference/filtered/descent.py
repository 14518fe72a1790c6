"""Minimises a noisy negative log-likelihood, by Newton's steps on quadratics that are fitted to clouds of candidates.

A cloud is drawn around the present point, and takes on the shape of the likelihood as the search goes on. Regression
averages the noise out, and tells how much is left in the answer. Rank 0 runs this, so it imports nothing compiled.
"""

from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")
# A search yields rows of candidates and a factor for the number of particles, and is sent an estimate of each cost.
Asking = Generator[tuple[np.ndarray, int], np.ndarray, T]
RADIUS = 0.75  # A cloud that has settled spreads over this share of the standard errors.
_LONGEST_STEP, _FLATTEST = 2.0, 0.15  # These are a step and a curvature, in units of the cloud's spread.
_CHECKS, _MOST_HALVINGS = 8, 3  # So many filters check a step, which may be halved so often.
_SHRINKING, _GROWTH, _WIDEST = 0.5, 1.6, 0.25  # A spread changes by at most the first two, and is at most this share.


class Care(NamedTuple):
    """A narrow cloud is less misled by a lopsided likelihood, but needs more candidates against the noise."""

    zoom: float = 1.0
    effort: int = 1  # The cloud has so many times the usual candidates.
    boost: int = 1  # Each filter has so many times the usual particles.


class Cloud(NamedTuple):
    centre: np.ndarray
    axes: np.ndarray  # A candidate is the centre plus this matrix times standard normal numbers.
    lower: np.ndarray
    upper: np.ndarray

    def moved(self, centre: np.ndarray, axes: np.ndarray) -> "Cloud":
        widths = np.linalg.norm(axes, axis=1) / (_WIDEST * (self.upper - self.lower))
        return self._replace(centre=np.clip(centre, self.lower, self.upper), axes=axes / np.maximum(widths, 1)[:, None])


class Advance(NamedTuple):
    """What one round has found."""

    cloud: Cloud
    gain: float  # The step is expected to lower the cost by this much, beyond what noise alone would promise.
    has_settled_shape: bool
    hessian: np.ndarray  # This and the next are in the candidates' coordinates.
    gradient_covariance: np.ndarray


def _advance(cloud: Cloud, rng: np.random.Generator, care: Care) -> Asking[Advance]:
    size = len(cloud.centre)
    pairs, count = np.triu_indices(size), care.effort * max(12, 3 * (size + 1) * (size + 2) // 4)
    normals = care.zoom * rng.standard_normal((count, size))
    candidates = np.clip(cloud.centre + np.vstack([normals, -normals]) @ cloud.axes.T, cloud.lower, cloud.upper)
    costs, inverse, blank = (yield candidates, care.boost), np.linalg.inv(cloud.axes), np.full((size, size), np.nan)
    if (is_finite := np.isfinite(costs)).mean() <= 0.5:
        centre, factor = (candidates[costs.argmin()], 0.8) if is_finite.any() else (cloud.centre, 3.0)
        return Advance(cloud.moved(centre, factor * cloud.axes), np.inf, False, blank, blank)
    # A filter that has nearly collapsed gives a wild cost, which must not rule the fit.
    costs = np.minimum(costs - costs.min(), 6 * (np.median(costs) - costs.min()) + 3)
    w = (candidates - cloud.centre) @ inverse.T
    design = np.column_stack([np.ones(len(w)), w, w[:, pairs[0]] * w[:, pairs[1]]])
    spread = np.linalg.inv(design.T @ design + 1e-6 * np.eye(design.shape[1]))
    terms = spread @ (design.T @ costs)
    spread *= np.sum((costs - design @ terms) ** 2) / (len(w) - len(terms))
    gradient, hessian, noise = terms[1 : size + 1], np.zeros((size, size)), spread[1 : size + 1, 1 : size + 1]
    hessian[pairs] = terms[size + 1 :]
    curvatures, directions = np.linalg.eigh(hessian := hessian + hessian.T)
    slopes = directions.T @ gradient
    trusted = np.maximum(np.maximum(curvatures, _FLATTEST), np.abs(slopes) / (_LONGEST_STEP * care.zoom))
    centre = _within_bounds(cloud, np.sqrt(trusted)[:, None] * directions.T @ inverse, -slopes / np.sqrt(trusted))
    step = directions.T @ inverse @ (centre - cloud.centre)
    gain = -(slopes @ step + trusted @ step**2 / 2) - np.diag(directions.T @ noise @ directions) @ (1 / trusted)
    # A slope that a bound holds back narrows the cloud as a curvature does. A long step widens it.
    felt = np.maximum(curvatures, 1e-3) + 0.25 * (slopes + trusted * step) ** 2
    factors = np.clip(np.maximum((RADIUS**2 / felt) ** 0.3, np.abs(step) / (1.4 * care.zoom)), _SHRINKING, _GROWTH)
    moved = cloud.moved(centre, cloud.axes @ directions * factors)
    changes = np.linalg.svd(inverse @ moved.axes, compute_uv=False)
    has_settled = bool(changes.min() > 0.7 and changes.max() < 1.4)
    return Advance(moved, gain, has_settled, inverse.T @ hessian @ inverse, inverse.T @ noise @ inverse)


def _within_bounds(cloud: Cloud, matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the centre after the step for which `matrix @ step` is nearest to the target."""
    from scipy.optimize import lsq_linear

    units = np.linalg.norm(cloud.axes, axis=1)
    found = lsq_linear(matrix * units, target, [(end - cloud.centre) / units for end in cloud[2:]], "bvls")
    inside = cloud.centre + units * found.x
    return np.asarray(np.select([found.active_mask < 0, found.active_mask > 0], cloud[2:], inside))


def descend(cloud: Cloud, rng: np.random.Generator, care: Care, rounds: int, calm_rounds: int = 1) -> Asking[Advance]:
    """Go on until `calm_rounds` rounds in a row have had nothing to gain. If that is over 1, the shape must settle."""
    calm = lost = 0
    level = MeanCost(np.inf, 0.0, np.inf)
    for _ in range(rounds):
        found = yield from _advance(cloud, rng, care)
        calm = calm + 1 if found.gain < 0.05 * care.zoom**2 and (found.has_settled_shape or calm_rounds == 1) else 0
        lost, reached = lost + 1 if found.gain == np.inf else 0, found.cloud
        # A quadratic leads out of a curved valley. Such a step is halved until it does no harm, and the cloud with it.
        if level.cost == np.inf:
            level = yield from measure(cloud.centre, _CHECKS * care.effort, care.boost)
        for _ in range(_MOST_HALVINGS if level.cost < np.inf else 0):
            trial = yield from measure(reached.centre, _CHECKS * care.effort, care.boost)
            if trial.cost < level.cost + 0.02 + 2 * np.hypot(trial.error, level.error):
                level = trial
                break
            reached, calm = reached.moved((cloud.centre + reached.centre) / 2, 0.8 * reached.axes), 0
        else:
            reached = reached._replace(centre=cloud.centre) if level.cost < np.inf else reached
        cloud = reached
        if calm == calm_rounds or lost == 8:
            break
    return found._replace(cloud=cloud)


class MeanCost(NamedTuple):
    cost: float  # This is the negative logarithm of the filters' mean likelihood.
    error: float
    sd: float  # The cost of one filter has this standard deviation.

    @classmethod
    def of(cls, costs: np.ndarray) -> "MeanCost":
        if not np.isfinite(costs).any():
            return cls(np.inf, 0.0, np.inf)
        shares, sd = np.exp(costs.min() - costs), costs.std(ddof=1) if np.isfinite(costs).all() else np.inf
        return cls(costs.min() - np.log(shares.mean()), shares.std(ddof=1) / shares.mean() / np.sqrt(len(costs)), sd)


def measure(candidate: np.ndarray, filters: int, boost: int = 1) -> Asking[MeanCost]:
    return MeanCost.of((yield np.tile(candidate, (filters, 1)), boost))

"""The curvature of the cost at an optimum, from differences that check themselves.

Where parameters are closely tied, differences along each of them lose what little tells them apart. So the
differences are taken along axes that are turned until their effects on the means are nearly at right angles. The
length of each axis is the one at which a shorter difference agrees best with it.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from hpcopt.problems.likelihood import curvature as terms
from hpcopt.problems.likelihood.objective import LikelihoodObjective

_EFFECT = 0.3  # The longest difference moves the means by so many standard errors.
_RATIO = 4.0
_STEP_SCALES = _RATIO ** -np.arange(11)
_AGREED, _NOISE = 1e-3, 0.1  # Two differences that are this far apart are close enough, or show no derivative.
_MOST_TURNS, _ORTHOGONAL = 8, 0.3
# An axis's distinctness is its effect over that which its entries would have if they did not cancel.
_INDISTINCT, _FAINT = 1e-13, 3e-6
_HARD_TO_SEARCH = 3e-7  # Below this, the matrix of a descent loses the axis to rounding.
_TOLERANCE = 0.02  # Curvatures and variances from two lengths of step must agree to within this share.
_MOST_NUMBERS = 4_000_000


class Curvature(NamedTuple):
    """The cost's curvature in search coordinates. Arrays have an entry for each variable and each estimated sd."""

    covariance: np.ndarray  # The variance is infinite where an entry is undetermined, and 0 where it is fixed.
    is_rough: np.ndarray  # These entries' variances are not the exact Hessian's.
    is_smooth: bool  # The cost is smooth along every entry by which the means have a slope.
    ridges: np.ndarray  # Along these rows, several entries move together and the means stay as they are.
    is_tied: np.ndarray  # These entries take part in the ridges.
    is_nearly_tied: np.ndarray  # These are determined, but too faintly for a descent to tell them apart.
    axes: np.ndarray  # These rows are the principal axes, each about one standard error long.
    step: np.ndarray  # This is Newton's step, as far as the bounds allow.
    gain: float  # The step should lower the cost by so much.

    def without_ridges(self) -> "Curvature":
        """Mark the ridges as unknown. Where solves are erratic, a direction may show no slope and yet be no ridge."""
        covariance = np.where(self.is_tied | self.is_tied[:, None], 0.0, self.covariance)
        is_rough, none = self.is_rough | self.is_tied, np.zeros_like(self.is_tied)
        return self._replace(covariance=covariance, is_rough=is_rough, ridges=self.ridges[:0], is_tied=none)


def prepare(objective: LikelihoodObjective) -> None:
    """Compile or load the kernels, without running the model."""
    terms.smooth_means.prepare(objective.likelihood, np.empty((0, 0)), True)
    terms.noise_terms.prepare(objective.likelihood, np.empty(0), np.empty(0))


def curvature_at(objective: LikelihoodObjective, x: np.ndarray, is_free: np.ndarray, errors: np.ndarray) -> Curvature:
    """Measure the curvature at `x`. `errors` guesses each entry's standard error with all others held fixed."""
    near, size = _Neighbourhood(objective, x), len(x)
    axes, effects, is_flat = near.measured(np.diag(np.minimum(errors, near.span))[is_free])
    has_no_slope, is_turning = np.zeros((2, size), bool)
    has_no_slope[is_free] = is_flat
    is_turning[has_no_slope] = near.matter_both_ways(axes[is_flat]) | (errors < near.span)[has_no_slope]
    axes, effects, ridges = axes[~is_flat], effects[~is_flat], np.empty((0, size))
    strengths = np.zeros(size)
    strengths[is_free & ~has_no_slope] = near.norms(effects) / axes.sum(axis=1)
    for turn in range(_MOST_TURNS + 1):
        sizes = near.norms(effects)
        directions = effects * near.roots / sizes[:, None]
        is_orthogonal = np.linalg.svd(directions, compute_uv=False).min(initial=1) > _ORTHOGONAL
        if is_orthogonal or turn == _MOST_TURNS:
            break
        turned, sizes, _ = np.linalg.svd(effects * near.roots, full_matrices=False)
        axes, effects, is_flat = near.measured(turned.T @ axes / np.maximum(sizes, 1e-16 * sizes[0])[:, None])
        sizes, whole = near.norms(effects), np.linalg.norm(axes * strengths, axis=1)
        is_flat |= sizes < _INDISTINCT * whole
        is_flat |= (sizes < _FAINT * whole) & ((np.abs(axes) / near.span).max(axis=1) > sizes)
        axes, effects, ridges = axes[~is_flat], effects[~is_flat], np.vstack([ridges, axes[is_flat]])
    found = _from_axes(near, axes, effects, objective.may_jump)
    is_faint = sizes < _HARD_TO_SEARCH * np.linalg.norm(axes * strengths, axis=1)
    is_tied = _taking_part(ridges * strengths)
    undetermined = np.flatnonzero((has_no_slope & ~is_turning) | is_tied)
    found.covariance[undetermined, undetermined] = np.inf
    return found._replace(
        is_rough=((found.is_rough | (not is_orthogonal)) & (strengths > 0) & ~is_tied) | is_turning,
        is_smooth=is_orthogonal and not found.is_rough.any(),
        ridges=ridges,
        is_tied=is_tied,
        is_nearly_tied=_taking_part(axes[is_faint] * strengths) & ~is_tied,
    )


def _taking_part(directions: np.ndarray) -> np.ndarray:
    return np.asarray(np.sum(np.linalg.qr(directions.T)[0] ** 2, axis=1) > 1e-6)


class _Neighbourhood:
    """The outcomes near a point. These are the means, and then the logarithm of each column's sd or size."""

    def __init__(self, objective: LikelihoodObjective, x: np.ndarray) -> None:
        self._objective, self._x, fit, variables = objective, x, objective.likelihood, objective.variables
        unbounded = np.full(len(x) - variables.size, np.inf)
        self._lower, self._upper = np.append(variables.lower, -unbounded), np.append(variables.upper, unbounded)
        self.span, count = self._upper - self._lower, len(fit.now)
        self._centre = self._outcomes(x[None])[0]
        found = terms.noise_terms(fit, self._centre[:count], np.exp(self._centre[count:]))
        by_column = functools.partial(np.add.reduceat, indices=fit.first[:-1])
        self.slopes = np.append(found[terms.SLOPE], by_column(found[terms.DISPERSION_SLOPE]))
        self.roots = np.sqrt(np.append(found[terms.EXPECTED], by_column(found[terms.DISPERSION_EXPECTED])))
        self._second = np.append(found[terms.SECOND], by_column(found[terms.DISPERSION_SECOND]))
        self._mixed = found[terms.MIXED]
        # If the noise is larger than the means themselves, a standard error is far too long a step.
        self._effect = _EFFECT * min(1.0, float(np.linalg.norm((self.roots * self._centre)[:count])) or 1.0)

    def _outcomes(self, candidates: np.ndarray) -> np.ndarray:
        objective, fit = self._objective, self._objective.likelihood
        try:
            means = terms.smooth_means(fit, np.vstack([self._x, candidates]), objective.shares_plan)[1:]
        except Exception as error:
            raise objective.explained(error) from None
        dispersions = np.where(fit.dispersion >= 0, objective.natural(candidates)[:, fit.dispersion], 1.0)
        return np.hstack([means, np.log(dispersions)])

    def _both_ways(self, moves: np.ndarray) -> list[np.ndarray]:
        candidates = np.clip(np.vstack([self._x + moves, self._x - moves]), self._lower, self._upper)
        return np.split(self._outcomes(candidates) - self._centre, 2)

    def norms(self, effects: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.norm(effects * self.roots, axis=1))

    def room(self, moves: np.ndarray) -> np.ndarray:
        """Return how many times each move can be made within the bounds."""
        with np.errstate(all="ignore"):
            times = np.where(moves > 0, self._upper - self._x, self._x - self._lower) / np.abs(moves)
        return np.asarray(np.where(moves != 0, times, np.inf).min(axis=1, initial=np.inf))

    def measured(self, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Shorten axes of about one standard error to their best steps.

        Return the steps, their effects on the outcomes, and which have no derivative that stands out from noise.
        """
        axes = axes * np.minimum(self._effect, np.minimum(self.room(axes), self.room(-axes)))[:, None]
        effects, is_flat = np.zeros((len(axes), len(self._centre))), np.zeros(len(axes), bool)
        for number, axis in enumerate(axes):
            with np.errstate(all="ignore"):
                slopes = np.subtract(*self._both_ways(np.outer(_STEP_SCALES, axis))) / (2 * _STEP_SCALES[:, None])
                gaps = np.nan_to_num(self.norms(np.diff(slopes, axis=0)) / self.norms(slopes[1:]), nan=np.inf)
            best = int(np.maximum(gaps, _AGREED).argmin())
            is_flat[number] = gaps[best] > _NOISE
            if not is_flat[number]:
                longer, shorter = slopes[best : best + 2]
                effects[number] = _STEP_SCALES[best] * (shorter + (shorter - longer) / (_RATIO**2 - 1))
                axis *= _STEP_SCALES[best]
        return axes, effects, is_flat

    def matter_both_ways(self, moves: np.ndarray) -> np.ndarray:
        """Flag each move that changes the means in both directions, as at a corner, or makes the solve fail."""
        return np.asarray(~(np.minimum(*map(self.norms, self._both_ways(moves))) <= 0.01 * self._effect))

    def linear_term(self, effects: np.ndarray) -> np.ndarray:
        """Return the Hessian along some axes as it would be if the outcomes were linear in them."""
        first = self._objective.likelihood.first
        means, dispersions = np.hsplit(effects, [first[-1]])
        mixed = np.add.reduceat(means * self._mixed, first[:-1], axis=1) @ dispersions.T
        return np.asarray((effects * self._second) @ effects.T + mixed + mixed.T)

    def second_order_term(self, axes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the rest of the Hessian: each outcome's second derivatives, times the cost's slope by that outcome."""
        fit, pairs = self._objective.likelihood, list(itertools.combinations(range(len(axes)), 2))
        moves = np.vstack([axes, *(axes[one] + axes[other] for one, other in pairs)])
        each = len(fit.now) + fit.options.values_size
        blocks = np.array_split(moves, min(len(moves), 1 + 2 * len(moves) * each // _MOST_NUMBERS))
        with np.errstate(all="ignore"):
            rises = np.concatenate([np.add(*self._both_ways(block)) @ slopes for block in blocks])
        found = np.diag(rises[: len(axes)])
        for (one, other), rise in zip(pairs, rises[len(axes) :], strict=True):
            found[one, other] = found[other, one] = (rise - rises[one] - rises[other]) / 2
        return found


def _from_axes(near: _Neighbourhood, axes: np.ndarray, effects: np.ndarray, may_jump: bool) -> Curvature:
    """Compute the curvature along axes that all have an effect. Where it is rough, use the expected information."""
    size, sizes = axes.shape[1], near.norms(effects)[:, None]
    none = np.zeros(size, bool)
    if not len(axes):
        return Curvature(np.zeros((size, size)), none, True, axes, none, none, axes, np.zeros(size), 0.0)
    units, effects = axes / sizes, effects / sizes
    expected, gradient = (effects * near.roots**2) @ effects.T, effects @ near.slopes
    # At the optimum the slopes are at right angles to every effect. What a descent leaves of them is taken out,
    # since in a curved valley it would be multiplied by a huge second derivative.
    slopes = near.slopes - near.roots**2 * (np.linalg.lstsq(expected, gradient)[0] @ effects)
    linear = near.linear_term(effects)
    rests = (near.second_order_term(share * axes, slopes) / (share**2 * sizes * sizes.T) for share in (0.5, 0.25))
    exact, check = (linear + rest for rest in rests)
    is_rough = _rough_axes(exact, check)
    is_rough |= may_jump and is_rough.any()  # Such a model's errors are reported even so, and must be of one kind.
    exact, check = (np.where(is_rough | is_rough[:, None], expected, one) for one in (exact, check))
    if min(np.linalg.eigvalsh(one)[0] for one in (exact, check)) <= 0:
        principal = np.linalg.eigh(exact)[1].T @ units  # One of these leads down from a saddle.
        exact, check, is_rough = expected, expected, np.ones(len(axes), bool)
    else:
        principal = units
    inverse = np.linalg.pinv(exact, hermitian=True)
    covariance, other = units.T @ inverse @ units, units.T @ np.linalg.pinv(check, hermitian=True) @ units
    variances = np.diag(covariance)
    doubt = np.abs(np.diag(other) - variances) + np.sum(units[is_rough] ** 2, axis=0)
    amounts = -inverse @ gradient
    amounts *= np.minimum(1, near.room(amounts[:, None] * units))
    gain = float(-amounts @ (gradient + exact @ amounts / 2))
    is_rough = doubt > _TOLERANCE * variances
    return Curvature(covariance, is_rough, True, axes[:0], none, none, principal, amounts @ units, gain)


def _rough_axes(exact: np.ndarray, check: np.ndarray) -> np.ndarray:
    """Leave out the worst axes, until the Hessians from two lengths of step agree on the rest."""
    is_rough = ~(np.diag(exact) > 0)
    with np.errstate(all="ignore"):
        scales = np.sqrt(np.maximum(np.diag(exact), 1))
        gaps = np.nan_to_num(np.abs(exact - check) / np.outer(scales, scales), nan=1e9, posinf=1e9)
    while (left := np.where(is_rough | is_rough[:, None], 0, gaps)).max() > _TOLERANCE:
        is_rough[left.sum(axis=1).argmax()] = True
    return is_rough

"""The curvature of the cost at an optimum, from differences that check themselves.

Where parameters are closely tied, differences along each of them lose what little tells them apart. So the
differences are taken along axes that are turned until their effects on the means are nearly at right angles. The
length of each axis is the one at which a shorter difference agrees best with it.
"""

import itertools
from typing import NamedTuple

import numpy as np

from hpcopt.problems.fit.noise import columns_of
from hpcopt.problems.likelihood import curvature as terms
from hpcopt.problems.likelihood.densities import HESSIAN, SLOPES, WEIGHTS
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.problems.likelihood.penalties import Quadratic, priors_at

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
    terms.noise_terms.prepare(objective.likelihood, np.empty(0), np.empty(0), np.empty(0))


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


def _penalties(objective: LikelihoodObjective, x: np.ndarray) -> list[np.ndarray]:
    """Return directions in which the penalties are apart, and each one's slope, second derivative and weight."""
    fit, parts = objective.likelihood, [(np.empty((0, len(x))), *np.empty((3, 0)))]
    if fit.prior_count:
        found = priors_at(fit.priors, objective.variables.natural(x[None]), objective.variables.is_log)
        parts.append((np.eye(len(x)), *found[1:, 0]))
    if fit.quadratic:
        quadratic = Quadratic.unpacked(fit.data[fit.quadratic :], len(x)).about(x)
        scales = np.sqrt(np.where(np.diag(quadratic.matrix) > 0, np.diag(quadratic.matrix), 1))
        values, vectors = np.linalg.eigh(quadratic.matrix / np.outer(scales, scales))
        parts.append((vectors.T * scales, quadratic.gradient / scales @ vectors, values, values.clip(0)))
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


class _Neighbourhood:
    """The outcomes near a point, which are all that the cost reads.

    They are the means, the logarithms of the dispersions that the model computes, those of each column's dispersion
    and degrees of freedom, and last some linear functions of the variables, each of which has a penalty of its own.
    """

    def __init__(self, objective: LikelihoodObjective, x: np.ndarray) -> None:
        self._objective, self._x, fit, variables = objective, x, objective.likelihood, objective.variables
        unbounded = np.full(len(x) - variables.size, np.inf)
        self._lower, self._upper = np.append(variables.lower, -unbounded), np.append(variables.upper, unbounded)
        self.span, count, column = self._upper - self._lower, len(fit.partner), columns_of(fit)
        self._directions, slopes, self._second, weights = _penalties(objective, x[: variables.size])
        self._centre = centre = self._outcomes(x[None])[0]
        # Each observation's cost reads these three outcomes.
        dispersion = np.where(fit.partner >= 0, fit.partner, fit.readings + column)
        self._read = np.array([np.arange(count), dispersion, fit.readings + fit.columns + column])
        found = terms.noise_terms(fit, centre[:count], *np.exp(centre[self._read[1:]]))
        self._hessians, length = found[:, HESSIAN:].reshape(-1, 3, 3), fit.readings + 2 * fit.columns
        self.slopes, self.roots = (
            np.append(np.bincount(self._read.ravel(), found[:, first : first + 3].T.ravel(), length), own)
            for first, own in ((SLOPES, slopes), (WEIGHTS, weights))
        )
        self.roots = np.sqrt(self.roots)
        # If the noise is larger than the means themselves, a standard error is far too long a step.
        self._effect = _EFFECT * min(1.0, float(np.linalg.norm((self.roots * centre)[:count])) or 1.0)

    def _outcomes(self, candidates: np.ndarray) -> np.ndarray:
        objective, fit = self._objective, self._objective.likelihood
        try:
            read = terms.smooth_means(fit, np.vstack([self._x, candidates]), objective.shares_plan)[1:]
        except Exception as error:
            raise objective.explained(error) from None
        natural, (means, computed) = objective.natural(candidates), np.hsplit(read, [len(fit.partner)])
        dispersions = np.where(fit.dispersion >= 0, natural[:, fit.dispersion], 1.0)
        positive = np.hstack([computed, dispersions, np.where(fit.df_entry >= 0, natural[:, fit.df_entry], fit.df)])
        moves = (candidates - self._x)[:, : fit.variables]
        return np.hstack([means, np.log(np.maximum(positive, 1e-300)), moves @ self._directions.T])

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
        penalised, read = effects[:, effects.shape[1] - len(self._second) :], effects[:, self._read]
        found = (penalised * self._second) @ penalised.T
        for one, other in zip(*np.nonzero(self._hessians.any(axis=0)), strict=True):
            found += (read[:, one] * self._hessians[:, one, other]) @ read[:, other].T
        return np.asarray(found)

    def second_order_term(self, axes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the rest of the Hessian: each outcome's second derivatives, times the cost's slope by that outcome."""
        fit, pairs = self._objective.likelihood, list(itertools.combinations(range(len(axes)), 2))
        moves = np.vstack([axes, *(axes[one] + axes[other] for one, other in pairs)])
        each = len(fit.now) + fit.values_size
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

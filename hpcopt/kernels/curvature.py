"""The parts of a likelihood's exact Hessian: solves that differ smoothly, and the derivatives of the noise's cost."""

import numpy as np

from hpcopt.kernels import adaptive, likelihood
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.likelihood import LOGNORMAL, NORMAL, POISSON, Likelihood
from hpcopt.kernels.memory import keep, offset, raw

# An observation's cost has these derivatives by its mean and by the logarithm of its sd or size. Each second
# derivative also has its expected value, which is never negative.
SLOPE, EXPECTED, SECOND, SPREAD_SLOPE, SPREAD_EXPECTED, SPREAD_SECOND, MIXED = range(TERMS := 7)
_NUDGE = 1.01  # The slope by a size is differenced across this factor.


@kernel
def smooth_means(arrays: Likelihood, candidates: np.ndarray, shares_plan: bool) -> np.ndarray:
    """The means of each candidate, or NaN where its solve fails. They may all take the steps of the first one's."""
    fit, count = raw(arrays), len(candidates)
    each, size = likelihood.values_size(fit), likelihood.record_size(fit)
    records, values = np.empty(count * size), np.empty(count * each)
    plan, means = np.empty(fit.course.step_limit + fit.course.time_count + 1), np.empty((count, len(arrays.now)))
    for number in range(count):
        likelihood.fill(fit, raw(records), number, raw(candidates[number]), 0, 0.0)
    adaptive.integrate(fit.course, raw(records), np.int64(1), raw(values), raw(plan), np.int64(adaptive.PLANNING))
    planning = adaptive.FOLLOWING if shares_plan and likelihood.is_solved(fit, raw(records), 0) else adaptive.ALONE
    adaptive.integrate(
        fit.course, offset(raw(records), size), count - 1, offset(raw(values), each), raw(plan), planning
    )
    for number in range(count):
        is_solved = likelihood.is_solved(fit, raw(records), number)
        for one in range(means.shape[1]):
            means[number, one] = likelihood.mean(fit, offset(raw(values), number * each), one) if is_solved else np.nan
    keep(records)
    keep(values)
    keep(plan)
    return means


@kernel
def noise_terms(fit: Likelihood, means: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """The derivatives of each observation's cost, shaped (term, observation). `spreads` has one for each column."""
    terms = np.zeros((TERMS, len(means)))
    for column in range(fit.columns):
        noise, spread = fit.noise[column], spreads[column]
        for one in range(fit.first[column], fit.first[column + 1]):
            y, m, given, own = fit.data[one], means[one], fit.given[one], terms[:, one]
            own[SLOPE], own[EXPECTED] = likelihood.slope_and_weight(noise, y, m, spread, given, True)
            if noise > LOGNORMAL and not own[EXPECTED]:
                continue
            if noise == POISSON:
                own[SECOND] = y / m / m
                continue
            own[SPREAD_SLOPE], own[SPREAD_EXPECTED] = likelihood.spread_terms(noise, y, m, spread, given)
            if noise <= LOGNORMAL:
                own[SECOND] = own[EXPECTED] - (0.0 if noise == NORMAL else own[SLOPE] / m)
                own[SPREAD_SECOND], own[MIXED] = 2 * (1 - own[SPREAD_SLOPE]), -2 * own[SLOPE]
            else:
                size = spread * given
                own[SECOND], own[MIXED] = y / m / m - (y + size) / (m + size) ** 2, size * (m - y) / (m + size) ** 2
                above = likelihood.spread_terms(noise, y, m, spread * _NUDGE, given)[0]
                below = likelihood.spread_terms(noise, y, m, spread / _NUDGE, given)[0]
                own[SPREAD_SECOND] = (above - below) / (2 * np.log(_NUDGE))
    return terms

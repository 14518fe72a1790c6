"""The parts of a likelihood's exact Hessian: solves that differ smoothly, and the derivatives of the noise's cost."""

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.memory import offset, raw
from hpcopt.problems.likelihood import terms
from hpcopt.problems.likelihood.terms import LOGNORMAL, NORMAL, POISSON, Likelihood
from hpcopt.stepping import adaptive, layout

# An observation's cost has these derivatives by its mean and by the logarithm of its sd or size. Each second
# derivative also has its expected value, which is never negative.
SLOPE, EXPECTED, SECOND, DISPERSION_SLOPE, DISPERSION_EXPECTED, DISPERSION_SECOND, MIXED = range(TERMS := 7)
_STEP_FACTOR = 1.01  # The slope by a size is differenced across this factor.


@kernel
def smooth_means(arrays: Likelihood, candidates: np.ndarray, shares_plan: bool) -> np.ndarray:
    """Return each candidate's means, or NaN where its solve fails. All may take the steps of the first one's solve."""
    fit, count = raw(arrays), len(candidates)
    each, size = fit.options.values_size, fit.options.rows.record_size
    records, values = np.empty(count * size), np.empty(count * each)
    plan, means = np.empty(fit.options.plan_size), np.empty((count, len(arrays.now)))
    for number in range(count):
        terms.fill(fit, raw(records), number, raw(candidates[number]), 0, 0.0)
    adaptive.integrate(fit.options, raw(records), 1, raw(values), raw(plan), layout.PLANNING)
    planning = layout.FOLLOWING if shares_plan and terms.is_solved(fit, raw(records), 0) else layout.ALONE
    adaptive.integrate(
        fit.options, offset(raw(records), size), count - 1, offset(raw(values), each), raw(plan), planning
    )
    for number in range(count):
        is_solved = terms.is_solved(fit, raw(records), number)
        for one in range(means.shape[1]):
            means[number, one] = terms.mean(fit, offset(raw(values), number * each), one) if is_solved else np.nan
    return means


@kernel
def noise_terms(fit: Likelihood, means: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
    """Return the derivatives of each observation's cost, shaped (term, observation)."""
    found = np.zeros((TERMS, len(means)))
    for column in range(fit.columns):
        noise, dispersion = fit.noise[column], dispersions[column]
        for one in range(fit.first[column], fit.first[column + 1]):
            y, m, given = fit.data[one], means[one], fit.given[one]
            found[SLOPE, one], found[EXPECTED, one] = terms.slope_and_weight(noise, y, m, dispersion, given, True)
            if noise > LOGNORMAL and not found[EXPECTED, one]:
                continue
            if noise == POISSON:
                found[SECOND, one] = y / m / m
                continue
            found[DISPERSION_SLOPE, one], found[DISPERSION_EXPECTED, one] = terms.dispersion_terms(
                noise, y, m, dispersion, given
            )
            if noise <= LOGNORMAL:
                found[SECOND, one] = found[EXPECTED, one] - (0.0 if noise == NORMAL else found[SLOPE, one] / m)
                found[DISPERSION_SECOND, one], found[MIXED, one] = (
                    2 * (1 - found[DISPERSION_SLOPE, one]),
                    -2 * found[SLOPE, one],
                )
            else:
                size = dispersion * given
                found[SECOND, one], found[MIXED, one] = (
                    y / m / m - (y + size) / (m + size) ** 2,
                    size * (m - y) / (m + size) ** 2,
                )
                above = terms.dispersion_terms(noise, y, m, dispersion * _STEP_FACTOR, given)[0]
                below = terms.dispersion_terms(noise, y, m, dispersion / _STEP_FACTOR, given)[0]
                found[DISPERSION_SECOND, one] = (above - below) / (2 * np.log(_STEP_FACTOR))
    return found

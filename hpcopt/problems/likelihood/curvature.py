"""The parts of a likelihood's exact Hessian: solves that differ smoothly, and the derivatives of the noise's cost."""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import call_at
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.memory import offset, raw
from hpcopt.problems.likelihood import terms
from hpcopt.problems.likelihood.densities import HESSIAN, LOGNORMAL, NORMAL, POISSON, SLOPES, TERMS, WEIGHTS
from hpcopt.problems.likelihood.terms import Likelihood
from hpcopt.stepping import layout

_STEP_FACTOR = 1.01  # The slope by a size is differenced across this factor.


@kernel
def smooth_means(arrays: Likelihood, candidates: np.ndarray, shares_plan: bool) -> np.ndarray:
    """Return each candidate's readings, or NaN where its solve fails. All may take the steps of the first."""
    fit, count = raw(arrays), len(candidates)
    each, size = fit.values_size, fit.record_size
    records, values = np.empty(count * size), np.empty(count * each)
    plan, means = np.empty(fit.plan_size), np.empty((count, len(arrays.now)))
    for number in range(count):
        terms.fill(fit, raw(records), number, raw(candidates[number]), 0, 0.0)
    terms.integrate(fit, raw(records), 1, raw(values), raw(plan), layout.PLANNING)
    planning = layout.FOLLOWING if shares_plan and terms.is_solved(fit, raw(records), 0) else layout.ALONE
    terms.integrate(fit, offset(raw(records), size), count - 1, offset(raw(values), each), raw(plan), planning)
    for number in range(count):
        is_solved = terms.is_solved(fit, raw(records), number)
        for one in range(means.shape[1]):
            means[number, one] = terms.mean(fit, offset(raw(values), number * each), one) if is_solved else np.nan
    return means


def _plain_terms(noise: int, y: float, m: float, dispersion: float, given: float, out: Any) -> None:
    """Do as `general_terms` does, in closed form. The weights are the expected second derivatives."""
    out[SLOPES], out[WEIGHTS] = terms.slope_and_weight(noise, y, m, dispersion, given, True)
    if noise > LOGNORMAL and not out[WEIGHTS]:
        return
    if noise == POISSON:
        out[HESSIAN] = y / m / m
        return
    out[SLOPES + 1], out[WEIGHTS + 1] = terms.dispersion_terms(noise, y, m, dispersion, given)
    if noise <= LOGNORMAL:
        out[HESSIAN] = out[WEIGHTS] - (0.0 if noise == NORMAL else out[SLOPES] / m)
        out[HESSIAN + 4], mixed = 2 * (1 - out[SLOPES + 1]), -2 * out[SLOPES]
    else:
        size = dispersion * given
        out[HESSIAN], mixed = y / m / m - (y + size) / (m + size) ** 2, size * (m - y) / (m + size) ** 2
        above = terms.dispersion_terms(noise, y, m, dispersion * _STEP_FACTOR, given)[0]
        below = terms.dispersion_terms(noise, y, m, dispersion / _STEP_FACTOR, given)[0]
        out[HESSIAN + 4] = (above - below) / (2 * np.log(_STEP_FACTOR))
    out[HESSIAN + 1] = out[HESSIAN + 3] = mixed


@kernel
def noise_terms(fit: Likelihood, means: np.ndarray, dispersions: np.ndarray, dfs: np.ndarray) -> np.ndarray:
    """Return the terms of each observation's cost, as densities.py lays them out.

    Each observation has an entry in the arguments. Its dispersion leaves out the factor that the fit has as `given`.
    """
    found = np.zeros((len(means), TERMS))
    for column in range(fit.columns):
        for one in range(fit.first[column], fit.first[column + 1]):
            noise, y, m, out = fit.noise[column], fit.data[one], means[one], raw(found[one])
            if fit.is_plain[column]:
                _plain_terms(noise, y, m, dispersions[one], fit.given[one], out)
            else:
                side = fit.data[len(means) + fit.columns + one]
                call_at(fit.general, noise, y, m, dispersions[one] * fit.given[one], dfs[one], side, 2, out)
    return found

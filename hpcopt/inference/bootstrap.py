"""The parametric bootstrap: fits to data that are simulated from the fit."""

import numpy as np

from hpcopt.inference.optimum import with_sds
from hpcopt.problems.fit import noise
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.fit.series import FitSeries
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.problems.likelihood.penalties import Quadratic
from hpcopt.problems.likelihood.terms import Likelihood
from hpcopt.solvers.lm.descent import descend
from hpcopt.solvers.lm.state import Rules
from hpcopt.usercode.arguments import Values

RULES = Rules(iterations=200, tolerance=1e-4, radius=0.1)


def unbiased(fit: Likelihood, values: np.ndarray) -> np.ndarray:
    """Scale up the estimated sds, which are too small because the fit has absorbed some of the noise."""
    count, values = int(fit.first[-1]), values.copy()
    values[:, fit.variables :] *= np.sqrt(count / max(1, count - fit.variables))
    return values


def simulated(
    problem: FitProblem,
    objective: LikelihoodObjective,
    values: Values,
    x: np.ndarray,
    rng: np.random.Generator,
    count: int,
) -> np.ndarray:
    """Return `count` datasets that are drawn from the fit at the whole candidate `x`."""
    fit, series = objective.likelihood, problem.series(values).fitted()
    natural = unbiased(fit, objective.natural(x[None]))
    outlook = problem.layout.outlook(problem.with_free(values), fit, series.column, x[None], natural)
    drawn = outlook.with_given(series.dispersion).rows([0] * count).draw(rng)
    datasets = noise.dataset(fit, *_censored_likewise(series, drawn))
    if not fit.prior_count:
        return datasets
    # A prior is like one more observation. So its slope is drawn afresh, or the refits would take its centre as known.
    _, slopes, seconds, _ = problem.layout.prior_terms(natural[:, : fit.variables])[:, 0]
    tilts = np.sqrt(np.where(seconds > 0, seconds, slopes**2)) * rng.standard_normal((count, fit.variables)) - slopes
    flat = Quadratic.zero(fit.variables)._replace(centre=x[: fit.variables])
    return np.hstack([datasets, [flat._replace(gradient=tilt).packed() for tilt in tilts]])


def for_simulated(objective: LikelihoodObjective) -> LikelihoodObjective:
    """Return the objective that takes the datasets of `simulated`."""
    return objective.plus(Quadratic.zero(objective.variables.size)) if objective.likelihood.prior_count else objective


def _censored_likewise(series: FitSeries, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and their sides. A row that was not censored has the outermost limit of its column."""
    sides = np.zeros(drawn.shape)
    for side in np.unique(series.side[series.side != 0]).tolist():
        limits = np.full(series.column.max() + 1, -np.inf)
        np.maximum.at(limits, series.column[series.side == side], side * series.value[series.side == side])
        # A value that was measured beyond that limit shows that its row has no such limit.
        own = np.where(
            series.side == side, side * series.value, np.where(limits > -np.inf, limits, np.inf)[series.column]
        )
        is_beyond = (side * drawn > own) & ((series.side != 0) | (side * series.value <= own))
        drawn, sides = np.where(is_beyond, side * own, drawn), np.where(is_beyond, side, sides)
    return drawn, sides


def refit(
    problem: FitProblem,
    objective: LikelihoodObjective,
    values: Values,
    x: np.ndarray,
    rng: np.random.Generator,
    count: int,
) -> np.ndarray:
    """Fit `count` simulated datasets. Return a whole candidate for each, or NaN where its fit failed."""
    datasets = simulated(problem, objective, values, x, rng, count)
    starts = np.repeat(objective.whole(x[None, : objective.variables.size]), count, axis=0)
    found = descend(for_simulated(objective), starts, RULES, datasets=datasets)
    return np.where(np.isfinite(found.cost)[:, None], with_sds(problem, objective, found.x, datasets), np.nan)

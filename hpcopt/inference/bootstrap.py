"""The parametric bootstrap: fits to data that are simulated from the fit, and the bands that they give."""

from statistics import NormalDist

import numpy as np

from hpcopt.inference.optimum import with_sds
from hpcopt.problems.fit import noise
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.problems.likelihood.terms import Likelihood
from hpcopt.solvers.lm.descent import descend
from hpcopt.solvers.lm.state import Rules
from hpcopt.solvers.run import generator
from hpcopt.usercode.arguments import Values

_RULES = Rules(iterations=200, tolerance=1e-4, radius=0.1)
_PREDICTIONS = 1000  # Each future observation is drawn this many times.
_AT_ONCE = 500  # So many observations are drawn together.


def dispersions_of(fit: Likelihood, given: np.ndarray, natural_values: np.ndarray) -> np.ndarray:
    """Return the sd or size, shaped (candidate, observation), from `given` or else from each candidate."""
    entries = fit.dispersion[noise.columns_of(fit)]
    return np.where(entries >= 0, natural_values[:, entries], given)


def unbiased(fit: Likelihood, values: np.ndarray) -> np.ndarray:
    """Scale up the estimated sds, which are too small because the fit has absorbed some of the noise."""
    count, values = int(fit.first[-1]), values.copy()
    values[:, fit.variables :] *= np.sqrt(count / max(1, count - fit.variables))
    return values


def refit(
    problem: FitProblem, objective: LikelihoodObjective, values: Values, x: np.ndarray, key: int, count: int
) -> np.ndarray:
    """Fit `count` simulated datasets. Return a whole candidate for each, or NaN where its fit failed."""
    fit, series = objective.likelihood, problem.series(values).fitted()
    mean = np.repeat(problem.predict(fit, problem.records(fit, x[None])), count, axis=0)
    given = problem.given_dispersions(values, series)
    dispersions = dispersions_of(fit, given, unbiased(fit, objective.natural(x[None])))
    datasets = noise.dataset(fit, noise.draw(fit.noise[series.column], mean, dispersions, generator(key)))
    starts = np.repeat(objective.whole(x[None, : fit.variables]), count, axis=0)
    found = descend(objective, starts, _RULES, datasets=datasets)
    refits = with_sds(problem, objective, found.x, datasets)
    return np.where(np.isfinite(found.cost)[:, None], refits, np.nan)


def limits(samples: np.ndarray) -> np.ndarray:
    """Return the limits of the middle 95 % along the first axis, ignoring NaN. A new sample has that chance inside."""
    ordered, counts = np.sort(samples, axis=0), np.sum(~np.isnan(samples), axis=0)
    found = np.full((2, *samples.shape[1:]), np.nan)
    for side, share in enumerate((0.025, 0.975) if len(samples) else ()):
        place = np.clip(share * (counts + 1) - 1, 0, np.maximum(counts - 1, 0))
        ranks = np.array([np.floor(place), np.ceil(place)], int)
        below, above = np.take_along_axis(ordered, ranks, 0)
        with np.errstate(invalid="ignore"):
            found[side] = np.where(below == above, below, below + place % 1 * (above - below))
    return np.where(counts >= 39, found, np.nan)


def bands(kinds: np.ndarray, means: np.ndarray, dispersions: np.ndarray, key: int) -> tuple[np.ndarray, ...]:
    """Return the limits of the means, and then those of new observations."""
    (lower, upper), (least, most) = limits(means), prediction_limits(kinds, means, dispersions, key)
    return lower, upper, np.minimum(least, lower), np.maximum(most, upper)  # Far ahead, sampling can swap them.


def prediction_limits(kinds: np.ndarray, means: np.ndarray, dispersions: np.ndarray, key: int) -> np.ndarray:
    """Return the 95 % limits for new observations, given the means and dispersions of each refit."""
    repeats, rng = (-(-_PREDICTIONS // max(1, len(means))), 1), generator(key)
    # Evenly spaced quantiles, the same at every time, give a smooth band where the noise is continuous.
    count, found = repeats[0] * len(means), []
    normals = rng.permutation([NormalDist().inv_cdf(rank / (count + 1)) for rank in range(1, count + 1)])[:, None]
    for first in range(0, len(kinds), _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        some_means, some_dispersions = np.tile(means[:, part], repeats), np.tile(dispersions[:, part], repeats)
        found.append(limits(noise.draw(kinds[part], some_means, some_dispersions, rng, normals)))
    return np.hstack(found)

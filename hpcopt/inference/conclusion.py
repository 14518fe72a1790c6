"""Computes what a store keeps of a fit: estimates with intervals, the data beside the model, and curves with bands."""

import numpy as np

from hpcopt.inference import bootstrap
from hpcopt.parameters.arrays import with_entries
from hpcopt.problems.fit import noise
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.fit.series import FitSeries
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.simulation.refinement import SolveSettings
from hpcopt.store.intervals import EstimateDoubt
from hpcopt.store.records import State
from hpcopt.usercode.arguments import Values

_CURVE_STEPS = 100
_EPOCH = 719163  # This is the ordinal of 1970-01-01, from which a store counts dates.


def conclude(problem: FitProblem, objective: LikelihoodObjective, values: Values, given: State, key: int) -> State:
    refits = given["refits"][~np.isnan(given["refits"]).any(axis=1)]
    candidates = np.vstack([given["x"], refits])
    results = {"fit_cost": given["cost"], "fit_error": given["error"], "fit_is_settled": given["is_settled"]}
    results |= {"fit_has_powers": given["are_powers"], "fit_error_column": given["error_column"]}
    results |= {f"fit_{name}_needed": given[f"{name}_needed"] for name in SolveSettings._fields}
    results |= _estimates(problem, objective, values, given, candidates)
    return results | _curves(problem, objective, values, candidates, key)


def _estimates(
    problem: FitProblem, objective: LikelihoodObjective, values: Values, given: State, candidates: np.ndarray
) -> State:
    variables, size = objective.variables, candidates.shape[1]
    is_log, found = problem.logarithmic_entries, objective.natural(candidates)
    errors = np.sqrt(np.diag(given["covariance"])) * np.where(is_log, found[0], 1)
    errors[np.flatnonzero(variables.is_integer | (given["bound"] != 0))] = np.nan
    derived = np.empty((len(found), len(problem.model.derived)))
    for number, row in enumerate(found if derived.size else ()):
        derived[number] = problem.model.derived_values(with_entries(values, variables.by_name(row)))
    ends, profiles = np.full((2, size), np.nan), [np.empty((2, 0))] * (size + derived.shape[1])
    limits = np.zeros((2, len(profiles)))
    for entry in (entry for entry in range(size) if f"end {entry, 1}" in given):
        end, steps, costs = (
            np.hstack([given[f"{name} {entry, side}"] for side in (-1, 1)]) for name in ("end", "values", "costs")
        )
        limits[:, entry] = [given[f"limit {entry, side}"] for side in (-1, 1)]
        steps, first = np.unique(steps, return_index=True)
        ends[:, entry] = np.where(np.isinf(end), end, np.exp(end)) if is_log[entry] else end
        profiles[entry] = np.array([np.exp(steps) if is_log[entry] else steps, costs[first]])
    with np.errstate(invalid="ignore"):
        scatter = derived[1:].std(axis=0, ddof=1) if len(derived) > 2 else np.full(derived.shape[1], np.nan)
    lower, upper = np.hstack([ends, bootstrap.limits(derived[1:])])
    errors, doubts = np.append(errors, scatter), np.pad(given["doubts"], (0, len(scatter)))
    is_void = not given["is_settled"] or (doubts & EstimateDoubt.EXACT).any()
    errors[(is_void | (doubts & EstimateDoubt.ROUGH > 0)) & ~np.isinf(errors)] = np.nan
    return {
        "estimate": np.append(found[0], derived[0]),
        "estimate_lower": lower,
        "estimate_upper": upper,
        "estimate_error": errors,
        "estimate_doubts": doubts,
        "estimate_weights": padded(list(np.pad(given["weights"], ((0, 0), (0, len(scatter)))).T)),
        "estimate_lower_limit": limits[0],
        "estimate_upper_limit": limits[1],
        "estimate_bound": np.pad(given["bound"], (0, len(lower) - variables.size)),
        "profile_value": padded([one[0] for one in profiles]),
        "profile_cost": padded([one[1] for one in profiles]),
    }


def _curves(
    problem: FitProblem, objective: LikelihoodObjective, values: Values, candidates: np.ndarray, key: int
) -> State:
    """Compute the fitted curves and their bands. The first candidate is the fit, and the others are refits."""
    series, measures, fitted = problem.series(values), problem.request.measures, objective.likelihood
    changes = np.array([one.change for one in measures])
    lead = problem.lead(problem.with_free(values, candidates[0]))
    level = np.linspace(max(-lead, series.times[0] - np.ptp(series.times)), series.times[-1], _CURVE_STEPS + 1)
    level = np.union1d(level if problem.model.is_continuous else level.round(), series.times)
    covered = (series.times + lead > 0) | np.isin(np.arange(len(series.times)), series.time[changes[series.column]])
    grids = [
        (series.times[covered], earlier[covered]) if one.change else (level, level)
        for one, earlier in zip(measures, series.beginnings, strict=True)
    ]
    column = np.repeat(np.arange(len(measures)), [len(times) for times, _ in grids])
    now, earlier = (np.concatenate(part) for part in zip(*grids, strict=True))
    fit, found = problem.means(values, column, now, earlier), objective.natural(candidates)
    means = problem.predict(fit, problem.records(fit, candidates))
    # Every observation lies on its column's curve. One whose sd is in the table lends it to its place there.
    places = np.concatenate([
        fit.first[number] + np.searchsorted(times, series.times[series.time[series.column == number]])
        for number, (times, _) in enumerate(grids)
    ])  # fmt: skip
    own, given = problem.given_dispersions(values, series), problem.column_dispersions(values)[column]
    given[places] = own
    dispersions = bootstrap.dispersions_of(fit, given, bootstrap.unbiased(fitted, found[1:]))
    bands = bootstrap.bands(fit.noise[column], means[1:], dispersions, key)
    dispersion = np.where(np.isnan(own), bootstrap.dispersions_of(fit, given, found[:1])[0, places], own)
    mean = means[0, places]
    if np.isnan(means[0]).all():  # The model fails after the last fitted row.
        mean[~series.is_held_out] = problem.predict(fitted, problem.records(fitted, candidates[:1]))[0]
    residuals = noise.residuals(fit.noise[series.column], series.value, mean, dispersion)
    results = curve_results(problem, series, column, places, (now, means[0], *bands), mean, residuals)
    return results | {"fit_refits": np.sum(~np.isnan(means[1:]).all(axis=1))}


def curve_results(
    problem: FitProblem,
    series: FitSeries,
    column: np.ndarray,
    places: np.ndarray,
    curves: tuple[np.ndarray, ...],
    mean: np.ndarray,
    residuals: np.ndarray,
) -> State:
    """`curves` are the times, the means and the `bands`, in order of `column`. The observations lie at the `places`."""
    origin, edges = series.origin - _EPOCH * problem.data.has_dates, 1 + np.flatnonzero(np.diff(column))
    curves, low, high = (curves[0] + origin, *curves[1:]), curves[4][places], curves[5][places]
    names = "curve_time", "curve", "curve_lower", "curve_upper", "curve_prediction_lower", "curve_prediction_upper"
    return {name: padded(np.split(curve, edges)) for name, curve in zip(names, curves, strict=True)} | {
        "observed": series.value,
        "observed_time": series.times[series.time] + origin,
        "observed_column": series.column,
        "observed_is_held_out": series.is_held_out,
        "observed_is_inside": np.where(np.isnan(low), np.nan, (low <= series.value) & (series.value <= high)),
        "observed_mean": mean,
        "observed_residual": residuals,
    }


def padded(rows: list[np.ndarray]) -> np.ndarray:
    table = np.full((len(rows), max(1, *map(len, rows))), np.nan)
    for number, row in enumerate(rows):
        table[number, : len(row)] = row
    return table

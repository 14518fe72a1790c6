"""Computes what a store keeps of a fit by maximum likelihood: estimates with intervals, and curves with bands."""

import numpy as np

from hpcopt.inference.bootstrap import unbiased
from hpcopt.inference.curves import limits, padded, solved_curves
from hpcopt.inference.derived import DerivedQuantities
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.simulation.refinement import SolveSettings
from hpcopt.store.intervals import EstimateDoubt
from hpcopt.store.records import State
from hpcopt.usercode.arguments import Values


def conclude(problem: FitProblem, objective: LikelihoodObjective, values: Values, given: State, key: int) -> State:
    is_refitted = ~np.isnan(given["refits"]).any(axis=1)
    candidates = np.vstack([given["x"], given["refits"][is_refitted]])
    natural = objective.natural(candidates)
    results = of_optimum(problem, objective, given) | _estimates(problem, values, given, natural)
    if is_refitted.size:  # A refit that has failed keeps its place, so that those of a joint fit's groups line up.
        draws = np.full((len(results["estimate"]), 1, is_refitted.size), np.nan)
        draws[:, 0, is_refitted] = results["estimate_draws"]
        results["estimate_draws"] = draws
    else:
        del results["estimate_draws"]
    natural[1:] = unbiased(objective.likelihood, natural[1:])
    return results | solved_curves(problem, values, candidates, natural, key, False)


def of_optimum(problem: FitProblem, objective: LikelihoodObjective, given: State) -> State:
    """Return what a store keeps of the optimum itself."""
    results = {"fit_cost": given["cost"], "fit_error": given["error"], "fit_is_settled": given["is_settled"]}
    results |= {"fit_has_powers": given["are_powers"], "fit_error_column": given["error_column"]}
    results |= {f"fit_{name}_needed": given[f"{name}_needed"] for name in SolveSettings._fields}
    more = ((0, 0), (0, len(problem.model.derived)))
    results["estimate_weights"] = padded(list(np.pad(given["weights"], more).T))
    return results | prior_cost(problem, objective.natural(given["x"][None])[0])


def prior_cost(problem: FitProblem, natural: np.ndarray) -> State:
    return {"fit_prior_cost": problem.layout.prior_terms(natural[None])[0].sum()} if problem.request.priors else {}


def _estimates(problem: FitProblem, values: Values, given: State, natural: np.ndarray) -> State:
    """The first row of `natural` is the fit, and the others are refits."""
    variables, size, derived = problem.variables, natural.shape[1], DerivedQuantities(problem, values)
    found = np.hstack([natural, derived.at(natural)])
    is_log = np.pad(problem.logarithmic_entries, (0, len(derived)))
    errors = np.sqrt(np.diag(given["covariance"])) * np.where(is_log[:size], natural[0], 1)
    errors[np.flatnonzero(variables.is_integer | (given["bound"] != 0))] = np.nan
    errors = np.append(
        errors, [_derived_error(derived, number, given, found[1:, size + number]) for number in range(len(derived))]
    )
    ends, profiles = np.full((2, len(errors)), np.nan), [np.empty((2, 0))] * len(errors)
    stops, doubts = np.zeros((2, len(errors))), np.pad(given["doubts"], (0, len(derived)))
    for entry in (entry for entry in range(len(errors)) if f"end {entry, 1}" in given):
        end, steps, costs = (
            np.hstack([given[f"{name} {entry, side}"] for side in (-1, 1)]) for name in ("end", "values", "costs")
        )
        stops[:, entry] = [given[f"limit {entry, side}"] for side in (-1, 1)]
        steps, first = np.unique(steps, return_index=True)
        ends[:, entry] = np.where(np.isinf(end), end, np.exp(end)) if is_log[entry] else end
        profiles[entry] = np.array([np.exp(steps) if is_log[entry] else steps, costs[first]])
        if entry >= size and np.isnan(end).any():
            if derived.is_constant(entry - size, natural[0]):
                ends[:, entry], errors[entry] = found[0, entry], 0.0
            else:
                doubts[entry] |= EstimateDoubt.BOOTSTRAPPED
    ends[:, size:] = np.where(np.isnan(ends[:, size:]), limits(found[1:, size:]), ends[:, size:])
    is_void = not given["is_settled"] or (doubts & EstimateDoubt.EXACT).any()
    errors[(is_void | (doubts & EstimateDoubt.ROUGH > 0)) & ~np.isinf(errors)] = np.nan
    return {
        "estimate": found[0],
        "estimate_lower": ends[0],
        "estimate_upper": ends[1],
        "estimate_error": errors,
        "estimate_doubts": doubts,
        "estimate_lower_limit": stops[0],
        "estimate_upper_limit": stops[1],
        "estimate_bound": np.pad(given["bound"], (0, len(errors) - variables.size)),
        "estimate_draws": found[1:].T,
        "profile_value": padded([one[0] for one in profiles]),
        "profile_cost": padded([one[1] for one in profiles]),
    }


@np.errstate(all="ignore")
def _derived_error(derived: DerivedQuantities, number: int, given: State, refits: np.ndarray) -> float:
    """Carry the parameters' covariance over, or take the scatter of the refits where one of them has no error."""
    _, gradient = derived.linearised(number, given["x"], given["errors_alone"])
    (used,) = np.nonzero(gradient)
    variance = gradient[used] @ given["covariance"][np.ix_(used, used)] @ gradient[used]
    if 0 < variance < np.inf and not (given["doubts"][used].any() or given["bound"][used].any()):
        return float(np.sqrt(variance))
    return float(refits.std(ddof=1)) if len(refits) > 1 else np.nan

"""Computes what a store keeps of a posterior: its draws, their summaries, and the reasons to doubt them."""

import numpy as np

from hpcopt.inference.conclusion import of_optimum
from hpcopt.inference.curves import solved_curves
from hpcopt.inference.derived import DerivedQuantities
from hpcopt.inference.filtered.runs import FilteredFit
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.sampling.convergence import mixing
from hpcopt.sampling.moves import bounded
from hpcopt.solvers.run import generator
from hpcopt.store.intervals import EstimateDoubt
from hpcopt.store.records import State
from hpcopt.usercode.arguments import Values

_FOR_BANDS, _FOR_FILTERED_BANDS = 1000, 200
_BINS, _VALLEY = 50, 4.0  # Modes are apart if one of so many equal parts of the mass is this much thinner than both.
_ONLY_PRIOR = 0.06  # A posterior is only its prior if their distribution functions are nowhere further apart.
_RESTING = 0.2  # A posterior rests on a bound if its density there is this share of its highest.
_PRIOR_STEPS = 81


def conclude_chains(
    problem: FitProblem, objective: LikelihoodObjective, values: Values, given: State, key: int
) -> State:
    (chains, length, size), ends, rng = given["draws"].shape, given["ends"], generator(key)
    candidates = bounded(given["draws"].reshape(-1, size), ends, np.ones(size), np.zeros(size))[0]
    natural = objective.natural(candidates)
    draws = np.hstack([natural, DerivedQuantities(problem, values).at(natural)]).T.reshape(-1, chains, length)
    with np.errstate(invalid="ignore"):
        lower, middle, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=(1, 2))
        results = {"estimate": middle, "estimate_lower": lower, "estimate_upper": upper, "estimate_draws": draws}
        results |= {"estimate_error": draws.std(axis=(1, 2), ddof=1), "fit_steps": given["steps"]}
    results["estimate_r_hat"], results["estimate_ess"] = np.transpose([mixing(one) for one in draws])
    shapes = [_shape(problem, entry, candidates[:, entry], ends[:, entry]) for entry in range(size)]
    for name in shapes[0]:
        found = np.array([one[name] for one in shapes], float)
        blank = np.full((len(draws) - size, *found.shape[1:]), 0 if name == "estimate_doubts" else np.nan)
        results[name] = np.concatenate([found, blank])
    if particles := int(given["particles"]):
        chosen = natural[rng.choice(len(natural), _FOR_FILTERED_BANDS, replace=False)]
        return results | FilteredFit(problem, values).at_median(middle[:size], chosen, particles, rng)
    results["estimate_doubts"][:size] += given["doubts"] & EstimateDoubt.TIED
    chosen = candidates[rng.choice(len(candidates), min(_FOR_BANDS, len(candidates)), replace=False)]
    chosen = np.vstack([np.median(candidates, axis=0), chosen])
    curves = solved_curves(problem, values, chosen, objective.natural(chosen), key, True)
    return results | of_optimum(problem, objective, given) | curves | {"fit_tried": np.array(len(chosen) - 1)}


def _shape(problem: FitProblem, entry: int, draws: np.ndarray, ends: np.ndarray) -> State:
    """Describe one entry's draws, which are on the scale that is searched, as are the `ends`."""
    prior, is_log = problem.request.priors.get(problem.request.unknowns[entry]), problem.logarithmic_entries[entry]

    def natural(x: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(x) if is_log else x)

    def below(x: np.ndarray) -> np.ndarray:
        mass, (low, high) = (prior.below(natural(one)) if prior else one for one in (x, ends))
        return np.asarray((mass - low) / (high - low))

    edges = np.quantile(draws, shares := np.linspace(0, 1, _BINS + 1))
    widths = np.diff(np.concatenate([ends[:1], edges[1:-1], ends[1:]]))
    usual = (edges[5:] - edges[:-5]).min() / 5
    doubts = EstimateDoubt.ON_LOWER * (usual > _RESTING * widths[0]) + EstimateDoubt.ON_UPPER * (
        usual > _RESTING * widths[-1]
    )
    if np.abs(below(edges) - shares)[1:-1].max() < _ONLY_PRIOR:
        doubts = EstimateDoubt.ONLY_PRIOR
    widths = np.diff(edges)
    narrowest = np.maximum(np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1])
    with np.errstate(all="ignore"):
        depths = np.nan_to_num(widths / narrowest, posinf=0)
    valley, has_gap = int(depths.argmax()), depths.max() > _VALLEY
    gap, reach = edges[valley : valley + 2].mean(), edges[-2] - edges[1]
    grid = np.linspace(max(ends[0], edges[1] - reach), min(ends[1], edges[-2] + reach), _PRIOR_STEPS)
    return {
        "estimate_doubts": np.array(doubts),
        "estimate_gap": natural(gap) if has_gap else np.array(np.nan),
        "estimate_gap_share": np.mean(draws < gap) if has_gap else np.array(np.nan),
        "profile_value": natural(grid),
        "profile_prior": below(grid),
    }

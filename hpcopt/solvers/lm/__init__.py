"""Levenberg-Marquardt for a likelihood: Gauss-Newton steps in a trust region, from the best of a few random starts."""

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.memory import LANES
from hpcopt.kernels.streams import uniform
from hpcopt.parameters import Parameter, whole
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.solvers.base import FusedSearch, Solver
from hpcopt.solvers.lm.plateaus import descend_past_plateaus
from hpcopt.solvers.lm.state import Rules
from hpcopt.solvers.run import BUDGET, STALLED, Assignment, Outcome

_MOST_DRAWS = 200  # A run may draw so many starts in search of one that has a finite cost.


@kernel
def _uniforms(keys: np.ndarray, first: int, count: int) -> np.ndarray:
    shares = np.empty((len(keys), count))
    for number in range(len(keys)):
        for entry in range(count):
            shares[number, entry] = uniform(keys[number], first + entry)
    return shares


def _starts(assignment: Assignment, keys: np.ndarray, is_rough: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each run's start, which is NaN if it found none, and the evaluations that this took."""
    objective, settings, _, guess, budget = assignment
    assert isinstance(objective, LikelihoodObjective)
    variables, spent, drawn = objective.variables, np.zeros(len(keys)), 0
    if guess is not None and np.isfinite(objective.costs(guess[None])[0]):
        return np.tile(guess, (len(keys), 1)), spent
    starts, left = np.full((len(keys), variables.size), np.nan), np.arange(len(keys))
    while len(left) and drawn < _MOST_DRAWS and (draws := min(settings["draws"], budget - 1 - drawn) or not drawn):
        shares = _uniforms(keys[left], drawn * variables.size, draws * variables.size).reshape(-1, variables.size)
        candidates = variables.at(shares)
        if budget == 1:
            return candidates, spent
        costs = (objective.rough if is_rough else objective).costs(candidates).reshape(len(left), draws)
        best, is_found = np.arange(len(left)) * draws + costs.argmin(axis=1), np.isfinite(costs.min(axis=1))
        starts[left[is_found]], drawn = candidates[best[is_found]], drawn + draws
        spent[left], left = drawn, left[~is_found]
    return starts, spent


def fused(assignment: Assignment, keys: np.ndarray) -> Outcome:
    """Rough solves may lead a run to where an exact one fails, as at the edge of a blow-up. It then goes without."""
    assert isinstance(assignment.objective, LikelihoodObjective)
    outcome, has_started = _runs(assignment, keys, assignment.objective.shares_plan)
    for row in np.flatnonzero(has_started & (outcome.cost == np.inf) & (outcome.status != BUDGET)).tolist():
        if (left := assignment.budget - int(outcome.evaluations[row])) > 1 and assignment.objective.shares_plan:
            outcome.go_on([row], _runs(assignment._replace(budget=left), keys[[row]], False)[0])
    return outcome


def _runs(assignment: Assignment, keys: np.ndarray, is_rough: bool) -> tuple[Outcome, np.ndarray]:
    objective, settings, targets, guess, budget = assignment
    assert isinstance(objective, LikelihoodObjective)
    (starts, spent), size = _starts(assignment, keys, is_rough), objective.variables.size
    outcome, started = Outcome.blank(len(keys), size, len(targets)), ~np.isnan(starts[:, 0])
    outcome.evaluations[:], outcome.status[:] = spent, np.where(spent + 1 >= budget, BUDGET, STALLED)
    rules = Rules(
        settings["iterations"], settings["tolerance"], settings["radius"], budget, is_far=is_rough and guess is None
    )
    found = descend_past_plateaus(objective, objective.whole(starts[started]), rules, targets, spent[started])
    outcome.solution[started] = found.x[:, :size]
    for name in ("cost", "evaluations", "status", "reached"):
        getattr(outcome, name)[started] = getattr(found, name)
    return outcome, started


def prepare(assignment: Assignment) -> None:
    fused(assignment._replace(budget=3), np.zeros(1, np.uint64))


solver = Solver(
    settings={
        "draws": whole(8, 1, 10_000),
        "radius": Parameter(Rules().radius, above=0),
        "iterations": whole(Rules().iterations),
        "tolerance": Parameter(Rules().tolerance, at_least=0),
    },
    search=FusedSearch(fused, LANES, finds_its_start=True),
    forms=("likelihood",),
    prepare=prepare,
)

"""The one driver: gives any solver its budget, its guess and a polish, and takes its fast path where it has one."""

import contextlib
import importlib
from collections.abc import Callable, Sequence

import numpy as np

from hpcopt.catalogue import SOLVERS
from hpcopt.kernels.memory import LANES
from hpcopt.parameters import OneOf, Parameter, Parsed, optional, plain, whole
from hpcopt.problems.base import Problem
from hpcopt.problems.ensembles import EnsembleObjective
from hpcopt.problems.objective import CompiledObjective, NoisyObjective
from hpcopt.solvers import lbfgs, stages
from hpcopt.solvers.base import FusedSearch, OwnSolver, Part, PooledSearch, Solver
from hpcopt.solvers.generations import Generations
from hpcopt.solvers.run import BUDGET, STALLED, Assignment, BudgetSpent, Hooks, NoisyRun, Outcome, Run, generator

OWN_SOLVERS_BUDGET = 1_000_000  # A user's search has a budget by default, since it may rely on being ended.
_MOST_RETRIES, _LEAST_PROGRESS = 5, 0.99  # A retry must bring the violation below this share to earn another.
_SCOUTED = {True: 10_000, False: 1000}  # So many random candidates are tried, by whether the cost is compiled.


def own_settings(solver: Solver, problem: Problem) -> dict[str, Parameter]:
    return dict(solver.settings(problem) if callable(solver.settings) else solver.settings)


def common_settings(solver: Solver, problem: Problem) -> dict[str, Parameter]:
    """Return the settings that the driver adds. A user's solver keeps any of these names that it has itself."""
    settings: dict[str, Parameter] = {}
    if not solver.finds_fronts:
        budget = whole(OWN_SOLVERS_BUDGET, 2 if problem.is_discrete else 1, 10**15)
        settings["max_evaluations"] = budget if isinstance(solver, OwnSolver) else optional(budget)
    if not solver.finds_fronts and not problem.is_discrete:
        settings["guess"] = Parsed(None, plain, "a number, a list, a table by name, or the path of a store")
        if solver is not lbfgs.solver:
            settings["polish"] = OneOf("none", ("none", "lbfgs"))
    own = own_settings(solver, problem)
    return {name: setting for name, setting in settings.items() if name not in own}


def prepare(solver: Solver, assignment: Assignment, polish: bool) -> None:
    try:
        solver.prepare(assignment)
    except Exception as error:
        raise assignment.objective.explained(error) from None
    if isinstance(assignment.objective, NoisyObjective):
        solve(solver, assignment._replace(budget=min(assignment.budget, 10)), np.zeros(1, np.uint64))
    elif isinstance(solver.search, Generations):
        solver.search.prepare(assignment)
    if isinstance(objective := assignment.objective, EnsembleObjective):
        for stage in (objective.best_fit, objective.only_holding(objective.pools.first[:1])):
            prepare(solver, assignment._replace(objective=stage), polish)
    if polish:
        lbfgs.prepare(assignment)


def solve(
    solver: Solver,
    assignment: Assignment,
    keys: np.ndarray,
    polish: bool = False,
    hooks: Callable[[int], Hooks] = lambda number: Hooks(),
) -> Outcome:
    """Make one run for each key. `hooks` is called with a key's index."""
    if isinstance(assignment.objective, EnsembleObjective):
        runs = [_in_stages(solver, assignment, keys[row : row + 1], polish, hooks(row)) for row in range(len(keys))]
        return Outcome.joined(runs)
    return _solve(solver, assignment, keys, polish, hooks)


def _in_stages(solver: Solver, assignment: Assignment, key: np.ndarray, polish: bool, hooks: Hooks) -> Outcome:
    """Only the first stage has the hooks, since a checkpoint and other ranks' scores are of that one's objective."""

    def descend(stage: Assignment) -> Outcome:
        settings = stage.settings if solver is lbfgs.solver else lbfgs.DEFAULTS
        return solve(lbfgs.solver, stage._replace(settings=settings), key)

    if solver is lbfgs.solver:
        return stages.by_descents(assignment, descend, int(key[0]))
    assert isinstance(assignment.objective, EnsembleObjective)
    first = assignment._replace(budget=stages.first_budget(assignment.objective, assignment.budget))
    outcome = _solve(solver, first, key, False, lambda _: hooks)
    if polish and outcome.cost[0] < np.inf:
        return stages.by_descents(assignment, descend, int(key[0]), outcome)
    return stages.with_reserve(assignment, lambda stage: solve(solver, stage, key), outcome)


def _solve(
    solver: Solver, assignment: Assignment, keys: np.ndarray, polish: bool, hooks: Callable[[int], Hooks]
) -> Outcome:
    outcome, objective, search = _search(solver, assignment, keys, hooks), assignment.objective, solver.search
    finds_its_start = isinstance(search, PooledSearch) or (isinstance(search, FusedSearch) and search.finds_its_start)
    if not (finds_its_start or solver.finds_fronts or isinstance(objective, NoisyObjective)):
        for row in np.flatnonzero(outcome.cost >= objective.ceiling).tolist():
            _keep_looking(solver, assignment, int(keys[row]), Hooks(score=hooks(row).score), outcome, row)
    if polish:
        lbfgs.polish(assignment, keys, outcome)
    if objective.is_constrained and not solver.finds_fronts:
        outcome.stall_unsolved(objective.ceiling)
    return outcome


def solve_pooled(solver: Solver, parts: Sequence[Part]) -> list[Outcome]:
    """Make the same runs as `solve`, but with several points sharing the lanes."""
    assert isinstance(solver.search, PooledSearch)
    outcomes = solver.search.runs(parts)
    for (assignment, _), outcome in zip(parts, outcomes, strict=True):
        outcome.stall_unsolved(assignment.objective.ceiling)
    return outcomes


def _search(solver: Solver, assignment: Assignment, keys: np.ndarray, hooks: Callable[[int], Hooks]) -> Outcome:
    if isinstance(search := solver.search, PooledSearch):
        return search.runs([Part(assignment, keys)])[0]
    if isinstance(search, FusedSearch):
        if isinstance(assignment.objective, CompiledObjective):
            return _fused(search, assignment, keys)
        assert search.plain
        search = search.plain
    outcome, fronts = Outcome.blank(len(keys), assignment.objective.variables.size, len(assignment.targets)), []
    for number, key in enumerate(keys.tolist()):
        is_noisy = isinstance(assignment.objective, NoisyObjective)
        run = NoisyRun(assignment, key) if is_noisy else Run(assignment, key, hooks(number))
        try:
            if run.guess is not None and not run.hooks.saved:
                run.cost(run.guess[None])
            outcome.status[number] = search(run)
        except BudgetSpent:
            outcome.status[number] = BUDGET
        run.conclude()
        outcome.keep(number, run)
        fronts += [run.front] if run.front else []
    return outcome._replace(fronts=tuple(fronts))


def _fused(fused: FusedSearch, assignment: Assignment, keys: np.ndarray) -> Outcome:
    """Evaluate any guess first, as the plain path does. It stands unless the search beats it."""
    objective, _, targets, guess, budget = assignment

    def search(room: int) -> Outcome:
        try:
            return fused.runs(assignment._replace(budget=room), keys)
        except Exception as error:
            raise objective.explained(error) from None

    if guess is None:
        return search(budget)
    outcome, (cost,) = Outcome.blank(len(keys), len(guess), len(targets)), objective.costs(guess[None])
    outcome.cost[:], outcome.evaluations[:], outcome.solution[:], outcome.status[:] = cost, 1, guess, BUDGET
    outcome.reached[:, cost <= targets] = 1
    if budget > 1:
        outcome.go_on(slice(None), search(budget - 1))
    return outcome


def _keep_looking(solver: Solver, assignment: Assignment, key: int, hooks: Hooks, outcome: Outcome, row: int) -> None:
    """Retry a run that found no solution: sample all over the ranges, and search again from the best sample."""
    objective, rng = assignment.objective, generator(2**64 + key)
    for _ in range(_MOST_RETRIES):
        before, room = outcome.cost[row], assignment.budget - int(outcome.evaluations[row])
        scout, scouted = Run(assignment._replace(budget=room), key), outcome.part([row])
        if score := hooks.score:
            scout.evaluate = lambda rows: score(rows, 1.0)
        with contextlib.suppress(BudgetSpent):
            while scout.best >= objective.ceiling and scout.evaluations < _SCOUTED[objective.is_compiled]:
                scout.cost(objective.scattered(rng, LANES))
        scouted.keep(0, scout)
        scouted.status[0] = STALLED if scout.left else BUDGET
        outcome.go_on([row], scouted)
        if scout.best == np.inf or not scout.left:
            return
        again = assignment._replace(guess=scout.solution, budget=scout.left)
        outcome.go_on([row], _search(solver, again, rng.integers(2**64, size=1, dtype=np.uint64), lambda _: hooks))
        if not objective.ceiling <= outcome.cost[row] < _LEAST_PROGRESS * before:
            return


def solver_named(name: str) -> Solver:
    solver: Solver = importlib.import_module(SOLVERS[name]).solver
    return solver


def names_for(problem: Problem) -> list[str]:
    return [name for name in SOLVERS if problem.form in solver_named(name).forms]

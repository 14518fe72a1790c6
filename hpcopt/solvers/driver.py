"""The one driver: gives any solver its budget, its guess and a polish, and takes its fast path where it has one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.parameters import OneOf, Parameter, Parsed, optional, plain, whole
from hpcopt.problems.base import Problem
from hpcopt.problems.landscape import KernelLandscape, NoisyLandscape
from hpcopt.solvers import lbfgs
from hpcopt.solvers.base import Solver
from hpcopt.solvers.generations import Generations
from hpcopt.solvers.run import BUDGET, Assignment, BudgetSpent, Hooks, NoisyRun, Outcome, Run

OWN_SOLVERS_BUDGET = 1_000_000  # by default, since a user's search may rely on being ended
_GUESS = "a number, a list, a table by name, or the path of a store"


def own_settings(solver: Solver, problem: Problem) -> dict[str, Parameter]:
    declared = solver.settings(problem) if callable(solver.settings) else solver.settings
    defaults = problem.solver_defaults
    return {name: replace(one, default=defaults[name]) if name in defaults else one for name, one in declared.items()}


def common_settings(solver: Solver, problem: Problem) -> dict[str, Parameter]:
    """Those that the driver adds. A user's solver keeps any of these names that it has itself."""
    settings: dict[str, Parameter] = {}
    if not solver.finds_fronts:
        budget = whole(OWN_SOLVERS_BUDGET, 1 if problem.form == "box" else 2, 10**15)
        settings["max_evaluations"] = budget if solver.code else optional(budget)
    if not solver.finds_fronts and problem.form == "box":
        settings["guess"] = Parsed(None, plain, _GUESS)
        if solver is not lbfgs.solver:
            settings["polish"] = OneOf("none", ("none", "lbfgs"))
    own = own_settings(solver, problem)
    return {name: setting for name, setting in settings.items() if name not in own}


def has_generations(solver: Solver, problem: Problem) -> bool:
    """Whether its runs can be checkpointed, and their populations spread over ranks."""
    return isinstance(solver.search, Generations) and problem.form == "box"


def prepare(solver: Solver, assignment: Assignment, polish: bool) -> None:
    try:
        solver.prepare(assignment)
    except Exception as error:
        raise assignment.landscape.explained(error) from None
    if isinstance(assignment.landscape, NoisyLandscape):
        solve(solver, assignment._replace(budget=min(assignment.budget, 10)), np.zeros(1, np.uint64))
    elif isinstance(solver.search, Generations):
        solver.search.prepare(assignment)
    if polish:
        lbfgs.prepare(assignment)


def solve(
    solver: Solver,
    assignment: Assignment,
    keys: np.ndarray,
    polish: bool = False,
    hooks: Callable[[int], Hooks] = lambda number: Hooks(),
) -> Outcome:
    """One run for each key. `hooks` takes the place of a key among them."""
    is_fused = solver.fused is not None and isinstance(assignment.landscape, KernelLandscape)
    if is_fused:
        outcome = _fused(solver, assignment, keys)
    else:
        outcome = Outcome.blank(len(keys), assignment.landscape.variables.size, len(assignment.targets))
    fronts = []
    for number, key in enumerate(keys.tolist() if polish or not is_fused else ()):
        is_noisy = isinstance(assignment.landscape, NoisyLandscape)
        run = NoisyRun(assignment, key) if is_noisy else Run(assignment, key, hooks(number))
        try:
            if is_fused:
                run.evaluations, run.best = int(outcome.evaluations[number]), outcome.cost[number]
                run.solution, run.reached = outcome.solution[number].copy(), outcome.reached[number]
            else:
                if run.guess is not None and not run.hooks.saved:
                    run.cost(run.guess[None])
                outcome.status[number] = solver.search(run)
            if polish:
                run.evaluate = run.landscape.costs
                lbfgs.polish(run)
        except BudgetSpent:
            outcome.status[number] = BUDGET
        run.conclude()
        outcome.cost[number], outcome.evaluations[number] = run.best, run.evaluations
        outcome.solution[number], outcome.reached[number] = run.solution, run.reached
        fronts += [run.front] if run.front else []
    return outcome._replace(fronts=tuple(fronts))


def _fused(solver: Solver, assignment: Assignment, keys: np.ndarray) -> Outcome:
    """As on the plain path, a guess is evaluated first, and stands unless the search beats it."""
    landscape, _, targets, guess, budget = assignment

    def search(room: int) -> Outcome:
        assert solver.fused
        try:
            return solver.fused(assignment._replace(budget=room), keys)
        except Exception as error:
            raise landscape.explained(error) from None

    if guess is None:
        return search(budget)
    cost: Any = landscape.costs(guess[None])[0]
    outcome = search(budget - 1) if budget > 1 else Outcome.blank(len(keys), len(guess), len(targets))
    is_beaten = outcome.cost < cost
    return Outcome(
        np.where(is_beaten, outcome.cost, cost),
        outcome.evaluations + 1,
        np.where(is_beaten[:, None], outcome.solution, guess),
        np.where(cost <= targets, 1, outcome.reached + 1),
        outcome.status if budget > 1 else np.full(len(keys), BUDGET),
    )

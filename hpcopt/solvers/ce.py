"""The cross-entropy method: draw samples from a distribution, and refit that to the best of them."""

import numpy as np

from hpcopt.errors import InputError
from hpcopt.parameters import OneOf, Parameter, whole
from hpcopt.problems.base import Problem
from hpcopt.solvers.base import Solver
from hpcopt.solvers.families import FAMILIES
from hpcopt.solvers.generations import Generations
from hpcopt.solvers.run import BUDGET, CONVERGED, RUNNING, Run, Settings, State

MOST_NUMBERS = 10_000_000  # One iteration's samples may have so many numbers.
_JOINTLY = -1


def begin(run: Run) -> State:
    variables, samples = run.variables, run.settings["samples"]
    if samples * variables.size > MOST_NUMBERS:
        raise InputError(f"solver.samples = {samples}: at most {MOST_NUMBERS // variables.size} on this problem")
    is_separate = run.settings.get("mode") == "separate" and variables.width > 1
    state = {"status": np.array(RUNNING), "verdict": np.array(CONVERGED), "combined": run.objective.baseline.copy()}
    return _turn_to(run, state, 0 if is_separate else _JOINTLY)


def _is_free(run: Run, control: int) -> np.ndarray:
    return np.asarray((np.arange(run.variables.size) % run.variables.width == control) | (control == _JOINTLY))


def _turn_to(run: Run, state: State, control: int) -> State:
    """Begin to search one control, with the others at no control, or all jointly."""
    variables, family, free = run.variables, FAMILIES[run.variables.form], _is_free(run, control)
    low, high = (np.where(free, bound, run.objective.baseline) for bound in (variables.lower, variables.upper))
    state |= family.first(low, high, run.guess) | {"control": np.array(control), "iteration": np.array(0)}
    return state | {"candidates": run.allowed(family.draw(state, run.rng, run.settings["samples"]))}


def advance(run: Run, state: State, costs: np.ndarray) -> State:
    settings, family, control = run.settings, FAMILIES[run.variables.form], int(state["control"])
    if control == run.variables.width:
        return state | {"status": state["verdict"]}
    elite = state["candidates"][np.argsort(costs, kind="stable")[: settings["elite"]]]
    family.refit(state, elite, settings["smoothing"])
    state["iteration"] += 1
    if not family.spread(state) < settings["tolerance"]:
        if state["iteration"] < settings["iterations"]:
            return state | {"candidates": run.allowed(family.draw(state, run.rng, settings["samples"]))}
        state["verdict"] = np.array(BUDGET)
    if control == _JOINTLY:
        return state | {"status": state["verdict"]}
    state["combined"] = np.where(_is_free(run, control), elite[0], state["combined"])
    if control + 1 < run.variables.width:
        return _turn_to(run, state, control + 1)
    return state | {"control": np.array(control + 1), "candidates": state["combined"][None]}


def declare(problem: Problem) -> dict[str, Parameter]:
    settings = {
        "samples": whole(500, at_least=2),
        "elite": whole(50),
        "smoothing": Parameter(0.7, above=0, at_most=1),
        "tolerance": Parameter(1e-5, at_least=0),
        "iterations": whole(500),
    }
    return settings | ({} if problem.is_discrete else {"mode": OneOf("joint", ("joint", "separate"))})


def check(settings: Settings) -> None:
    if settings["elite"] > settings["samples"]:
        raise InputError(f"solver.elite = {settings['elite']}: expected at most solver.samples, {settings['samples']}")


solver = Solver(
    settings=declare,
    search=Generations(begin, advance),
    forms=("box", "likelihood", "categorical", "permutation"),
    effort=lambda settings: settings["samples"] / settings["smoothing"],
    check=check,
)

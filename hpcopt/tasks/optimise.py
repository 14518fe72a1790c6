"""Many independent runs of one solver on one problem."""

import functools
import string
import time
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.parameters import OneOf
from hpcopt.problems.base import FrontProblem, Outputs, Problem
from hpcopt.problems.multiobjective import Objectives
from hpcopt.problems.objective import CompiledObjective, Objective
from hpcopt.problems.simulation import Simulation
from hpcopt.solvers import driver
from hpcopt.solvers.base import FusedSearch, OwnSolver, Part, PooledSearch, Solver
from hpcopt.solvers.generations import Generations
from hpcopt.solvers.run import STATUSES, UNLIMITED, Assignment, Hooks, Outcome, State
from hpcopt.store import compromise
from hpcopt.store.ranking import standing
from hpcopt.store.records import Batch, Checkpoint, Failure, Labelled
from hpcopt.store.study import FURTHER, TARGETS, own_name
from hpcopt.tasks.base import GroupTask, qualified, section
from hpcopt.tasks.chunk import Group, Point
from hpcopt.tasks.guarded import GuardedProblem, describe, one_row
from hpcopt.tasks.guesses import Guesses
from hpcopt.tasks.seeds import run_key
from hpcopt.usercode.arguments import Values

SPREAD = OneOf("auto", choices=("auto", "population", "runs"))
_STOPS_SHORT = 'This solver often stops well short of an optimum that lies on a limit. Add polish = "lbfgs" to see.'
_MOST_NAMED_PER_RUN = 100
_MILESTONES = 4000
_CHEAP_SECONDS = 2e-6  # Candidates that take less are not worth the messages that spreading a generation takes.


class Pairing(NamedTuple):
    """A problem and a solver, each with its name in the job's title and its section of the job."""

    problem_name: str
    problem: Problem
    table: Mapping[str, Any]
    solver_name: str
    solver: Solver
    settings: Mapping[str, Any]
    folder: Path  # A guess may name a store there.


class Optimise(GroupTask):
    def __init__(self, pairing: Pairing) -> None:
        self.problem, self.solver = problem, solver = pairing.problem, pairing.solver
        search, facts, given = solver.search, problem.facts(), dict(pairing.settings)
        self.width = search.width if isinstance(search, FusedSearch | PooledSearch) else 1
        self.guarded = GuardedProblem(problem, self.note, [solver.function] if isinstance(solver, OwnSolver) else ())
        self._guesses, self._common = Guesses(problem, pairing.folder), driver.common_settings(solver, problem)
        self._has_generations = isinstance(search, Generations) and not problem.is_discrete
        if self._has_generations:  # Runs can then be checkpointed, and their populations spread over ranks.
            self.spread = SPREAD.check("solver.spread", given.pop("spread", SPREAD.default))
        title = string.Template(facts.title).safe_substitute(solver=pairing.solver_name, problem=pairing.problem_name)
        self.description = about = describe(title, problem, facts, pairing.table)
        about.parameters |= qualified("solver", driver.own_settings(solver, problem) | self._common)
        about.given |= qualified("solver", given)
        about.yielding |= {f"solver.{name}" for name in self._common if name != "polish"}
        about.seedless = {"solver.max_evaluations"} & about.yielding  # So a budget only cuts the same run short.
        about.places["solver"] = solver.place if isinstance(solver, OwnSolver) else ""
        self.targets = np.empty(0)
        self._status = own_name("solver_status", about.parameters)
        self._random_cost = own_name("random_cost", about.parameters)
        if solver.finds_fronts:
            about.labels["side"] = ["low", "high"]
        else:
            about.labels["target"], about.identity[TARGETS] = [], []  # The job settles them once it has its grid.
            about.details["flags"] = {self._status: list(STATUSES)}
        stops_at_limits = isinstance(search, FusedSearch) and search.stops_at_limits
        if problem.is_constrained and stops_at_limits and given.get("polish", "none") == "none":
            about.details["advice"] = _STOPS_SHORT
        self._checked: tuple[Any, Any] | None = None

    def aim_at(self, targets: list[float]) -> None:
        self.targets = np.array(targets, float)

    def check(self, point: Point) -> None:
        values, guess = section(point, "problem"), self._setting(point, "guess")
        if (values, guess) != self._checked:
            self.problem.check(values)
            if guess is not None:
                self._guesses.natural(guess, values)
                further = self.description.identity.setdefault(FURTHER, {})
                further |= {f"the best of {name}": store.digest for name, store in self._guesses.stores.items()}
            self._checked = values, guess
        self.solver.check(section(point, "solver"))

    def prepare(self, point: Point) -> None:
        self.guarded.try_out(section(point, "problem"))
        assignment = self.assignment(point)
        self.guarded.each([0], lambda _: driver.prepare(self.solver, assignment, self._polishes(point)))
        objective = assignment.objective
        self.guarded.accuracy(section(point, "problem"), objective.baseline)  # This loads the kernels that it needs.
        # Traced code draws no random numbers, so its runs cannot disturb each other.
        is_pooled = isinstance(self.solver.search, PooledSearch)
        self.shares_lanes = bool(is_pooled and isinstance(objective, CompiledObjective) and objective.sweeps())
        if self.guarded.is_random:
            self.note(
                "the cost draws random numbers. Each run has its own stream, but its best cost is the luckiest that it "
                "saw, and so too low"
            )
        elif self.spread == "auto" and objective.is_compiled and _is_cheap(objective):
            self.spread = "runs"

    def effort(self, point: Point) -> float:
        evaluations = self.solver.effort(section(point, "solver"))
        return float(evaluations * self.problem.effort(section(point, "problem")))

    def assignment(self, point: Point, targets: np.ndarray | None = None) -> Assignment:
        values, settings = section(point, "problem"), section(point, "solver")
        objective, budget = self.guarded.objective(values), settings.get("max_evaluations")
        guess = self._guesses.candidate(self._setting(point, "guess"), values, objective.variables)
        is_limited = isinstance(budget, int | float) and 1 <= budget < UNLIMITED
        limit = int(settings["max_evaluations"]) if is_limited else UNLIMITED
        return Assignment(objective, settings, self.targets if targets is None else targets, guess, limit)

    def solve(self, point: Point, keys: np.ndarray, targets: np.ndarray, group: Group | None = None) -> Outcome:
        """Make a run for each key. This must be called inside `guarded.each`."""
        assignment = self.assignment(point, targets)
        if self.guarded.isolation and self.guarded.isolation.is_needed:
            assignment.objective.memo.clear()  # Else a run's draws would depend on whether it is a process's first.
        hooks = functools.partial(self._hooks, point, keys, group)
        return driver.solve(self.solver, assignment, keys, self._polishes(point), hooks)

    def score(self, point: Point, key: int, candidates: np.ndarray) -> np.ndarray:
        objective = self.guarded.objective(section(point, "problem"))
        # Any process may score any candidate, so the stream of a cost that draws goes with the candidate.
        keys = (run_key(key, zlib.crc32(row.tobytes())) for row in candidates)
        return np.concatenate(self.guarded.each(keys, lambda rows: objective.costs(candidates[rows])))

    def run(self, group: Group) -> Iterator[Batch]:
        # Each front is handed over as soon as it is found. Single costs go together, with only the best one's outputs.
        for part in map(group.part, np.arange(len(group.cells))[:, None]) if self.solver.finds_fronts else [group]:
            yield from self.guarded.each(part.keys, functools.partial(self._batch, part))

    def run_together(self, groups: list[Group]) -> list[Batch]:
        parts = [Part(self.assignment(group.point), group.keys) for group in groups]
        batches = []
        for group, part, outcome in zip(groups, parts, driver.solve_pooled(self.solver, parts), strict=True):
            self.guarded.remember(section(group.point, "problem"), part.assignment.objective)
            batches.append(self._stored(group, outcome))
        return batches

    def details_of(self, point: Point, key: int, arrays: dict[str, Labelled]) -> dict[str, Any]:
        values = section(point, "problem")
        coordinates = self.problem.coordinates(values) if isinstance(self.problem, Simulation) else {}
        if self.solver.finds_fronts or ("feasible" in arrays and not arrays["feasible"].data):
            arrays.pop(self._random_cost, None)
            return coordinates
        # Solvers note when they pass given costs, so run it once more with a fine ladder of them above its result.
        final, keys = float(arrays["cost"].data), np.array([key], np.uint64)
        size = abs(final) or 1.0
        top = np.fmax(1e12 * size, 1e3 * (float(arrays[self._random_cost].data) - final))  # `final` may be near 0.
        ladder = final + np.append(np.geomspace(top, 1e-12 * size, _MILESTONES), 0)
        (outcome,) = self.guarded.each(keys, lambda _: self.solve(point, keys, ladder))
        # If one improvement passes several rungs, only the lowest is kept.
        last = np.append(np.diff(outcome.reached[0]) > 0, True)
        evaluations, first = np.unique(np.append(outcome.reached[0][last], outcome.evaluations), return_index=True)
        arrays["convergence"] = Labelled(("evaluation",), np.append(ladder[last], final)[first])
        del arrays[self._random_cost]
        return coordinates | {"evaluation": evaluations}

    def _setting(self, point: Point, name: str) -> Any:
        return point.get(f"solver.{name}") if name in self._common else None

    def _polishes(self, point: Point) -> bool:
        return bool(self._setting(point, "polish") == "lbfgs")

    def _hooks(self, point: Point, keys: np.ndarray, group: Group | None, number: int) -> Hooks:
        if not self._has_generations:
            return Hooks()
        isolation, key = self.guarded.isolation, int(keys[number])
        score = (lambda rows, _: self.score(point, key, rows)) if isolation and isolation.is_needed else None
        if not group:
            return Hooks(score=score)
        chunk, cell = group.chunk, int(group.cells[number])

        def save(state: State, share_done: float) -> None:
            if chunk.save and not (isolation and isolation.is_unseeded()):
                chunk.save(Checkpoint(cell, state, share_done))

        return Hooks(chunk.saved.get(cell), save, functools.partial(chunk.score, cell) if chunk.score else score)

    def _batch(self, whole: Group, rows: slice) -> Batch:
        group = whole.part(rows)
        return self._stored(group, self.solve(group.point, group.keys, self.targets, group))

    def _stored(self, group: Group, outcome: Outcome) -> Batch:
        values = section(group.point, "problem")
        if outcome.fronts:
            room = group.point.get("solver.population", 0)
            is_corrected = compromise.CORRECTION in self.description.corrections
            outputs = front_outputs(self.guarded, values, *outcome.fronts[0], room, is_corrected)
            return Batch(group.cells, one_row(outputs | {"evaluations": ((), outcome.evaluations[0])}))
        objective = self.guarded.objective(values)
        results = results_of(objective, outcome)
        solved = np.isfinite(results["cost"])
        cause = "" if solved.all() else self.problem.why_no_cost(values)
        batch = Batch(group.cells[solved], failures=[Failure(cell, cause) for cell in group.cells[~solved].tolist()])
        for name, column in (results | {"evaluations": outcome.evaluations, self._status: outcome.status}).items():
            batch.values[name] = Labelled((), column[solved])
        if len(self.targets):
            batch.values["evaluations_to_target"] = Labelled(("target",), outcome.reached[solved])
        if self.description.details.get("named") and objective.variables.size <= _MOST_NAMED_PER_RUN:
            batch.values["parameters"] = Labelled(("parameter",), objective.variables.natural(outcome.solution[solved]))
        if solved.any():
            ranking = standing(lambda name: results.get(name.removeprefix("best_")), group.cells)
            best = int(np.lexsort((*ranking[::-1], ~solved))[0])
            outputs = {f"best_{name}": ((), column[best]) for name, column in results.items()}
            outputs |= self.guarded.checks(values, outcome.solution[best])
            outputs[self._random_cost] = (), objective.random_cost()
            batch.best_cells = group.cells[best : best + 1]
            batch.best = one_row(outputs | self.problem.outputs(values, objective, outcome.solution[best : best + 1]))
        return batch


def results_of(objective: Objective, outcome: Outcome) -> dict[str, np.ndarray]:
    """Return each run's cost with no penalty and, if there are constraints, its violation and feasibility."""
    if not objective.is_constrained:
        return {"cost": outcome.cost}
    costs, violations, is_ranked = outcome.cost.copy(), np.full(len(outcome.cost), np.nan), outcome.cost < np.inf
    measured, is_feasible = objective.measure(outcome.solution[is_ranked]), outcome.cost < objective.ceiling
    costs[is_ranked] = np.where(is_feasible[is_ranked], costs[is_ranked], measured.costs)
    violations[is_ranked] = measured.violations
    return {"cost": costs, "violation": violations, "feasible": is_feasible * 1.0}


def _is_cheap(objective: Objective) -> bool:
    for count in (1, 64):
        began = time.monotonic()
        try:
            objective.costs(objective.variables.nearest(np.tile(objective.baseline, (count, 1))))
        except Exception:
            return False
        if (seconds := time.monotonic() - began) > 0.1:
            return False
    return seconds < 64 * _CHEAP_SECONDS


def front_outputs(
    guarded: GuardedProblem, values: Values, scores: np.ndarray, rows: np.ndarray, room: int, is_corrected: bool = True
) -> Outputs:
    """Return the stored form of a run's front: all its solutions, padded to `room`, and a few picks from them."""
    if not len(scores):
        raise InputError("every candidate had an objective that is NaN or infinite: check the function and bounds")
    problem, objective = guarded.problem, guarded.objective(values)
    assert isinstance(problem, FrontProblem)
    limited: Outputs = {}
    if objective.is_constrained:
        is_feasible, measured = (scores < objective.ceiling).all(), objective.measure(rows)
        limited = {"violation": ((), measured.violations.max()), "feasible": ((), float(is_feasible))}
        scores = scores if is_feasible else measured.costs
    (named, bounds), norms = problem.named(values, objective, rows), problem.norms(scores)
    if not is_corrected and isinstance(problem, Objectives):  # A store of format version 1 keeps its unscaled norm.
        norms[:, -1] = np.hypot.reduce(np.abs(scores), axis=1)
    picked = compromise.picked(norms)
    guarded.verify(values, rows[picked[-1]])
    padding = ((0, max(0, room - len(scores))), (0, 0))
    outputs: Outputs = {
        "cost": ((), norms[picked[-1], -1]),
        "objectives": (("solution", "objective"), np.pad(scores, padding, constant_values=np.nan)),
        "parameters": (("solution", "parameter"), np.pad(named, padding, constant_values=np.nan)),
        "pick_objectives": (("pick", "objective"), scores[picked]),
        "pick_parameters": (("pick", "parameter"), named[picked]),
        "pick_norm": (("pick",), norms[picked, np.arange(len(picked))]),
        "bounds": (("parameter", "side"), bounds),
    }
    return outputs | limited | problem.outputs(values, objective, rows[picked])

"""Problems with several objectives, solved by WASF-GA: Be-CoDiS, or the user's own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import resolve, whole
from hpcopt.problems.objectives import Objectives
from hpcopt.solvers import wasfga
from hpcopt.tasks.base import Description, qualified, section
from hpcopt.tasks.calibration_front import COMPROMISE, FrontTask, refuse_unknown
from hpcopt.tasks.chunk import Point
from hpcopt.tasks.seeds import Seeds, run_key
from hpcopt.tasks.stepped import SteppedTask


class Front(NamedTuple):
    """Solutions of which none is better than another in every objective, in order of the first objective."""

    objectives: np.ndarray  # (solution, objective)
    parameters: np.ndarray  # (solution, entry of x)


class ObjectivesTask(FrontTask):
    def __init__(self, problem: Objectives, problem_table: Mapping[str, Any], solver_table: Mapping[str, Any]) -> None:
        self.problem = problem
        names = problem.objective_names(resolve(problem.parameters, problem_table, "problem"))
        if COMPROMISE in names:
            raise InputError(f"an objective cannot be called {COMPROMISE!r}, which names a pick. Rename it")
        self.scales = np.ones(len(names))
        self._free = np.flatnonzero(problem.bounds[:, 0] < problem.bounds[:, 1])
        description = Description(
            kind="calibration",
            title=f"WASF-GA on {problem.name}",
            parameters=qualified("problem", problem.parameters),
            given=qualified("problem", problem_table),
            identity={},
            labels={"objective": names, "parameter": problem.variable_names, "pick": [*names, COMPROMISE]},
        )
        super().__init__(description, solver_table, variation="sbx", scaling="pool")

    def bounds(self, point: Point) -> np.ndarray:
        return self.problem.bounds

    def parts(self, point: Point) -> np.ndarray:
        return self._free

    def values(self, point: Point, genes: np.ndarray) -> np.ndarray:
        (low, high), shares = self.problem.bounds.T, np.zeros((len(genes), len(self.problem.bounds)))
        shares[:, self._free] = genes
        return np.minimum(low + shares * (high - low), high)

    def evaluate(self, point: Point, candidates: np.ndarray) -> np.ndarray:
        return self.problem.evaluate(section(point, "problem"), self.values(point, candidates), len(self.scales))


def build_calibration(
    problem: Objectives | None, problem_table: dict[str, Any], solver_table: dict[str, Any], folder: Path
) -> SteppedTask:
    """From a job's [problem] and [solver] without `name`. No `problem` means Be-CoDiS, whose files are in `folder`."""
    if problem is not None:
        return ObjectivesTask(problem, problem_table, solver_table)
    from hpcopt.tasks.calibration_becodis import BecodisTask  # its table readers are slow to load

    return BecodisTask(problem_table, solver_table, folder)


def solve_front(problem: Objectives, *, seed: int = 1, run: int = 0, **settings: Any) -> Front:
    """One run, the same as that run of a job. `settings` are the solver's, and the problem's own parameters."""
    if not isinstance(problem, Objectives):
        raise InputError(
            f"wasfga was given {shorten(problem)}: expected Objectives(function, bounds). Be-CoDiS is run from a job"
        )
    seed, run = whole(1, 0, 2**64).check("seed", seed), whole(0, 0).check("run", run)
    solver_names = list(wasfga.declare_settings([], "sbx", "pool"))
    refuse_unknown(settings, [*solver_names, *problem.parameters], "solver")
    own = {name: settings.pop(name) for name in list(settings) if name not in solver_names}
    task = ObjectivesTask(problem, own, settings)
    declared, given = task.description.parameters, task.description.given
    defaults = {name: parameter.default for name, parameter in declared.items()}
    point = defaults | {name: declared[name].check(name, value) for name, value in given.items()}
    key = int(run_key(Seeds(seed, defaults, point).point_key({}), run))
    state = task.begin(point, key)
    while (candidates := task.candidates(point, state)) is not None:
        state = task.advance(point, key, state, task.evaluate(point, candidates))
    return Front(*task.front(point, state)[:2])

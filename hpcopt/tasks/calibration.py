"""Problems with several objectives, solved by WASF-GA: Be-CoDiS, or the user's own."""

import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.parameters import resolve
from hpcopt.problems.objectives import Objectives
from hpcopt.store.records import Labelled
from hpcopt.tasks.base import Description, qualified, section
from hpcopt.tasks.calibration_front import COMPROMISE, FrontTask
from hpcopt.tasks.chunk import Point
from hpcopt.tasks.safeguards import Safeguards
from hpcopt.tasks.seeds import run_key
from hpcopt.tasks.stepped import SteppedTask


class Front(NamedTuple):
    """Solutions of which none is better than another in every objective, in order of the first objective."""

    objectives: np.ndarray  # (solution, objective)
    parameters: np.ndarray  # (solution, entry of x)


class ObjectivesTask(FrontTask):
    def __init__(self, problem: Objectives, problem_table: Mapping[str, Any], solver_table: Mapping[str, Any]) -> None:
        self.problem, self._safeguards = problem, Safeguards(problem, self.note)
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
        description.notes += problem.main.doubts

    def bounds(self, point: Point) -> np.ndarray:
        return self.problem.bounds

    def parts(self, point: Point) -> np.ndarray:
        return self._free

    def values(self, point: Point, genes: np.ndarray) -> np.ndarray:
        (low, high), shares = self.problem.bounds.T, np.zeros((len(genes), len(self.problem.bounds)))
        shares[:, self._free] = genes
        return np.minimum(low + shares * (high - low), high)

    def evaluate(self, point: Point, key: int, candidates: np.ndarray) -> np.ndarray:
        values, vectors = section(point, "problem"), self.values(point, candidates)
        # Any process may score any candidate, so the stream of a cost that draws goes with the candidate.
        keys = (run_key(key, zlib.crc32(vector.tobytes())) for vector in vectors)
        return np.concatenate(
            self._safeguards.each(keys, lambda rows: self.problem.evaluate(values, vectors[rows], len(self.scales)))
        )

    def outcome(self, point: Point, genes: np.ndarray) -> dict[str, Labelled]:
        values, count = section(point, "problem"), len(self.scales)
        self._safeguards.check(
            self.values(point, genes)[-1],
            lambda x: self.problem.evaluate(values, x[None], count)[0],
            self.problem.in_python(values),
        )
        return {}


def build_calibration(
    problem: Objectives | None, problem_table: dict[str, Any], solver_table: dict[str, Any], folder: Path
) -> SteppedTask:
    """From a job's [problem] and [solver] without `name`. No `problem` means Be-CoDiS, whose files are in `folder`."""
    if problem is not None:
        return ObjectivesTask(problem, problem_table, solver_table)
    from hpcopt.tasks.calibration_becodis import BecodisTask  # its table readers are slow to load

    return BecodisTask(problem_table, solver_table, folder)

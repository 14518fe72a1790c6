"""A model run under given controls, if it has any, with no optimiser."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.problems.base import Problem
from hpcopt.problems.control import ControlProblem
from hpcopt.problems.uncontrolled import Uncontrolled
from hpcopt.store.records import Batch, Labelled
from hpcopt.store.study import CONSTRAINTS, COSTS, TRAJECTORIES
from hpcopt.tasks.base import GroupTask, qualified, section
from hpcopt.tasks.chunk import Group, Point
from hpcopt.tasks.guarded import GuardedProblem, describe


class Simulate(GroupTask):
    def __init__(self, name: str, problem: Problem, table: Mapping[str, Any], controls: Mapping[str, Any]) -> None:
        if not isinstance(problem, ControlProblem | Uncontrolled):
            raise InputError(f"[simulate] needs a model that moves through time, and {name} is not one")
        self.problem, self.guarded = problem, GuardedProblem(problem, self.note)
        self.description = about = describe("simulation", f"simulation of {name}", problem, table)
        self._control = problem if isinstance(problem, ControlProblem) else None
        names = about.labels.pop("control")
        about.parameters |= qualified("simulate", self._control.schedules.parameters if self._control else {})
        about.given |= qualified("simulate", controls)
        about.details |= {"best_known": [], "declares": [COSTS, TRAJECTORIES] if names else [TRAJECTORIES]}
        about.details["declares"] += [CONSTRAINTS] * problem.is_constrained

    def check(self, point: Point) -> None:
        self.problem.check(section(point, "problem"))
        self._controls(point)

    def prepare(self, point: Point) -> None:
        self.guarded.try_out(values := section(point, "problem"))
        self.guarded.each([0], lambda _: self.guarded.checks(values, self._controls(point).T.ravel()))

    def changes(self, point: Point) -> list[str]:
        return self.problem.changes(section(point, "problem"))

    def run(self, group: Group) -> Iterator[Batch]:
        yield from self.guarded.each(group.keys, lambda rows: self._batch(group.part(rows)))

    def details_of(self, point: Point, key: int, arrays: dict[str, Labelled]) -> dict[str, Any]:
        values = section(point, "problem")
        if self._control:
            landscape, candidate = self.guarded.landscape(values), self._controls(point).T.ravel()
            for name, array in self._control.outputs(values, landscape, candidate[None]).items():
                if name != "baseline_cost":
                    arrays[name.removeprefix("best_")] = Labelled(array[0], np.asarray(array[1]))
        return self.problem.coordinates(values)

    def _controls(self, point: Point) -> np.ndarray:
        if not self._control:
            return np.empty((0, 0))
        return self._control.schedules.controls(section(point, "problem"), section(point, "simulate"))

    def _batch(self, group: Group) -> Batch:
        values, candidate = section(group.point, "problem"), self._controls(group.point).T.ravel()
        outputs = self.problem.simulated(values, candidate)
        if "cost" in outputs and np.isnan(outputs["cost"][1]):
            raise InputError("the cost is NaN")
        checks = self.guarded.checks(values, candidate)
        rows = {
            name: Labelled(dims, np.repeat([data], len(group.cells), axis=0)) for name, (dims, data) in outputs.items()
        }
        # Checks are kept once for each point, as they are of a search's best run.
        best = checks and checks | {f"best_{name}": output for name, output in outputs.items() if not output[0]}
        once = {name: Labelled(dims, np.array([data], float)) for name, (dims, data) in best.items()}
        return Batch(group.cells, rows, group.cells[: len(best) and 1], once)

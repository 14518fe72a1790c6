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

MOST_NUMBERS = 100_000_000  # in the trajectory of one run
_NUMBERS_AT_ONCE = 10_000_000  # in the runs that are passed on together


def check_size(problem: ControlProblem | Uncontrolled, values: Mapping[str, Any]) -> int:
    """Returns how many numbers a trajectory will have, and refuses too many before any memory is taken for them."""
    model = problem.model
    if isinstance(problem, Uncontrolled):
        key = "samples" if model.is_continuous else "horizon"
        rows, times, remedy = len(problem.simulator.names), values[key], f"problem.{key}"
    else:
        rows, times = model.states.size, model.time_grid(values).steps + 1
        remedy = "problem.knots or problem.substeps" if model.is_continuous else "problem.horizon"
    if rows * times > MOST_NUMBERS:
        raise InputError(
            f"{rows:,} states and outputs at {times:,} times are {rows * times:,} numbers in one trajectory "
            f"({rows * times / 125e6:.1f} GB); the limit is {MOST_NUMBERS:,}. Lower {remedy}, so that there are at "
            f"most {MOST_NUMBERS // rows:,} times"
        )
    return int(rows * times)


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
        check_size(self.problem, values := section(point, "problem"))
        self.problem.check(values)
        self._controls(point)

    def prepare(self, point: Point) -> None:
        self.guarded.try_out(values := section(point, "problem"))
        self.guarded.each([0], lambda _: self.guarded.checks(values, self._controls(point).T.ravel()))

    def changes(self, point: Point) -> list[str]:
        return self.problem.changes(section(point, "problem"))

    def run(self, group: Group) -> Iterator[Batch]:
        step = max(1, _NUMBERS_AT_ONCE // check_size(self.problem, section(group.point, "problem")))
        for start in range(0, len(group.cells), step):
            yield from self._batches(group.part(slice(start, start + step)))

    def _batches(self, group: Group) -> list[Batch]:
        return self.guarded.each(group.keys, lambda rows: self._batch(group.part(rows)))

    def details_of(self, point: Point, key: int, arrays: dict[str, Labelled]) -> dict[str, Any]:
        values = section(point, "problem")
        if self._control:
            objective, candidate = self.guarded.objective(values), self._controls(point).T.ravel()
            for name, array in self._control.outputs(values, objective, candidate[None]).items():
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

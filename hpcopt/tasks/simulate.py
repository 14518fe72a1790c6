"""A model run under given controls, if it has any, with no optimiser."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.problems.base import Definition
from hpcopt.problems.simulation import Simulation
from hpcopt.store.records import Batch, Labelled
from hpcopt.tasks.base import GroupTask, qualified, section
from hpcopt.tasks.chunk import Group, Point
from hpcopt.tasks.guarded import GuardedProblem, describe, one_row

_NUMBERS_AT_ONCE = 10_000_000  # Runs are passed on together until they hold so many numbers.


class Simulate(GroupTask):
    def __init__(self, name: str, problem: Definition, table: Mapping[str, Any], inputs: Mapping[str, Any]) -> None:
        if not isinstance(problem, Simulation):
            raise InputError(f"[simulate] needs a model that moves through time, and {name} is not one")
        self.problem, self.guarded = problem, GuardedProblem(problem, self.note)
        facts = replace(problem.facts(), kind="simulation", declares=problem.simulation_declares, best_known=())
        self.description = about = describe(f"simulation of {name}", problem, facts, table)
        about.labels.pop("control", None)  # The controls are parameters here, and are not stored as results.
        about.parameters |= qualified("simulate", problem.inputs)
        about.given |= qualified("simulate", inputs)

    def check(self, point: Point) -> None:
        self.problem.checked_size(values := section(point, "problem"))
        self.problem.check(values)
        self._controls(point)

    def prepare(self, point: Point) -> None:
        self.guarded.try_out(values := section(point, "problem"))
        self.guarded.each([0], lambda _: self.guarded.checks(values, self._controls(point)))

    def run(self, group: Group) -> Iterator[Batch]:
        step = max(1, _NUMBERS_AT_ONCE // self.problem.checked_size(section(group.point, "problem")))
        for start in range(0, len(group.cells), step):
            part = group.part(slice(start, start + step))
            yield from self.guarded.each(part.keys, functools.partial(self._batch, part))

    def details_of(self, point: Point, key: int, arrays: dict[str, Labelled]) -> dict[str, Any]:
        values = section(point, "problem")
        for name, (dims, data) in self.problem.replayed(values, self._controls(point)).items():
            arrays[name] = Labelled(dims, np.asarray(data))
        return self.problem.coordinates(values)

    def _controls(self, point: Point) -> np.ndarray:
        return self.problem.controls(section(point, "problem"), section(point, "simulate"))

    def _batch(self, whole: Group, part: slice) -> Batch:
        group = whole.part(part)
        values, candidate = section(group.point, "problem"), self._controls(group.point)
        outputs = self.problem.simulated(values, candidate)
        if "cost" in outputs and np.isnan(outputs["cost"][1]):
            raise InputError("the cost is NaN")
        checks = self.guarded.checks(values, candidate)
        count = len(group.cells)
        rows = {name: Labelled(dims, np.repeat([data], count, axis=0)) for name, (dims, data) in outputs.items()}
        # Checks are kept once for each point, as they are of a search's best run.
        best = checks and checks | {f"best_{name}": output for name, output in outputs.items() if not output[0]}
        return Batch(group.cells, rows, group.cells[: len(best) and 1], one_row(best))

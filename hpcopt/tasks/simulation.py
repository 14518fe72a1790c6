"""A model run under given controls, with no optimiser."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import Parameter, Parsed
from hpcopt.problems.base import Problem
from hpcopt.problems.dynamic import DynamicModel
from hpcopt.store.records import Batch, Labelled
from hpcopt.tasks.base import section
from hpcopt.tasks.chunk import Group, Point
from hpcopt.tasks.posed import PosedTask

NO_CONTROL = "none"


class Simulation(PosedTask):
    problem: DynamicModel

    def __init__(
        self, problem_name: str, problem: Problem, problem_table: Mapping[str, Any], controls: Mapping[str, Any]
    ) -> None:
        if not isinstance(problem, DynamicModel):
            raise InputError(f"[simulate] needs a model that moves through time, and {problem_name} is not one")
        super().__init__("simulation", f"simulation of {problem_name}", problem, problem_table)
        meaning = f"a number, a list with one per step, another control's name, or {NO_CONTROL!r}"
        self.add_section(
            "simulate", dict.fromkeys(problem.control_names, Parsed(NO_CONTROL, self._parse, meaning)), controls
        )
        self.description.details["best_known"] = []
        del self.description.labels["control"]

    def _parse(self, value: Any) -> Any:
        if isinstance(value, str):
            if value not in (NO_CONTROL, *self.problem.control_names):
                raise ValueError
            return value
        return [Parameter(0).clean(part) for part in value] if np.ndim(value) else Parameter(0).clean(value)

    def check(self, point: Point) -> None:
        self.problem.check(section(point, "problem"))
        self.controls(point)

    def prepare(self, point: Point) -> None:
        self.rehearse(section(point, "problem"))

    def controls(self, point: Point) -> np.ndarray:
        """Shaped (control, step)."""
        values, given = section(point, "problem"), section(point, "simulate")
        steps, (low, high, idle) = self.problem.clock(values)[0], self.problem.bounds(values)
        controls = np.empty((len(low), steps))
        for row, name in enumerate(self.problem.control_names):
            value = given[name] if given[name] == NO_CONTROL or not isinstance(given[name], str) else given[given[name]]
            said = f"control {name} = {shorten(value)}"
            if isinstance(value, str) and value != NO_CONTROL:
                raise InputError(f"simulate.{name} follows {given[name]}, which itself follows a control")
            if isinstance(value, list) and len(value) != steps:
                raise InputError(f"{said}: expected one number or {steps} of them, not {len(value)}")
            controls[row] = idle[row] if value == NO_CONTROL else value
            slack = 1e-9 * (high[row] - low[row])
            if value != NO_CONTROL and not (
                low[row] - slack <= controls[row].min() <= controls[row].max() <= high[row] + slack
            ):
                raise InputError(f"{said}: expected values from {low[row]!r} to {high[row]!r}, its bounds")
        return controls

    def run(self, group: Group) -> Iterator[Batch]:
        yield from self.safeguards.each(group.keys, lambda rows: self._batch(group.part(rows)))

    def _batch(self, group: Group) -> Batch:
        values, candidate = section(group.point, "problem"), self.controls(group.point).T.ravel()
        cost, states = self.problem.trajectory(values, candidate)
        if math.isnan(cost):
            raise InputError("the cost is NaN")
        self.verify(values, candidate)
        runs = len(group.cells)
        trajectories = Labelled(("state", "time"), np.tile(states, (runs, 1, 1)))
        return Batch(group.cells, {"cost": Labelled((), np.full(runs, cost)), "trajectory": trajectories})

"""The problem of choosing a model's controls at every step, for the least cost."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.kernels.memory import VECTOR
from hpcopt.models.base import Model
from hpcopt.parameters import Parameter, Parsed
from hpcopt.problems.base import Facts, Outputs, Problem
from hpcopt.problems.landscape import KernelLandscape, Landscape
from hpcopt.problems.variables import Variables, check_lattice
from hpcopt.usercode.arguments import Values

NO_CONTROL = "none"


def _follows(schedule: Any) -> bool:
    """Whether it is the name of another control."""
    return isinstance(schedule, str) and schedule != NO_CONTROL


class ControlProblem(Problem):
    def __init__(self, model: Model) -> None:
        self.model = model = copy.copy(model)
        self.parameters, self.code = model.parameters, model.code
        self.best_known, self.tolerance = model.best_known, model.tolerance
        meaning = f"a number, a list with one per step, another control's name, or {NO_CONTROL!r}"
        self.schedule = Parsed(NO_CONTROL, self._parse_schedule, meaning)  # how one control is given

    def facts(self) -> Facts:
        labels = {"control": list(self.model.control_names), "state": list(self.model.state_names)}
        return Facts(labels, details={"continuous": self.model.is_continuous})

    def functions(self) -> list[Callable[..., Any]]:
        return self.model.functions()

    def check(self, values: Values) -> None:
        self.model.check(values)
        low, high, _ = self.model.bounds(values)
        widest = max(b - a for a, b in zip(low, high, strict=True))
        check_lattice(self.model.clock(values)[0] * len(low), widest, values["resolution"])

    def try_out(self, values: Values) -> None:
        self.model.try_out(values)

    def effort(self, values: Values) -> float:
        _, intervals, substeps, _ = self.model.clock(values)
        return intervals * substeps + 1

    def landscape(self, values: Values) -> KernelLandscape:
        model = self.model
        low, high, idle = (np.tile(bound, model.clock(values)[0]) for bound in model.bounds(values))
        variables = Variables(low, high, resolution=values["resolution"], width=len(model.control_names))
        retrace = functools.partial(model.retrace, values)
        landscape = KernelLandscape(variables, model.address, model.numbers(values), VECTOR, retrace)
        landscape.baseline = idle
        return landscape

    def in_python(self, values: Values) -> Callable[[np.ndarray], float] | None:
        return self.model.in_python(values)

    def cost(self, values: Values, natural: np.ndarray) -> float:
        return self.model.cost(values, natural)

    def outputs(self, values: Values, landscape: Landscape, solutions: np.ndarray) -> Outputs:
        baseline = self.model.trajectory(values, landscape.baseline)
        return {
            "best_controls": (("control", "step"), landscape.variables.by_control(solutions[0])),
            "best_trajectory": (("state", "time"), self.model.trajectory(values, solutions[0]).states),
            "baseline_trajectory": (("state", "time"), baseline.states),
            "baseline_cost": ((), baseline.cost),
        }

    def simulated(self, values: Values, candidate: np.ndarray) -> Outputs:
        cost, states = self.model.trajectory(values, candidate)
        return {"cost": ((), cost), "trajectory": (("state", "time"), states)}

    def coordinates(self, values: Values) -> dict[str, Any]:
        rows, intervals, substeps, _ = self.model.clock(values)
        times = {"step": self.model.times(values, rows), "time": self.model.times(values, intervals * substeps + 1)}
        return {"control": self.model.control_names, **times}

    def candidate(self, values: Values, given: Any, key: str, is_guess: bool) -> np.ndarray:
        names = self.model.control_names
        if given is not None and not isinstance(given, Mapping):
            rows = [given] * len(names) if np.isscalar(given) else list(given)
            rows = [rows] if len(names) == 1 < len(rows) else rows
            if len(rows) != len(names):
                raise InputError(f"{key} has {len(rows)} rows: expected one for each of {', '.join(names)}")
            given = dict(zip(names, rows, strict=True))
        schedules: dict[str, Any] = dict.fromkeys(names, NO_CONTROL)
        for name, schedule in (given or {}).items():
            if name not in names:
                raise InputError(f"{key} names the unknown control {name!r}. {suggest(str(name), names)}")
            schedules[name] = self.schedule.check(f"{key}: {name}", schedule)
            if is_guess and isinstance(schedules[name], list):
                schedules[name] = self._resampled(schedules[name], self.model.clock(values)[0])
        return self.controls(values, schedules, within_bounds=not is_guess).T.ravel()

    def controls(self, values: Values, schedules: Mapping[str, Any], within_bounds: bool = True) -> np.ndarray:
        """Shaped (control, step)."""
        steps, (low, high, idle) = self.model.clock(values)[0], self.model.bounds(values)
        controls = np.empty((len(low), steps))
        for row, name in enumerate(self.model.control_names):
            value = schedules[name]
            if _follows(value) and _follows(value := schedules[value]):
                raise InputError(f"control {name} follows {schedules[name]}, which itself follows a control")
            said, slack = f"control {name} = {shorten(value)}", 1e-9 * (high[row] - low[row])
            if isinstance(value, list) and len(value) != steps:
                raise InputError(f"{said}: expected one number or {steps} of them, not {len(value)}")
            controls[row] = idle[row] if value == NO_CONTROL else value
            is_inside = low[row] - slack <= controls[row].min() and controls[row].max() <= high[row] + slack
            if within_bounds and value != NO_CONTROL and not is_inside:
                raise InputError(f"{said}: expected values from {low[row]!r} to {high[row]!r}, its bounds")
        return controls

    def _resampled(self, schedule: list[float], steps: int) -> list[float]:
        """Stretched over the whole time: linear between knots, or held over steps."""
        if len(schedule) == steps:
            return schedule
        if self.model.is_continuous:
            return list(np.interp(np.linspace(0, 1, steps), np.linspace(0, 1, len(schedule)), schedule))
        return [schedule[int((step + 0.5) / steps * len(schedule))] for step in range(steps)]

    def _parse_schedule(self, value: Any) -> Any:
        if isinstance(value, str):
            if value not in (NO_CONTROL, *self.model.control_names):
                raise ValueError
            return value
        value = np.asarray(value).tolist() if hasattr(value, "ndim") else value
        if np.ndim(value) and not len(value):
            raise ValueError
        return [Parameter(0).clean(part) for part in value] if np.ndim(value) else Parameter(0).clean(value)

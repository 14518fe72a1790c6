"""Controls as users give them: by name or in rows, as one number or one for each step, or as another control."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.models.base import Model
from hpcopt.parameters import Parameter, Parsed, plain
from hpcopt.usercode.arguments import Values

NO_CONTROL = "none"


class Schedules:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._vectors = {name: shape for name, shape in model.controls.shapes.items() if shape}
        one = Parsed(
            NO_CONTROL, self._parse, "a number, a list with one per step, another control's name, a store, or 'none'"
        )
        whole = Parsed(
            NO_CONTROL, self._parse_vector, "a number, a store, or a list with a number or a list for each entry"
        )
        self.parameters: dict[str, Parameter] = dict.fromkeys(model.control_names, one)
        self.parameters |= dict.fromkeys(self._vectors, whole)

    def candidate(self, values: Values, given: Any, key: str, is_guess: bool) -> np.ndarray:
        names = self._model.control_names
        if given is not None and not isinstance(given, Mapping):
            rows = [given] * len(names) if np.isscalar(given) else list(given)
            rows = [rows] if len(names) == 1 < len(rows) else rows
            if len(rows) != len(names):
                raise InputError(f"{key} has {len(rows)} rows: expected one for each of {', '.join(names)}")
            given = dict(zip(names, rows, strict=True))
        schedules: dict[str, Any] = {}
        for name, schedule in (given or {}).items():
            if name not in self.parameters:
                raise InputError(f"{key} names the unknown control {name!r}. {suggest(str(name), self.parameters)}")
            if names_a_store(schedule):
                raise InputError(f"{key}: {name} = {shorten(schedule)}: only [simulate] takes a control from a store")
            schedules[name] = self.parameters[name].check(f"{key}: {name}", schedule)
        return self.controls(values, schedules, is_guess).T.ravel()

    def controls(self, values: Values, given: Mapping[str, Any], is_guess: bool = False) -> np.ndarray:
        """Return the controls, shaped (control, step). A guess may have other steps, and lie outside the bounds."""
        model, schedules = self._model, self._by_entry(given)
        steps, (low, high, idle) = model.time_grid(values).control_rows, model.bounds(values)
        controls = np.empty((len(low), steps))
        for row, name in enumerate(model.control_names):
            value = schedules[name]
            if _names_a_control(value) and _names_a_control(value := schedules[value]):
                raise InputError(f"control {name} follows {schedules[name]}, which itself follows a control")
            said, slack = f"control {name} = {shorten(value)}", 1e-9 * (high[row] - low[row])
            if isinstance(value, list) and len(value) != steps:
                if not is_guess:
                    raise InputError(f"{said}: expected one number or {steps} of them, not {len(value)}")
                value = self._resampled(values, value)
            controls[row] = idle[row] if value == NO_CONTROL else value
            is_inside = low[row] - slack <= controls[row].min() and controls[row].max() <= high[row] + slack
            if not is_guess and value != NO_CONTROL and not is_inside:
                raise InputError(f"{said}: expected values from {low[row]!r} to {high[row]!r}, its bounds")
        return controls

    def _by_entry(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return a schedule for each entry. What is given for one entry of a vector overrides that for the whole."""
        schedules = {name: given.get(name, NO_CONTROL) for name in self._model.control_names}
        for name, shape in self._vectors.items():
            entries, value = self._model.controls.entries[name], given.get(name, NO_CONTROL)
            rows = [value] * len(entries)
            if isinstance(value, list):
                array = np.array(value)
                if array.shape[: len(shape)] != shape or array.ndim > len(shape) + 1:
                    raise InputError(
                        f"control {name} = {shorten(value)} has the shape {array.shape}: expected one number, or "
                        f"the shape {shape}, which a last dimension for the steps may follow"
                    )
                rows = array.reshape(len(entries), *array.shape[len(shape) :]).tolist()
            schedules |= {
                entry: row for entry, row in zip(entries, rows, strict=True) if schedules[entry] == NO_CONTROL
            }
        return schedules

    def _resampled(self, values: Values, schedule: list[float]) -> list[float]:
        """Stretch a schedule over the whole time: linear between knots, or held over steps."""
        grid = self._model.time_grid(values)
        if grid.is_linear:
            return list(np.interp(np.linspace(0, 1, grid.control_rows), np.linspace(0, 1, len(schedule)), schedule))
        return [schedule[int((step + 0.5) / grid.control_rows * len(schedule))] for step in range(grid.control_rows)]

    def _parse(self, value: Any) -> Any:
        if names_a_store(value):
            return plain(value)
        if isinstance(value, str):
            if value not in (NO_CONTROL, *self._model.control_names):
                raise ValueError
            return value
        value = np.asarray(value).tolist() if hasattr(value, "ndim") else value
        if np.ndim(value) and not len(value):
            raise ValueError
        return [Parameter(0).clean(part) for part in value] if np.ndim(value) else Parameter(0).clean(value)

    def _parse_vector(self, value: Any) -> Any:
        is_word = isinstance(value, str) and value == NO_CONTROL
        return plain(value) if is_word or names_a_store(value) else _numbers(value)


def _numbers(value: Any) -> Any:
    return list(map(_numbers, value)) if np.ndim(value) else Parameter(0).clean(value)


def names_a_store(schedule: Any) -> bool:
    """Tell whether a schedule is a store's path, or a table with that as its `file`. A task must fill it in."""
    file = schedule.get("file") if isinstance(schedule, Mapping) else schedule
    return isinstance(file, str) and "." in file


def _names_a_control(schedule: Any) -> bool:
    return isinstance(schedule, str) and schedule != NO_CONTROL

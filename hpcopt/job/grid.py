"""From [sweep] and [points] to checked axes, and from the rest to fixed values."""

import fnmatch
import math
from collections.abc import Mapping
from typing import Any

from hpcopt.arrays import ArrayValue
from hpcopt.errors import InputError, shorten, suggest
from hpcopt.job.points import Points
from hpcopt.job.ranges import axis_values
from hpcopt.parameters import UNSET, Parameter
from hpcopt.store.study import Axis
from hpcopt.tasks.base import Description

MOST_RUNS = 200_000_000  # rank 0 keeps a byte for each
MOST_AXES = 16
# Names that the store has a use for. An axis that would take one keeps its full name.
_ALWAYS_TAKEN = {"run", "status", "point", "hpcopt", "value"}


def check_size(sweep: Mapping[str, Any], count: int) -> dict[str, list[Any]]:
    """The values of each axis, as long as the grid is within its limits."""
    if len(sweep) > MOST_AXES:
        raise InputError(f"[sweep] has {len(sweep)} axes; the limit is {MOST_AXES}. Sample the space with [points]")
    values, runs = {}, count
    for name, given in sweep.items():
        values[name] = axis_values(f"sweep.{name}", given)
        runs *= len(values[name])
        check_runs(runs)
    return values


def check_runs(runs: int) -> None:
    if runs > MOST_RUNS:
        raise InputError(
            f"the job has at least {runs:,} runs; the limit is {MOST_RUNS:,}. "
            "Use a coarser [sweep] or a lower runs.count, or sample the space with [points]"
        )


class GridBuilder:
    def __init__(self, description: Description) -> None:
        self._description, self._parameters = description, description.parameters
        self._swept: set[str] = set()
        self._by_short: dict[str, list[str]] = {}
        for key in sorted(self._parameters, key=description.yielding.__contains__):
            if key not in description.yielding or key.partition(".")[2] not in self._by_short:
                self._by_short.setdefault(key.partition(".")[2], []).append(key)
        self._given = {key: self._checked(key, value) for key, value in description.given.items()}
        self.axes: list[Axis] = []

    def fixed(self) -> dict[str, Any]:
        values = self.defaults() | self._given
        return {key: value for key, value in values.items() if key not in self._swept}

    def defaults(self) -> dict[str, Any]:
        return {key: parameter.default for key, parameter in self._parameters.items() if parameter.default is not UNSET}

    def arrays(self) -> dict[str, list[ArrayValue]]:
        """The values that the job gives to array parameters, by full name."""
        given = {key: [value] for key, value in self._given.items()}
        given |= {key: column for axis in self.axes for key, column in zip(axis.keys, axis.columns, strict=True)}
        return {key: list(dict.fromkeys(values)) for key, values in given.items() if isinstance(values[0], ArrayValue)}

    def add_axis(self, name: str, values: list[Any]) -> None:
        where = f"sweep.{name}"
        key = self._claim(name, where)
        column = _column(where, self._parameters[key], values)
        if (repeat := _first_repeat(column)) is not None:
            raise InputError(f"{where} has the value {shorten(column[repeat])} twice: expected each value once")
        self.axes.append(Axis(self._coordinate(key), (key,), (self._coordinate(key),), (column,)))

    def add_points(self, points: Points, seed: int) -> None:
        where = f"{points.file}: column " if points.file else "points.ranges."
        keys = {name: self._claim(points.spelling(name, list(self._parameters)), where + name) for name in points.names}
        listed = points.columns(seed, lambda name: self._parameters[keys[name]].integer)
        columns = tuple(_column(where + name, self._parameters[keys[name]], listed[name]) for name in keys)
        rows = list(zip(*columns, strict=True))
        if (repeat := _first_repeat(rows)) is not None:
            raise InputError(
                f"{points.file}: the point {shorten(rows[repeat])} is listed twice. Use runs.count for repeats"
            )
        self.axes.append(Axis("point", tuple(keys.values()), tuple(map(self._coordinate, keys.values())), columns))

    def _checked(self, key: str, value: Any) -> Any:
        section, _, name = key.partition(".")
        if key not in self._parameters:
            valid = [other.partition(".")[2] for other in self._parameters if other.startswith(section + ".")]
            home = self._by_short.get(name, [""])[0].partition(".")[0]
            advice = f"It belongs under [{home}]." if home else suggest(name, valid)
            place = self._description.places.get(section, "")
            raise InputError(f"unknown key {key} = {shorten(value)}. {advice}\n{place}".rstrip())
        try:
            return self._parameters[key].check(key, value)
        except InputError as error:
            if type(self._parameters[key]) is Parameter and isinstance(value, list | dict):
                raise InputError(f"{error}. To try several values, move it to [sweep]") from None
            raise

    def _claim(self, name: str, where: str) -> str:
        """The full name of a parameter that is about to be swept."""
        keys = [name] if name in self._parameters else self._by_short.get(name, [])
        if not keys:
            advice = "\n".join([suggest(name, self._by_short), *self._description.places.values()]).rstrip()
            raise InputError(f"{where}: {name!r} is not a parameter that can be swept. {advice}")
        if len(keys) > 1:
            raise InputError(f"{where} is ambiguous: write " + " or ".join(f'"{key}"' for key in keys))
        if keys[0] in self._given:
            raise InputError(f"{where} is also set by {keys[0]} = {shorten(self._given[keys[0]])}: remove one of them")
        if keys[0] in self._swept:
            raise InputError(f"{where}: {keys[0]} is swept twice")
        self._swept.add(keys[0])
        return keys[0]

    def _coordinate(self, key: str) -> str:
        short, description = key.partition(".")[2], self._description
        if "/" in short or not short.isprintable() or short != short.strip() or not short:
            raise InputError(f"{short!r} cannot name an axis")
        taken = short in _ALWAYS_TAKEN or short in description.labels or short in description.constants
        taken = taken or any(fnmatch.fnmatchcase(short, pattern) for pattern in description.reserved)
        return key if taken or self._by_short[short] != [key] else short


def _column(where: str, parameter: Parameter, values: list[Any]) -> list[Any]:
    column = [parameter.check(where, value) for value in values]
    kinds = {str if kind is ArrayValue else kind for kind in set(map(type, column))}
    if kinds == {int, float}:
        column, kinds = list(map(float, column)), {float}
    if len(kinds) > 1 or not kinds <= {int, float, str, bool}:
        raise InputError(f"{where} = {shorten(values)}: expected only numbers, only texts, or only true and false")
    storable = {
        float: math.isfinite,
        int: lambda value: abs(value) < 2**63,
        str: lambda value: "\0" not in value,
        bool: lambda value: True,
    }[kinds.pop()]
    for value in column:
        if not storable(value):
            raise InputError(
                f"{where} has the value {shorten(value)}: expected a finite number under 2**63, or plain text"
            )
    return column


def _first_repeat(values: list[Any]) -> int | None:
    seen = set()
    for index, value in enumerate(values):
        if value in seen:
            return index
        seen.add(value)
    return None

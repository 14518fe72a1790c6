"""Turns [sweep], [scenarios], [together] and [points] into checked axes, and the rest into fixed values."""

import fnmatch
import functools
import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.job.point_axis import checked_by_kind, filled
from hpcopt.job.points import Points
from hpcopt.job.ranges import axis_values, has_labels, is_nested
from hpcopt.job.scenarios import Lists, Scenarios
from hpcopt.parameters import Parameter, WrittenWhole
from hpcopt.parameters.arrays import ArrayValue
from hpcopt.store.study import Axis, Study, is_written_out, token
from hpcopt.tasks.base import Description

MOST_RUNS = 200_000_000  # Rank 0 keeps a byte for each.
MOST_AXES = 16
LONGEST_LABEL = 60
# Names that the store has a use for. An axis that would take one keeps its full name.
_ALWAYS_TAKEN = {"run", "status", "point", "hpcopt", "value"}
_KINDS: dict[type, type] = {ArrayValue: str, WrittenWhole: float}


def check_size(sweep: Mapping[str, Any], count: int, other_axes: int) -> dict[str, list[Any] | dict[str, Any]]:
    """Return the values of each axis, listed or by label, and refuse a grid that is too large."""
    if (axes := len(sweep) + other_axes) > MOST_AXES:
        holder = "the job" if other_axes else "[sweep]"
        raise InputError(f"{holder} has {axes} axes; the limit is {MOST_AXES}. Sample the space with [points]")
    values, runs = {}, count
    for name, given in sweep.items():
        values[name] = given if has_labels(given) else axis_values(f"sweep.{name}", given)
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
        self._usual = description.defaults() | self._given
        self.axes: list[Axis] = []

    def fixed(self) -> dict[str, Any]:
        return {key: value for key, value in self._usual.items() if key not in self._swept}

    def arrays(self) -> dict[str, list[ArrayValue]]:
        """Return the values that the job gives to array parameters, by full name."""
        given = {key: [value] for key, value in self._given.items()}
        given |= {key: column for axis in self.axes for key, column in axis.parameters.items()}
        return {key: list(dict.fromkeys(values)) for key, values in given.items() if isinstance(values[0], ArrayValue)}

    def add_axis(self, name: str, values: list[Any] | dict[str, Any]) -> None:
        where = f"sweep.{name}"
        key = self._claim(name, where)
        if isinstance(values, dict):
            column = [self._parameters[key].check(f"{where}.{label}", value) for label, value in values.items()]
            self._add_labelled(where, self._coordinate(key), key, list(values), {key: column})
            return
        column, shown = _shown(where, self._parameters[key], values)
        if (repeat := _first_repeat(shown)) is not None:
            raise InputError(f"{where} has the value {shorten(column[repeat])} twice: expected each value once")
        name = self._coordinate(key)
        self._add(Axis(name, (key,), (name,), (shown,), None if shown is column else {key: column}), {key: values})

    def add_scenarios(self, name: str, scenarios: Scenarios) -> None:
        """Add an axis. A scenario takes what only others set from the job's own section, or from the default."""
        where = f"scenarios.{name}"
        by_key: dict[str, dict[str, Any]] = {}
        for label, scenario in scenarios.items():
            for parameter, value in scenario.items():
                key = self._full_name(parameter, place := f"{where}.{label}.{parameter}")
                if label in by_key.setdefault(key, {}):
                    raise InputError(f"{place}: {key} is set twice")
                by_key[key][label] = self._parameters[key].check(place, value)
        values = {}
        for key, by_label in by_key.items():
            lacking = [label for label in scenarios if label not in by_label]
            if lacking and key not in self._usual:
                section, _, short = key.partition(".")
                raise InputError(f"{where}.{lacking[0]} needs a value for {short!r}: set it there or under [{section}]")
            self._claim(key, where, may_be_set=bool(lacking))
            values[key] = [by_label.get(label, self._usual.get(key)) for label in scenarios]
        self._add_labelled(where, self._checked_axis_name(name, where), where, list(scenarios), values)

    def add_together(self, name: str, lists: Lists) -> None:
        where, values, shown, listed = f"together.{name}", {}, [], {}
        for parameter, given in lists.items():
            key = self._claim(parameter, f"{where}.{parameter}")
            values[key], column = _shown(f"{where}.{parameter}", self._parameters[key], given)
            shown.append(column)
            listed[key] = given
        if (repeat := _first_repeat(zip(*shown, strict=True))) is not None:
            row = tuple(column[repeat] for column in shown)
            raise InputError(f"{where} has the values {shorten(row)} twice. Use runs.count for repeats")
        names, labelled = tuple(map(self._coordinate, values)), None if shown == list(values.values()) else values
        self._add(Axis(self._checked_axis_name(name, where), tuple(values), names, tuple(shown), labelled), listed)

    def add_points(self, points: Points, seed: int) -> None:
        where = f"{points.file}: column " if points.file else "points.ranges."
        keys = {
            name: self._claim(points.spelling(name, list(self._parameters)), where + name, points.has_gaps(name))
            for name in points.names
        }
        listed = points.columns(seed, {name: self._parameters[key] for name, key in keys.items()})
        names = tuple(map(self._coordinate, keys.values()))
        rest, note = Study("", "", "", tuple(self.axes), 1, self.fixed(), {}), self._description.notes.append
        axis = Axis("point", tuple(keys.values()), names, tuple(listed[name] for name in keys))
        written = points.with_gaps(axis, self._usual, rest, note).parameters
        columns = tuple(
            checked_by_kind(written[key], functools.partial(_column, where + name, self._parameters[key]))
            for name, key in keys.items()
        )
        if points.file and (repeat := _first_repeat(zip(*columns, strict=True))) is not None:
            row = tuple("" if column[repeat] is None else column[repeat] for column in columns)
            raise InputError(f"{points.file}: the point {shorten(row)} is listed twice. Use runs.count for repeats")
        axis, written = filled(replace(axis, columns=columns), written, self._usual)
        if points.file and len(axis) < len(columns[0]):
            note(
                f"{points.file.name}: its {len(columns[0]):,} rows give {len(axis):,} points, since some are the same "
                "once blank cells take their defaults"
            )
        self._add(axis, written)

    def _add_labelled(self, where: str, name: str, key: str, labels: list[str], values: dict[str, list[Any]]) -> None:
        for label in labels:
            if not _is_tidy(label) or len(label) > LONGEST_LABEL:
                raise InputError(f"{where} has the label {shorten(label)}: expected 1 to {LONGEST_LABEL} characters")
        rows = [tuple(map(token, row)) for row in zip(*values.values(), strict=True)]
        if (repeat := _first_repeat(rows)) is not None:
            pair = f"{labels[rows.index(rows[repeat])]!r} and {labels[repeat]!r}"
            raise InputError(f"{where}: {pair} have the same values, and so would be the same runs. Remove one")
        self._add(Axis(name, (key,), (name,), (labels,), values), {})

    def _add(self, axis: Axis, listed: Mapping[str, list[Any]]) -> None:
        """`listed` has the values as the job writes them, by full name."""
        names = [name for one in (*self.axes, axis) for name in (one.name, *(() if one.is_plain else one.names))]
        if (repeat := _first_repeat(names)) is not None:
            clash = f"{names[repeat]!r} names both an axis and another axis or a swept parameter"
            raise InputError(f"{clash}. Rename the axis")
        whole = {
            key: [[place, int(value)] for place, value in enumerate(values) if isinstance(value, int | WrittenWhole)]
            for key, values in listed.items()
            if is_written_out(key) and isinstance(axis.parameters[key][0], float)
        }
        self.axes.append(replace(axis, whole={key: places for key, places in whole.items() if places} or None))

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

    def _full_name(self, name: str, where: str) -> str:
        keys = [name] if name in self._parameters else self._by_short.get(name, [])
        if not keys:
            advice = "\n".join([suggest(name, self._by_short), *self._description.places.values()]).rstrip()
            raise InputError(f"{where}: {name!r} is not a parameter that can be swept. {advice}")
        if len(keys) > 1:
            raise InputError(f"{where} is ambiguous: write " + " or ".join(f'"{key}"' for key in keys))
        return keys[0]

    def _claim(self, name: str, where: str, may_be_set: bool = False) -> str:
        """Mark a parameter as swept, and return its full name."""
        key = self._full_name(name, where)
        if key in self._given and not may_be_set:
            raise InputError(f"{where} is also set by {key} = {shorten(self._given[key])}: remove one of them")
        if key in self._swept:
            raise InputError(f"{where}: {key} is swept twice")
        self._swept.add(key)
        return key

    def _coordinate(self, key: str) -> str:
        short = key.partition(".")[2]
        if "/" in short or not _is_tidy(short):
            raise InputError(f"{short!r} cannot name an axis")
        return key if self._is_taken(short) or self._by_short[short] != [key] else short

    def _checked_axis_name(self, name: str, where: str) -> str:
        if not name.replace("-", "_").isidentifier() or name.startswith("-"):
            raise InputError(f"{where}: {name!r} cannot name an axis: expected letters, digits, - and _")
        if self._is_taken(name):
            raise InputError(f"{where}: the store has its own use for {name!r}. Give the axis another name")
        return name

    def _is_taken(self, name: str) -> bool:
        description = self._description
        taken = name in _ALWAYS_TAKEN or name in description.labels or name in description.constants
        return taken or any(fnmatch.fnmatchcase(name, pattern) for pattern in description.reserved)


def _is_tidy(name: str) -> bool:
    return bool(name) and name.isprintable() and name == name.strip()


def _shown(where: str, parameter: Parameter, values: list[Any]) -> tuple[list[Any], list[Any]]:
    """Return the checked values, and their coordinate. That is the same list, unless they are lists or tables."""
    if all(map(is_nested, values)):
        values = [parameter.check(where, value) for value in values]
        if all(map(is_nested, values)):
            return values, list(map(_label, values))
    column = _column(where, parameter, values)
    return column, column


def _label(value: Any) -> str:
    text = json.dumps(value, sort_keys=True)
    return text if len(text) <= LONGEST_LABEL else f"{text[:24]}... #{hashlib.sha256(text.encode()).hexdigest()[:16]}"


def _column(where: str, parameter: Parameter, values: list[Any]) -> list[Any]:
    column = [parameter.check(where, value) for value in values]
    kinds = {_KINDS.get(kind, kind) for kind in set(map(type, column))}
    if kinds == {int, float}:
        column = list(map(float, column))
    elif len(kinds) > 1 or not kinds <= {int, float, str, bool}:
        raise InputError(f"{where} = {shorten(values)}: expected only numbers, only texts, or only true and false")
    for value in filter(_is_unstorable, column):
        raise InputError(f"{where} has the value {shorten(value)}: expected a finite number under 2**63, or plain text")
    return column


def _is_unstorable(value: Any) -> bool:
    if isinstance(value, float):
        return not math.isfinite(value)
    return "\0" in value if isinstance(value, str) else abs(value) >= 2**63


def _first_repeat(values: Iterable[Any]) -> int | None:
    seen = set()
    for index, value in enumerate(values):
        if value in seen:
            return index
        seen.add(value)
    return None

"""Checks that a job only extends the study in a store, and finds the old cells on the new grid."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.errors import shorten
from hpcopt.store.reader import Store
from hpcopt.store.solver_growth import changed_solvers, restated
from hpcopt.store.study import FURTHER, SOLVER_NAME, SOLVERS, Axis, Study, describe_change, is_written_out, token

_ABSENT = "(not set)"


def differences(old: Study, new: Study, defaults: Mapping[str, Any]) -> list[str]:
    """Say what stops `new` from holding every cell of `old`. The list is empty for the same study or a wider one."""
    if SOLVERS in old.details and SOLVERS not in new.details:
        return [f"{SOLVER_NAME} is not swept, but the store has {shorten(list(old.details[SOLVERS]))}"]
    found, is_same = list(changed_solvers(old, new)), old.layout == new.layout
    old = old if is_same else restated(old, new)
    before, after = (dict[str, Any](kind=study.kind) | study.identity for study in (old, new))
    had, has = before.pop(FURTHER, {}), after.pop(FURTHER, {})
    for key in had.keys() & has.keys():
        before[key], after[key] = had[key], has[key]
    for key in before | after:
        if token(before.get(key)) != token(after.get(key)):
            found.append(describe_change(key, before.get(key, _ABSENT), after.get(key, _ABSENT)))
    found += changed_numbers(old.loaded_globals, new.loaded_globals)
    found += _changed_scenarios(old, new, defaults)
    if found or is_same:
        return found
    if new.count < old.count:
        found.append(f"runs.count is {new.count}, but the store has {old.count}")
    old = _with_new_parameters(old, new, defaults)
    had, has = _values_by_key(old), _values_by_key(new)
    for key in had | has:
        old_values, new_values = had.get(key, [_ABSENT]), has.get(key, [_ABSENT])
        kept = {token(value) for value in new_values}
        if lost := [value for value in old_values if token(value) not in kept]:
            if len(old_values) == len(new_values) == 1:
                found.append(describe_change(key, lost[0], new_values[0]))
            else:
                found.append(f"{key} lacks the stored {shorten(lost)}")
    for key, value, now in _retyped(old, new, is_written_out):
        found.append(f"the program would get {key} as {now!r}, but the store's runs got {value!r}, so write {value!r}")
    if not found and not Regrid(old, new).is_complete():
        found.append("the scenarios, or the listed or sampled points, do not include all that are in the store")
    return found


def retyped_arguments(old: Study, new: Study) -> list[str]:
    """Warn if a function's whole numbers have become floats, as happens when a fraction joins them on an axis."""
    if old.layout == new.layout:
        return []
    return [
        f"the store's runs got {key} as {value!r}, where a new store's would get {now!r}. If the function treats an "
        "int and a float differently, as np.full and str do, use a new store"
        for key, value, now in _retyped(old, new, lambda key: key.startswith("function."))
    ]


def _retyped(old: Study, new: Study, matters: Callable[[str], bool]) -> Iterator[tuple[str, Any, Any]]:
    """Yield (parameter, stored, new) for each parameter's first stored number that changed between int and float."""
    had, has = _values_by_key(old), _values_by_key(new)
    for key in (key for key in had if key in has and matters(key)):
        exact, equal = set(map(_typed_token, has[key])), {token(value): value for value in has[key]}
        changed = (value for value in had[key] if _typed_token(value) not in exact and token(value) in equal)
        yield from ((key, value, equal[token(value)]) for value in itertools.islice(changed, 1))


def _typed_token(value: Any) -> Any:
    return isinstance(value, float), token(value)


def _changed_scenarios(old: Study, new: Study, defaults: Mapping[str, Any]) -> Iterator[str]:
    """Describe each label whose meaning has changed, even if its old values are still there under another label."""
    stored = {axis.name: axis for axis in old.axes if axis.labelled and axis.is_plain}
    for axis in new.axes:
        if not (axis.labelled and axis.is_plain and (former := stored.get(axis.name))):
            continue
        places = {label: index for index, label in enumerate(former.columns[0])}
        for key in former.parameters | axis.parameters:
            before, after = _along(old, former, key, defaults), _along(new, axis, key, defaults)
            for label, value in zip(axis.columns[0], after, strict=False) if before else ():
                if label in places and token(before[places[label]]) != token(value):
                    yield f"under {axis.name} = {shorten(label)}, {describe_change(key, before[places[label]], value)}"


def _along(study: Study, axis: Axis, key: str, defaults: Mapping[str, Any]) -> list[Any]:
    """Return a parameter's value at each place on an axis, or nothing if another axis sets the parameter."""
    if key not in axis.parameters and any(key in other.parameters for other in study.axes):
        return []
    return axis.parameters.get(key) or [study.fixed.get(key, defaults.get(key, _ABSENT))] * len(axis)


def changed_numbers(old: Mapping[str, Any], new: Mapping[str, Any], holder: str = "the store") -> list[str]:
    """Describe the global numbers that the user's code set differently as it loaded. Each makes another model."""
    had, has = old.get("numbers", {}), new.get("numbers", {})
    return [f"the value of {name} is {has[name]}, but {holder} has {had[name]}" for name in changed_globals(old, new)]


def changed_globals(old: Mapping[str, Any], new: Mapping[str, Any], kind: str = "numbers") -> list[str]:
    """Name the globals of one kind that both sides have, with different values."""
    before, after = old.get(kind, {}), new.get(kind, {})
    return [name for name in before if after.get(name, before[name]) != before[name]]


def changed_contents(old: Mapping[str, Any], new: Mapping[str, Any], how: str) -> list[str]:
    """Warn of other globals that differ. They are not refused, as an array may be scratch space or a text a name."""
    if not (changed := changed_globals(old, new, "contents")):
        return []
    return [
        f"the contents of {', '.join(changed[:8])} differ {how}. If results depend on them, the store now mixes "
        "different models: seed what the code draws as it loads, and list its data files in runs.inputs"
    ]


def _with_new_parameters(old: Study, new: Study, defaults: Mapping[str, Any]) -> Study:
    """Give the old study the default of each parameter that it never mentioned."""
    known = _values_by_key(old)
    added = {key: defaults[key] for key in _values_by_key(new) if key not in known and key in defaults}
    return replace(old, fixed=old.fixed | added) if added else old


class Regrid:
    """Translates point and cell numbers between a study and a wider one."""

    def __init__(self, old: Study, new: Study) -> None:
        self._old, self._new = old, new
        self._forward: dict[Any, np.ndarray] = {}
        self._backward: dict[Any, np.ndarray] = {}

    def old_points(self, new_points: np.ndarray) -> np.ndarray:
        """Return the number of each point in the old study, or -1 where that study has no such point."""
        return _locate(self._new, new_points, self._old, self._backward)

    def old_cells(self, new_cells: np.ndarray) -> np.ndarray:
        points, runs = np.divmod(new_cells, self._new.count)
        old = self.old_points(points)
        return np.where((old >= 0) & (runs < self._old.count), old * self._old.count + runs, -1)

    def new_cell(self, old_cell: int) -> int:
        point, run = divmod(old_cell, self._old.count)
        return int(self._new_points(np.array([point]))[0]) * self._new.count + run

    def is_complete(self) -> bool:
        total = self._old.points
        blocks = (np.arange(start, min(start + 100_000, total)) for start in range(0, total, 100_000))
        return all((self._new_points(points) >= 0).all() for points in blocks)

    def _new_points(self, old_points: np.ndarray) -> np.ndarray:
        return _locate(self._old, old_points, self._new, self._forward)


def _locate(source: Study, points: np.ndarray, target: Study, tables: dict[Any, np.ndarray]) -> np.ndarray:
    """Return the number in `target` of each point of `source`. `tables` caches the look-ups between calls."""
    position = dict(zip(source.dims, source.indices(points), strict=True))
    found, present = np.zeros(len(points), np.int64), np.ones(len(points), bool)
    # A fixed value is an axis of length one.
    fixed = [Axis(key, (key,), (key,), ([value],)) for key, value in target.fixed.items()]
    for axis in (*target.axes, *fixed):
        drivers = [other for other in source.axes if other.parameters.keys() & axis.parameters.keys()]
        if axis.keys not in tables:
            tables[axis.keys] = _table(source, drivers, axis)
        index = tables[axis.keys][tuple(position[driver.name] for driver in drivers)]
        found, present = found * len(axis) + index, present & (index >= 0)
    return np.where(present, found, -1)


def _table(source: Study, drivers: list[Axis], axis: Axis) -> np.ndarray:
    """Tabulate the position on `axis`, or -1, that has the values of each combination of positions on `drivers`."""
    key_of = _typed_token if any(map(is_written_out, axis.parameters)) else token
    rows = {tuple(map(key_of, row)): index for index, row in enumerate(zip(*axis.parameters.values(), strict=True))}
    part = replace(source, axes=tuple(drivers), fixed={key: source.fixed.get(key) for key in axis.parameters})
    wanted = (tuple(key_of(values[key]) for key in axis.parameters) for values in map(part.values, range(part.points)))
    return np.array([rows.get(row, -1) for row in wanted]).reshape(part.shape)


def _values_by_key(study: Study) -> dict[str, list[Any]]:
    swept = {key: column for axis in study.axes for key, column in axis.parameters.items()}
    return {key: [value] for key, value in study.fixed.items()} | swept


class RegriddedStore:
    """Reads a store by the cell numbers of a wider study."""

    def __init__(self, store: Store, study: Study, defaults: Mapping[str, Any]) -> None:
        self.store = store
        self.regrid = None
        if store.study.layout != study.layout:
            self.regrid = Regrid(_with_new_parameters(restated(store.study, study), study, defaults), study)

    def read(self, name: str, start: int, stop: int) -> np.ndarray:
        if not self.regrid:
            return self.store.held(name, start, stop)
        locate = self.regrid.old_cells if self.store.variables[name].per_run else self.regrid.old_points
        old = locate(np.arange(start, stop))
        found = self.store.take(name, old[old >= 0])
        rows = np.full((len(old), *found.shape[1:]), 0 if name == "status" else np.nan, found.dtype)
        rows[old >= 0] = found
        return rows

    def read_if_present(self, name: str, start: int, stop: int) -> np.ndarray | None:
        return self.read(name, start, stop) if name in self.store.variables else None

    def cell(self, old: int) -> int:
        return self.regrid.new_cell(old) if self.regrid else old

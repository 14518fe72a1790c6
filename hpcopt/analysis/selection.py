"""Narrowing a store's dimensions to the values that a user names."""

import contextlib
from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcopt.analysis.wording import setting, settings
from hpcopt.errors import InputError, shorten, suggest
from hpcopt.store import Store

Select = Mapping[str, Any] | None


@dataclass(frozen=True)
class Dimension:
    """The selected part of an axis of the grid, or of one of a variable's own dimensions."""

    name: str
    indices: np.ndarray  # These are positions in the store.
    columns: dict[str, np.ndarray]  # These hold the values. A plain axis has one column, of its own name.
    on_grid: bool
    leader: str = ""  # Among columns that vary together, a figure puts this one on its axis.
    unnumbered: dict[str, Any] = field(default_factory=dict)  # NaN in a column stands for the default given here.

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def is_sampled(self) -> bool:
        return list(self.columns) != [self.name] and not self.leader

    @property
    def values(self) -> np.ndarray:
        return self.columns.get(self.leader or self.name, self.indices)

    @property
    def is_numeric(self) -> bool:
        return not self.is_sampled and self.values.dtype.kind in "iuf"

    def led(self, named: Container[str | None]) -> "Dimension":
        """Choose a leader among columns that vary together: a named one or the first, if its values are distinct."""
        leaders = [name for name in self.columns if name in named] or list(self.columns)[:1]
        if not self.is_sampled or self.name == "point" or self.name in named or len(leaders) > 1:
            return self
        return replace(self, leader=leaders[0]) if len(np.unique(self.columns[leaders[0]])) == len(self) else self

    def take(self, positions: np.ndarray) -> "Dimension":
        columns = {name: column[positions] for name, column in self.columns.items()}
        return replace(self, indices=self.indices[positions], columns=columns)

    def describe(self, position: int) -> str:
        values = {name: column[position] for name, column in self.columns.items()}
        return settings(values | {name: word for name, word in self.unnumbered.items() if np.isnan(values[name])})


def dimensions(store: Store, own: tuple[str, ...], select: Select, without: str | None = None) -> list[Dimension]:
    """The grid's axes, `without` one, and then `own`, narrowed by `select`."""
    dims = []
    for axis in store.study.axes:
        if axis.name != without:
            columns = dict(zip(axis.names, map(np.asarray, axis.columns), strict=True))
            dims.append(Dimension(axis.name, np.arange(len(axis)), columns, True, unnumbered=axis.unnumbered))
    for name in own:  # A variable of texts serves as its own dimension.
        values = store.study.texts.get(name) or store.coordinates([name])[name]
        dims.append(Dimension(name, np.arange(len(values)), {name: np.asarray(values)}, False))
    short = {key: name for axis in store.study.axes for key, name in zip(axis.keys, axis.names, strict=True)}
    for given, wanted in (select or {}).items():
        name = short.get(given, given)
        at = locate(dims, name, f"cannot select {shorten(given)} in {store.path}")
        column = dims[at].columns.get(name, dims[at].indices)
        dims[at] = dims[at].take(np.flatnonzero(_matches(name, column, wanted, setting(dims[at].unnumbered.get(name)))))
    return dims


def locate(dims: list[Dimension], name: str, context: str) -> int:
    for position, dim in enumerate(dims):
        if name == dim.name or name in dim.columns:
            return position
    names = [known for dim in dims for known in (dim.name, *dim.columns)]
    raise InputError(f"{context}: there is no such axis. {suggest(str(name), names)}".rstrip())


def points_of(store: Store, dims: list[Dimension]) -> np.ndarray:
    """The point numbers, with one array axis for each axis of the grid."""
    indices = np.ix_(*(dim.indices for dim in dims if dim.on_grid))
    return np.asarray(np.ravel_multi_index(indices, store.study.shape)) if indices else np.array(0)


def _matches(name: str, column: np.ndarray, wanted: Any, word: str) -> np.ndarray:
    """Flag the wanted values in a column. `word` is what NaN stands for there."""
    if isinstance(wanted, list | tuple | np.ndarray) and np.size(wanted):
        return np.any([_matches(name, column, one, word) for one in np.ravel(np.asarray(wanted, object))], axis=0)
    found, hint = np.zeros(len(column), bool), ""
    if column.dtype.kind == "b":
        truth = {"true": True, "1": True, "false": False, "0": False}.get(str(wanted).strip().lower())
        if truth is not None:
            found = column == truth
    elif column.dtype.kind not in "iuf":
        found = column == str(wanted)
    elif setting(wanted) == word:
        found = np.isnan(column)
    else:
        with contextlib.suppress(TypeError, ValueError):
            distance = np.abs(column - float(wanted))
            nearest = column[np.nanargmin(distance)]
            # A value copied from a summary or a figure has been rounded, and still finds its point.
            if np.isclose(nearest, float(wanted), rtol=1e-12, atol=0) or float(setting(nearest)) == float(wanted):
                found = column == nearest
            hint = f" The nearest is {setting(nearest)}."
    if found.any():
        return found
    if isinstance(wanted, str) and "," in wanted:
        return _matches(name, column, [part.strip() for part in wanted.split(",")], word)
    values = list(dict.fromkeys(value if value == value else word for value in column[:1000].tolist()))
    listed = ", ".join(map(setting, values[:12])) + (", ..." if len(values) > 12 else "")
    raise InputError(f"{name} has no value {shorten(wanted)}.{hint} Its values are {listed}")

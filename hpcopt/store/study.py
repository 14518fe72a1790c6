"""A store's description of its job: the grid, and all that decides the numbers in it."""

import functools
import hashlib
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcopt.errors import shorten
from hpcopt.store.records import Labelled

# These are keys of a study's identity.
FURTHER = "further"  # Format version 1 lacks these hashes, so they are compared only if both studies have them.
TARGETS = "runs.targets"  # Runs note their evaluations at these costs, if there are any.
PAIRED = "runs.paired"  # This is present if run k has the same random stream at every point.

# These are keys of a study's details.
CORRECTIONS = "corrections"  # the name and the description of each correction that all the store's runs have had
TABLE_RULES = "table_rules"  # The job's tables were read by this edition of the rules.
DRAWS = "draws"  # Run k, or a search's member k, has draw k of these parameters, of which there are so many.
INSTANCES = "instances"  # This says which axes are instances, and which instances are held out.
BEST_COSTS = "best_costs"  # A function may give the best known cost for each set of problem parameters.

# A job that sweeps SOLVER_NAME has SOLVERS in its identity, for each solver's code, and in its details, for defaults.
SOLVER_NAME, SOLVERS = "solver.name", "solvers"

# A study declares which of these it holds: a cost for each run, searches whose hits can be counted, the states of a
# model over time, Pareto fronts, and a fit's estimates. Format version 1 had only its kind to say so.
COSTS, SEARCHES, TRAJECTORIES, FRONTS, ESTIMATES = "costs", "searches", "trajectories", "fronts", "estimates"
CONSTRAINTS = "constraints"  # If this is declared, each run has a `violation` and says whether it is `feasible`.
_DECLARED_BY_KIND = {
    "multistart": [COSTS, SEARCHES, TRAJECTORIES],
    "simulation": [COSTS, TRAJECTORIES],
    "calibration": [COSTS, FRONTS],
}


@dataclass(frozen=True)
class Axis:
    """One dimension of the grid, which sets one parameter or several at once.

    `names` and `columns` are its coordinates. They are the parameters' values, unless labels stand for these.
    """

    name: str
    keys: tuple[str, ...]  # These are full names, such as "solver.p_c", or "scenarios.policy" for scenarios.
    names: tuple[str, ...]  # The store's coordinates have these names, such as "p_c".
    columns: tuple[list[Any], ...]
    labelled: dict[str, list[Any]] | None = None  # The labels stand for these values, by full parameter name.
    # For each parameter that has whole numbers among fractions, this lists the [place, value] of each whole number.
    whole: dict[str, list[list[int]]] | None = None

    def __len__(self) -> int:
        return len(self.columns[0])

    @property
    def is_plain(self) -> bool:
        return self.names == (self.name,)

    @functools.cached_property
    def parameters(self) -> dict[str, list[Any]]:
        """The values that runs get along this axis, by full parameter name."""
        columns = self.labelled or dict(zip(self.keys, self.columns, strict=True))
        return columns | {key: _replaced(columns[key], places) for key, places in (self.whole or {}).items()}

    @functools.cached_property
    def unnumbered(self) -> dict[str, Any]:
        """The value that NaN stands for in each coordinate, which is a default such as "auto" among sampled numbers."""
        return {
            name: self.parameters[key][place]
            for name, key, column in zip(self.names, self.keys, self.columns, strict=True)
            if self.labelled and isinstance(column[0], float)
            for place in np.flatnonzero(np.isnan(column))[:1]
        }

    @property
    def shown(self) -> tuple[list[Any], ...]:
        """The coordinates for messages. Sampled points show the very values that their runs get."""
        is_stand_in = self.labelled and self.name == "point"
        return tuple(self.parameters[key] for key in self.keys) if is_stand_in else self.columns

    def header(self) -> dict[str, Any]:
        header: dict[str, Any] = {"name": self.name, "keys": list(self.keys), "names": list(self.names)}
        return header | {name: part for name, part in (("labelled", self.labelled), ("whole", self.whole)) if part}


def _replaced(column: list[Any], places: list[list[int]]) -> list[Any]:
    column = list(column)
    for place, value in places:
        column[place] = value
    return column


@dataclass(frozen=True)
class Study:
    name: str
    kind: str  # Examples are "multistart", "simulation" and "function".
    title: str
    axes: tuple[Axis, ...]
    count: int  # Each point has so many runs.
    fixed: dict[str, Any]  # This has every parameter that is not swept, by full name, defaults included.
    identity: dict[str, Any]  # This has the seed, and hashes of user code and input data.
    job: dict[str, Any] = field(default_factory=dict)  # These are the job file's tables after overrides.
    labels: dict[str, list[Any]] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)  # docs/store.md lists these facts for analysis.
    constants: dict[str, Labelled] = field(default_factory=dict)
    skips: bytes = b""  # Each point has a packed bit, set where runs.skip holds. This is empty if it holds nowhere.
    texts: dict[str, list[str]] = field(default_factory=dict)  # Only an open Store sets these, which runs returned.

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def total(self) -> int:
        return self.points * self.count

    @functools.cached_property
    def kept_points(self) -> int:
        """The number of points that are not skipped."""
        return self.points - int.from_bytes(self.skips).bit_count()

    @property
    def kept_runs(self) -> int:
        return self.kept_points * self.count

    @property
    def is_paired(self) -> bool:
        return PAIRED in self.identity

    @property
    def loaded_globals(self) -> dict[str, Any]:
        """The global values that the user's code set as it loaded."""
        return dict(self.details.get("globals", {}))

    def grid_shape(self, per_run: bool) -> tuple[int, ...]:
        return (*self.shape, self.count) if per_run else self.shape

    def is_skipped(self, points: np.ndarray) -> np.ndarray:
        if not self.skips:
            return np.zeros(np.shape(points), bool)
        return np.asarray(np.frombuffer(self.skips, np.uint8)[points >> 3] >> (7 - (points & 7)) & 1, bool)

    def kept(self, ranks: Iterable[int]) -> list[int]:
        """Convert positions among the points that are not skipped into point numbers."""
        left = np.fromiter(ranks, np.int64)
        found = left.copy()
        for start in range(0, self.points, 1 << 20) if self.skips else ():
            points = np.arange(start, min(start + (1 << 20), self.points))
            points = points[~self.is_skipped(points)]
            is_here = (left >= 0) & (left < len(points))
            found[is_here] = points[left[is_here]]
            left -= len(points)
        return list(found.tolist())

    @property
    def flags(self) -> dict[str, list[str]]:
        """The words that each coded variable's numbers stand for."""
        statuses = ["missing", "done", "failed", *["skipped"] * bool(self.skips)]
        return {"status": statuses, **self.details.get("flags", {}), **self.texts}

    def declares(self, content: str) -> bool:
        return content in self.details.get("declares", _DECLARED_BY_KIND.get(self.kind, ()))

    def own_name(self, name: str) -> str:
        """Return the stored name of a variable that format version 2 added, which yields to a user's parameter."""
        return own_name(name, [*self.fixed, *(key for axis in self.axes for key in axis.parameters)])

    def swept(self, point: int) -> dict[str, Any]:
        """Return a point's swept values, by full name. Points are numbered with the last axis fastest."""
        values = {}
        for axis, size in zip(self.axes[::-1], self.shape[::-1], strict=True):
            point, index = divmod(point, size)
            for key, column in axis.parameters.items():
                values[key] = column[index]
        return values

    def values(self, point: int) -> dict[str, Any]:
        return self.fixed | self.swept(point)

    def coordinates(self, point: int) -> dict[str, Any]:
        """Return a point's swept values or their labels, named as in the store."""
        return {
            name: column[index]
            for axis, index in zip(self.axes, self.indices(np.asarray(point)), strict=True)
            for name, column in zip(axis.names, axis.shown, strict=True)
        }

    def describe(self, cell: int) -> str:
        point, run = divmod(cell, self.count)
        return ", ".join([*(f"{name}={value!r}" for name, value in self.coordinates(point).items()), f"run {run}"])

    def indices(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each point's position along each axis."""
        return np.unravel_index(points, self.shape) if self.axes else ()

    @functools.cached_property
    def layout(self) -> bytes:
        """Eight bytes that two studies share only if the same cell number means the same run in both."""
        axes = [(list(axis.parameters), list(axis.parameters.values())) for axis in self.axes]
        text = json.dumps([self.kind, axes, self.count, self.fixed, self.identity], sort_keys=True)
        return hashlib.sha256(text.encode()).digest()[:8]

    def recall_layout(self, layout: bytes) -> None:
        """Take the layout from a store, since computing it takes a second for each million values."""
        vars(self)["layout"] = layout

    def header(self) -> dict[str, Any]:
        """Return all that is not stored as an array or as an attribute of its own."""
        names = "name", "kind", "title", "axes", "count", "fixed", "identity", "labels", "details"
        return {name: getattr(self, name) for name in names} | {"axes": [axis.header() for axis in self.axes]}


def token(value: Any) -> Any:
    """Return a hashable key that is equal for equal values of a parameter: 1 is 1.0, but not true."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return (json.dumps(value, sort_keys=True),)
    return value


def is_written_out(key: str) -> bool:
    """Return whether the parameter reaches a program as text, in which 2 is not 2.0."""
    return key.startswith("command.")


def describe_change(key: str, stored: Any, new: Any) -> str:
    return f"{key} is {shorten(new)}, but the store has {shorten(stored)}"


def own_name(name: str, parameters: Iterable[str]) -> str:
    return name + "_" * any(key.partition(".")[2] == name for key in parameters)

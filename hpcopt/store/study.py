"""What a store says about its job: the grid, and all that decides the numbers in it."""

import functools
import hashlib
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcopt.store.records import Labelled

FURTHER = "further"  # in an identity: hashes that format version 1 lacks, so compared only where both sides have them

# What a study may declare that it holds: a cost for each run, searches whose hits can be counted, the states of a
# model over time, and fronts. Format version 1 had only its kind to say so.
COSTS, SEARCHES, TRAJECTORIES, FRONTS = "costs", "searches", "trajectories", "fronts"
ESTIMATES = "estimates"  # of a fit
CONSTRAINTS = "constraints"  # each run has a `violation`, and says whether it is `feasible`
_DECLARED_BY_KIND = {
    "multistart": [COSTS, SEARCHES, TRAJECTORIES],
    "simulation": [COSTS, TRAJECTORIES],
    "calibration": [COSTS, FRONTS],
}


@dataclass(frozen=True)
class Axis:
    """One dimension of the grid. It sets one parameter, or several at once if its points are sampled or listed."""

    name: str
    keys: tuple[str, ...]  # full parameter names, such as "solver.p_c"
    names: tuple[str, ...]  # their coordinates in the store, such as "p_c"
    columns: tuple[list[Any], ...]

    def __len__(self) -> int:
        return len(self.columns[0])

    @property
    def is_plain(self) -> bool:
        return self.names == (self.name,)


@dataclass(frozen=True)
class Study:
    name: str
    kind: str  # "multistart", "simulation", "function" or "calibration"
    title: str
    axes: tuple[Axis, ...]
    count: int  # runs per point
    fixed: dict[str, Any]  # every parameter that is not swept, by full name, defaults included
    identity: dict[str, Any]  # the seed, and hashes of user code and input data
    job: dict[str, Any] = field(default_factory=dict)  # the job file's tables after overrides
    labels: dict[str, list[Any]] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)  # facts for analysis; see docs/store.md
    constants: dict[str, Labelled] = field(default_factory=dict)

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

    @property
    def flags(self) -> dict[str, list[str]]:
        """For each variable whose numbers stand for words, those words."""
        return {"status": ["missing", "done", "failed"], **self.details.get("flags", {})}

    def declares(self, content: str) -> bool:
        return content in self.details.get("declares", _DECLARED_BY_KIND.get(self.kind, ()))

    def own_name(self, name: str) -> str:
        """Of a variable that format version 2 added, which gives way to a user's parameter of that name."""
        return own_name(name, [*self.fixed, *(key for axis in self.axes for key in axis.keys)])

    def swept(self, point: int) -> dict[str, Any]:
        """The swept values of a point, by full name. Points are numbered with the last axis fastest."""
        values = {}
        for axis, size in zip(self.axes[::-1], self.shape[::-1], strict=True):
            point, index = divmod(point, size)
            for key, column in zip(axis.keys, axis.columns, strict=True):
                values[key] = column[index]
        return values

    def values(self, point: int) -> dict[str, Any]:
        return self.fixed | self.swept(point)

    def coordinates(self, point: int) -> dict[str, Any]:
        """The swept values of a point, named as in the store."""
        swept = self.swept(point)
        return {name: swept[key] for axis in self.axes for key, name in zip(axis.keys, axis.names, strict=True)}

    def describe(self, cell: int) -> str:
        point, run = divmod(cell, self.count)
        return ", ".join([*(f"{name}={value!r}" for name, value in self.coordinates(point).items()), f"run {run}"])

    def indices(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each point's position along each axis."""
        return np.unravel_index(points, self.shape) if self.axes else ()

    @functools.cached_property
    def layout(self) -> bytes:
        """Eight bytes that two studies share only if the same cell number means the same run in both."""
        axes = [(axis.keys, axis.columns) for axis in self.axes]
        text = json.dumps([self.kind, axes, self.count, self.fixed, self.identity], sort_keys=True)
        return hashlib.sha256(text.encode()).digest()[:8]

    def header(self) -> dict[str, Any]:
        """All that is not stored as an array or an attribute of its own."""
        return {
            "name": self.name,
            "kind": self.kind,
            "title": self.title,
            "axes": [{"name": axis.name, "keys": list(axis.keys), "names": list(axis.names)} for axis in self.axes],
            "count": self.count,
            "fixed": self.fixed,
            "identity": self.identity,
            "labels": self.labels,
            "details": self.details,
        }


def own_name(name: str, parameters: Iterable[str]) -> str:
    return name + "_" * any(key.partition(".")[2] == name for key in parameters)

"""Reading a store a block of points at a time, so that memory grows with the points and not with the runs."""

import contextlib
import os
from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np

from hpcopt.analysis.replicates.outcomes import is_ensemble
from hpcopt.analysis.wording import free_name
from hpcopt.errors import InputError, shorten
from hpcopt.store import MISSING, SKIPPED, Store, Study
from hpcopt.store.study import CONSTRAINTS

Source = Store | str | os.PathLike[str]


@contextlib.contextmanager
def opened(source: Source) -> Iterator[Store]:
    """Open the store, and close it afterwards unless the caller had opened it."""
    if isinstance(source, Store):
        yield source
    else:
        with Store(source) as store:
            yield store


class Block(NamedTuple):
    """The wanted points among a range of points."""

    store: Store
    points: np.ndarray
    place: slice  # The slice says where these points lie among all the wanted ones.

    def read(self, name: str) -> np.ndarray:
        """Read a variable, shaped (point, run, ...) or (point, ...). One that no run has given is a NaN per run.

        An infeasible run's cost is NaN too, since it is no hit and no statistic may take it for a solution's.
        In an ensemble, breaking a constraint is an outcome like any other, so the cost stands.
        A skipped point reads as one without runs. Texts are refused, since no statistic of their codes means anything.
        """
        if texts := self.store.study.texts.get(name):
            held = f"texts, such as {shorten(texts[0])}"
            raise InputError(f"{name!r} in {self.store.path} holds {held}, which can only be counted")
        rows = self.as_stored(name)
        if name == "status" and self.store.study.skips:
            rows[rows == SKIPPED] = MISSING
        is_cost = name in ("cost", "best_cost") and name in self.store.variables
        if is_cost and self.store.study.declares(CONSTRAINTS) and not is_ensemble(self.store.study):
            return np.where(self.as_stored(name.replace("cost", "feasible")) == 1, rows, np.nan)
        return rows

    def text_counts(self, name: str) -> np.ndarray:
        """Count the runs that gave each of a variable's texts, shaped (point, text)."""
        codes, kinds = self.as_stored(name), len(self.store.study.texts[name])
        points, runs = np.nonzero(~np.isnan(codes))
        places = points * kinds + codes[points, runs].astype(np.int64)
        return np.bincount(places, minlength=len(codes) * kinds).reshape(len(codes), kinds)

    def as_stored(self, name: str) -> np.ndarray:
        if name not in self.store.variables:
            return np.full((len(self.points), self.store.study.count), np.nan)
        first, last = int(self.points[0]), int(self.points[-1])
        rows = self.store.read_points(name, first, last + 1)
        return rows if len(rows) == len(self.points) else rows[self.points - first]


def blocks(store: Store, points: np.ndarray | None = None, sized_for: str = "status") -> Iterator[Block]:
    """Yield blocks that cover the sorted `points`, or else all points."""
    for start, stop in store.point_blocks(sized_for):
        if points is None:
            yield Block(store, np.arange(start, stop), slice(start, stop))
        else:
            low, high = np.searchsorted(points, [start, stop])
            if high > low:
                yield Block(store, points[low:high], slice(low, high))


def on_grid(
    study: Study, coords: Container[str], values: dict[str, np.ndarray], own: tuple[str, ...] = ()
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Turn arrays with a row for each point into the variables of a dataset, named apart from its `coords`."""
    shaped = {name: rows.reshape(study.shape + rows.shape[1:]) for name, rows in values.items()}
    return {free_name(name, coords): ((*study.dims, *own), array) for name, array in shaped.items()}


def measures(store: Store) -> list[str]:
    """The variables that hold numbers for each run, the chief one first."""
    others = {"status", *store.study.texts}
    names = [name for name, variable in store.variables.items() if variable.per_run and name not in others]
    return sorted(names, key=lambda name: (name not in ("cost", "value"), bool(store.variables[name].dims), name))


def is_number(store: Store, name: str) -> bool:
    """Whether the store holds one number of this name for each run."""
    return store.variables.get(name) == (True, ()) and name not in store.study.texts

"""Sets run k of each point against run k of its baseline."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcopt.analysis import selection
from hpcopt.analysis.access import Block, blocks
from hpcopt.analysis.statistics import racing
from hpcopt.analysis.statistics.reductions import quantile, reduce, student
from hpcopt.analysis.statistics.success import tally
from hpcopt.analysis.wording import counted
from hpcopt.errors import InputError, shorten
from hpcopt.store import MISSING, Store
from hpcopt.store.study import DRAWS

_MOST_RANKED = 20_000_000  # The chances need the lowest and highest of so many numbers in memory, at most.


class Compared(NamedTuple):
    """A stored variable, or one number of a run, such as `max[I]`, that follows from one."""

    name: str
    stored: str
    dims: tuple[str, ...]
    place: int | None = None  # This is the place of that number's quantity among the states.

    @classmethod
    def of(cls, store: Store, name: str) -> "Compared":
        kind, _, label = name.removesuffix("]").partition("[")
        labels, sources = store.study.labels.get("state", []), [kind, "trajectory"]
        if name not in store.variables and kind in ("final", "max") and label in labels:
            for stored in (stored for stored in sources if stored in store.variables):
                return cls(name, stored, (), labels.index(label))
        per_run, dims = store.variable(name)
        if not per_run or name in store.study.flags:
            raise InputError(f"{name!r} in {store.path} is not a quantity that each run gives, so it has no difference")
        return cls(name, name, dims)

    def read(self, block: Block) -> np.ndarray:
        rows = block.read(self.stored) if self.place is None else block.read(self.stored)[:, :, self.place]
        if self.place is None or self.stored != "trajectory":
            return rows
        if self.name.startswith("max"):
            return np.asarray(np.fmax.reduce(rows, axis=2))
        last = np.count_nonzero(~np.isnan(rows), axis=2, keepdims=True) - 1  # Shorter trajectories are padded.
        return np.take_along_axis(rows, last, axis=2)[:, :, 0]


class Differences(NamedTuple):
    values: dict[str, np.ndarray]  # Each array has a row for each point.
    doubts: list[str]


def baselines_of(store: Store, baseline: Mapping[str, Any]) -> np.ndarray:
    """Return the baseline of each point. On the axes that are not named, it has the point's own values."""
    if not isinstance(baseline, Mapping) or not baseline:
        raise InputError(f'baseline is {shorten(baseline)}; expected a value for an axis, such as {{"policy": "none"}}')
    study = store.study
    indices = list(study.indices(np.arange(study.points)))
    for position, dim in enumerate(selection.dimensions(store, (), baseline)):
        axis = study.axes[position]
        if baseline.keys() & {axis.name, *axis.names, *axis.keys}:
            if len(dim) > 1:
                extent = f"{len(dim):,} places on {axis.name}"
                raise InputError(f"baseline is {shorten(baseline)}, which is {extent}, not one")
            indices[position] = np.full(study.points, dim.indices[0])
    return np.asarray(np.ravel_multi_index(indices, study.shape))


def differences(store: Store, bases: np.ndarray, measure: Compared, risk: float) -> Differences:
    """Over draws, the interval holds the difference itself. Otherwise it is Student's, and holds the mean."""
    study, parts, lost, status = store.study, [], 0, Compared("status", "status", ())
    for block in blocks(store, sized_for=measure.stored):
        own, rows = bases[block.place], measure.read(block)
        with np.errstate(invalid="ignore"):
            gaps = rows - _at(store, own, measure)
        ends = [*quantile(gaps, np.array([risk / 2, 1 - risk / 2]))] if DRAWS in study.details else []
        parts.append([reduce(rows, "mean"), *(reduce(gaps, one) for one in ("mean", "error", "count")), *ends])
        are_finished = (block.read("status") != MISSING) & (_at(store, own, status) != MISSING)
        is_blank = np.isnan(gaps).all(axis=tuple(range(2, gaps.ndim)))
        lost += int((are_finished & is_blank)[own != block.points].sum())
    level, mean, error, pairs, *ends = map(np.concatenate, zip(*parts, strict=True))
    if not ends:
        risk /= racing.looks(study, tally(store).runs)
        half = error * student(np.arange(pairs.max(initial=0) + 1) - 1, risk)[pairs]
        ends = [mean - half, mean + half]
    doubts = []
    if baseless := int((study.is_skipped(bases) & ~study.is_skipped(np.arange(study.points))).sum()):
        doubts.append(f"runs.skip leaves {counted(baseless, 'point')} without a baseline. Name more axes")
    if lost:
        omission = f"left out {counted(lost, 'pair')} in which a run failed or has no value for {measure.name!r}"
        doubts.append(f"{omission}. If that depends on the outcome, the differences are biased")
    values = {"difference": mean, "lower": ends[0], "upper": ends[1], "standard_error": error, "pairs": pairs}
    return Differences(values | {"value": level} | _chances(store, bases, measure, mean.shape[1:]), doubts)


def _chances(store: Store, bases: np.ndarray, measure: Compared, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Return how often each point is the lowest, and the highest, of those that have its baseline. Ties are shared."""
    groups, study = np.unique(bases, return_inverse=True)[1], store.study
    if math.prod(size := (int(groups.max()) + 1, 2, study.count, *shape)) > _MOST_RANKED:
        return {}

    def signed() -> Any:
        for block in blocks(store, np.flatnonzero(~study.is_skipped(np.arange(study.points))), measure.stored):
            rows = measure.read(block)
            yield block.points, np.stack([rows, -rows], axis=1)

    least, ties, chances = np.full(size, np.inf), np.zeros(size), np.full((study.points, 2, *shape), np.nan)
    with np.errstate(invalid="ignore"):  # A run that any of the points lacks is NaN, and so counts for none of them.
        for points, rows in signed():
            np.minimum.at(least, groups[points], rows)
        for points, rows in signed():
            np.add.at(ties, groups[points], rows == least[groups[points]])
        for points, rows in signed():
            own = groups[points]
            chances[points] = np.nansum((rows == least[own]) / ties[own], axis=2) / (ties[own] > 0).sum(axis=2)
    return {"chance_lowest": chances[:, 0], "chance_highest": chances[:, 1]}


def _at(store: Store, points: np.ndarray, measure: Compared) -> np.ndarray:
    """Read at points that may come in any order, and may repeat."""
    wanted, order = np.unique(points, return_inverse=True)
    return np.concatenate([measure.read(block) for block in blocks(store, wanted, measure.stored)])[order]

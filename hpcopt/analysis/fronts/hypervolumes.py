"""The hypervolume of each run's front, on a scale that all runs of one problem share, and the settings ranked by it."""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hpcopt.analysis.access import blocks, on_grid
from hpcopt.analysis.statistics import RISK
from hpcopt.analysis.statistics.reductions import student
from hpcopt.analysis.statistics.success import Groups
from hpcopt.store import DONE, FAILED, Store
from hpcopt.store.study import CONSTRAINTS

if TYPE_CHECKING:
    import xarray as xr

MARGIN = 1.1  # The reference point lies this far from the ideal, in spans, so that the ends of a front count too.
MOST_EXACT = 3  # With more objectives than this, a hypervolume is estimated.
_RAYS, _AT_ONCE = 16_384, 256
_CORNERS_AT_ONCE = 8


class Hypervolumes:
    """The hypervolumes `of_run`, shaped (point, run): 0 if a run failed or is infeasible, and NaN if it was not made.

    `ideal` and `reference` are the corners of each group's box, shaped (group, objective). The rest is by point.
    """

    def __init__(self, store: Store) -> None:
        self._store, self.groups = store, Groups(store.study)
        self.ideal, self.reference = self._boxes()
        self.of_run = np.full((store.study.points, store.study.count), np.nan)
        for block in blocks(store):
            self.of_run[block.place] = np.where(np.isin(block.read("status"), (DONE, FAILED)), 0, np.nan)
        self.feasible = np.zeros(store.study.points, int)
        for point, run, front in self._fronts():
            low, high = (corner[self.groups.of_point[point]] for corner in (self.ideal, self.reference))
            # Where the volume is estimated, each run has its own error, so that the intervals allow for it.
            self.of_run[point, run] = dominated((front - low) / np.where(high > low, high - low, 1), seed=run)
            self.feasible[point] += 1
        self.runs = np.sum(~np.isnan(self.of_run), axis=1)
        self.mean = np.nansum(self.of_run, axis=1) / np.where(self.runs, self.runs, np.nan)
        self._freedom = np.where(self.runs > 1, self.runs - 1, np.nan)
        self._variance = np.nansum((self.of_run - self.mean[:, None]) ** 2, axis=1) / self._freedom / self.runs
        margin = student(self._freedom, RISK) * np.sqrt(self._variance)
        self.lower, self.upper = np.clip([self.mean - margin, self.mean + margin], 0, 1)

    def _fronts(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """The point, run and objectives of each feasible front."""
        store = self._store
        for block in blocks(store, sized_for="objectives") if "objectives" in store.variables else ():
            fronts = block.read("objectives")
            is_solution = np.isfinite(fronts).all(axis=3)
            if store.study.declares(CONSTRAINTS):
                is_solution &= (block.read("feasible") == 1)[..., None]
            for place, run in np.argwhere(is_solution.any(axis=2)).tolist():
                yield int(block.points[place]), run, fronts[place, run, is_solution[place, run]]

    def _boxes(self) -> np.ndarray:
        ends: dict[int, np.ndarray] = {}
        worsts: dict[int, list[np.ndarray]] = {}
        for point, _, front in self._fronts():
            group = int(self.groups.of_point[point])
            ends[group] = _ends(np.vstack([ends.get(group, front[:0]), front]))
            worsts.setdefault(group, []).append(front.max(axis=0))
        boxes = np.full((2, self.groups.count, len(self._store.study.labels["objective"])), np.nan)
        for group, best in ends.items():
            # The worst value of all would let one poor run squeeze the others together. The ends of the joint front
            # alone may enclose too little, as where the objectives hardly conflict.
            ideal, far = best.min(axis=0), np.maximum(best.max(axis=0), np.median(worsts[group], axis=0))
            far = np.where(far > ideal, far, np.max(worsts[group], axis=0))
            boxes[:, group] = ideal, ideal + MARGIN * (far - ideal)
        return boxes

    def ranked(self, group: int) -> np.ndarray:
        """A group's points that have runs, the best first."""
        points = self.groups.members(group)
        points = points[self.runs[points] > 0]
        return points[np.lexsort((self.feasible[points] == 0, -self.mean[points]))]

    def solved_groups(self) -> list[int]:
        """Return the groups that have a feasible front."""
        return list(np.flatnonzero(~np.isnan(self.ideal[:, 0])).tolist())

    def standing(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's rank in its group, which ties share, and whether it is reliably worse than the first.

        That is Welch's test, with the risk shared among all the pairs of which the first might have been one.
        """
        ranks, is_worse = np.full(len(self.mean), np.nan), np.zeros(len(self.mean), bool)
        for points in map(self.ranked, self.solved_groups()):
            ranks[points] = 1 + np.searchsorted(-self.mean[points], -self.mean[points])
            best, others = points[0], points[1:]
            variance, parts = self._variance[others] + self._variance[best], self._variance**2 / self._freedom
            with np.errstate(invalid="ignore"):
                freedom = np.where(variance > 0, variance**2 / (parts[others] + parts[best]), 1)
            margin = student(freedom, RISK / max(1, len(points) * len(others) / 2)) * np.sqrt(variance)
            is_worse[others] = self.mean[best] - self.mean[others] > margin
        return ranks, is_worse

    def columns(self) -> dict[str, np.ndarray]:
        """Return the columns of a table that has a row for each point."""
        ranks, is_worse = self.standing()
        found = {"hypervolume": self.mean, "hypervolume_lower": self.lower, "hypervolume_upper": self.upper}
        found |= {"hypervolume_rank": ranks, "reliably_worse": is_worse}
        for name, corner in (("ideal", self.ideal), ("reference", self.reference)):
            by_objective = zip(self._store.study.labels["objective"], corner[self.groups.of_point].T, strict=True)
            found |= {f"{name}[{objective}]": column for objective, column in by_objective}
        return found

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        study, (ranks, is_worse) = self._store.study, self.standing()
        coords = self._store.coordinates((*study.dims, "run")) | {"objective": study.labels["objective"]}
        by_point = {"mean": self.mean, "lower": self.lower, "upper": self.upper, "rank": ranks}
        corners = {"ideal": self.ideal[self.groups.of_point], "reference": self.reference[self.groups.of_point]}
        arrays = on_grid(study, coords, {"hypervolume": self.of_run}, ("run",))
        arrays |= on_grid(study, coords, by_point | {"reliably_worse": is_worse})
        return xr.Dataset(arrays | on_grid(study, coords, corners, ("objective",)), coords)


def _ends(solutions: np.ndarray) -> np.ndarray:
    """The best solution for each objective. The other objectives settle ties, so none of these is dominated."""
    return solutions[[np.lexsort((*solutions.T, column))[0] for column in solutions.T]]


def dominated(points: np.ndarray, seed: int = 0) -> float:
    """Return the dominated share of the unit cube. `points` are shaped (point, objective), and none is negative.

    Beyond MOST_EXACT objectives it is an estimate without bias, whose errors are independent for different seeds.
    """
    points = points[(points < 1).all(axis=1)]
    if not len(points):
        return 0.0
    if points.shape[1] > MOST_EXACT:
        return _along_rays(1 - points, seed)
    if points.shape[1] == 1:
        return float(1 - points.min())
    points = points[np.argsort(points[:, 0])]
    widths = np.diff(points[:, 0], append=1)
    if points.shape[1] == 2:
        return float(widths @ (1 - np.minimum.accumulate(points[:, 1])))
    # Between two neighbouring values of the third objective, the dominated region has one cross-section.
    levels, volume = np.sort(points[:, 2]), 0.0
    depths = np.diff(levels, append=1)
    for first in range(0, len(levels), _AT_ONCE):
        heights = np.where(points[:, 2] <= levels[first : first + _AT_ONCE, None], 1 - points[:, 1], 0)
        volume += depths[first : first + _AT_ONCE] @ (np.maximum.accumulate(heights, axis=1) @ widths)
    return float(volume)


def _along_rays(corners: np.ndarray, seed: int) -> float:
    """The volume of the union of the boxes from the origin to each corner.

    A ray from the origin leaves the union once. If that is at a share r of its way through the cube, the union fills
    r ** objectives of the thin cone around the ray.
    """
    objectives = corners.shape[1]
    inside = 1 - (_even_points(objectives) + np.random.default_rng(seed).random((objectives, 1))) % 1
    slopes, reach = (inside.max(axis=0) / inside).astype(np.float32), np.zeros(_RAYS)
    for first in range(0, len(corners), _CORNERS_AT_ONCE):
        exits = map(np.outer, corners[first : first + _CORNERS_AT_ONCE].T.astype(np.float32), slopes)
        reach = np.maximum(reach, functools.reduce(np.minimum, exits).max(axis=0))
    return float(np.mean(reach**objectives))


@functools.cache
def _even_points(objectives: int) -> np.ndarray:
    """Return points that are spread evenly over the cube, shaped (objective, ray)."""
    from scipy.stats import qmc

    return np.ascontiguousarray(qmc.Sobol(objectives, rng=np.random.default_rng(0)).random(_RAYS).T)

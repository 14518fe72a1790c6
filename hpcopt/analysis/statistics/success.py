"""What counts as a hit at each point, and how many each point has."""

import functools
import json
import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hpcopt.analysis.access import Block, blocks, is_number
from hpcopt.analysis.instances import Instances
from hpcopt.analysis.statistics.reductions import per_point
from hpcopt.errors import InputError, shorten
from hpcopt.store import DONE, FAILED, MISSING, Store, Study
from hpcopt.store.searches import SEARCH, is_searched
from hpcopt.store.study import BEST_COSTS, CONSTRAINTS, FRONTS, INSTANCES, SEARCHES

DEFAULT_TOLERANCE = 0.001
GIVEN, BEST_KNOWN, LOWEST = range(3)
SOURCES = ("the given reference", "the best known cost", "the lowest stored cost")


class Groups:
    """Points with the same problem parameters and instance form a group. Only within one can costs be compared."""

    def __init__(self, study: Study, as_one: bool = False) -> None:
        self.study, across = study, study.details.get(INSTANCES, {}).get("axes", ())
        self._as_one = as_one
        self.of_point, self.count = np.zeros(1, np.int64), 1
        for axis in study.axes:
            codes = np.zeros(len(axis), np.int64)
            for key, column in axis.parameters.items():
                if not as_one and (key.startswith("problem.") or axis.name in across):
                    values = [json.dumps(value, sort_keys=True) for value in column] if axis.labelled else column
                    codes = renumbered(codes * len(axis) + renumbered(np.asarray(values)))
            kinds = int(codes.max()) + 1
            self.of_point, self.count = (self.of_point[:, None] * kinds + codes).ravel(), self.count * kinds
        self._is_kept = ~study.is_skipped(np.arange(study.points)) if study.skips else np.ones(study.points, bool)
        self.sizes = np.bincount(self.of_point[self._is_kept], minlength=self.count)  # Skipped points do not count.
        self.kept = int(np.count_nonzero(self.sizes))  # So many groups are not skipped whole.

    @functools.cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        points = np.argsort(self.of_point, kind="stable")
        return points[self._is_kept[points]], np.cumsum(self.sizes)

    def members(self, group: int) -> np.ndarray:
        points, ends = self._sorted
        return points[ends[group] - self.sizes[group] : ends[group]]

    def highest(self, values: np.ndarray, points: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return each group's highest value among `points`, passing over NaN."""
        found = np.full(self.count, np.nan)
        np.fmax.at(found, self.of_point[points], values)
        return found

    def first(self, eligible: np.ndarray, *keys: np.ndarray) -> np.ndarray:
        """Return each group's eligible point that sorts first by `keys`, or -1."""
        points = np.flatnonzero(eligible)
        for key in keys:
            values = -np.nan_to_num(key[points], nan=np.inf)
            points = points[values == self.highest(values, points)[self.of_point[points]]]
        found = np.full(self.count, -1)
        groups, at = np.unique(self.of_point[points], return_index=True)
        found[groups] = points[at]
        return found

    def split(self, point: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """A point's coordinates: those of the problem, then the rest. A scenario may be among both."""
        values, problem, rest = self.study.coordinates(point), dict[str, Any](), dict[str, Any]()
        for axis in self.study.axes:
            names = axis.names * len(axis.parameters) if axis.is_plain else axis.names
            for key, name in zip(axis.parameters, names, strict=True):
                (problem if key.startswith("problem.") and not self._as_one else rest)[name] = values[name]
        return problem, rest


def rivals(instances: Instances) -> Groups:
    """The groups of settings among which one is chosen. A search that varies only the problem chooses among all."""
    groups = Groups(instances.settings)
    is_whole = is_searched(instances.study) and groups.sizes.max() == 1
    return Groups(instances.settings, as_one=True) if is_whole else groups


def renumbered(values: np.ndarray) -> np.ndarray:
    """Number the distinct values 0, 1, ... in order of first appearance."""
    _, first, codes = np.unique(values, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]


@dataclass(frozen=True)
class Success:
    """A run is a hit when its cost is at most its group's reference plus the tolerance."""

    groups: Groups
    reference: np.ndarray  # A group's reference is NaN while it has none.
    source: np.ndarray  # Each group's source is an index into SOURCES.
    tolerance: float
    is_default: bool = False  # This is true if the user left the tolerance at its default.

    def threshold(self, points: np.ndarray) -> np.ndarray:
        return self.reference[self.groups.of_point[points]] + self.tolerance

    def hits(self, block: Block) -> np.ndarray:
        return block.read("cost") <= self.threshold(block.points)[:, None]

    def with_lowest(self, costs: np.ndarray, points: np.ndarray | slice = slice(None)) -> "Success":
        """Lower the references that come from stored costs, given that `points` have reached `costs`."""
        lowest = np.fmin(self.reference, -self.groups.highest(-costs, points))
        return replace(self, reference=np.where(self.source == LOWEST, lowest, self.reference))

    @property
    def text(self) -> str:
        cost = "feasible cost" if self.groups.study.declares(CONSTRAINTS) else "cost"
        start, sources = f"A hit is a {cost} within {self.tolerance:g} of", np.unique(self.source).tolist()
        if len(sources) > 1:
            known = int((self.source == BEST_KNOWN).sum())
            sets = f"{known:,} of the {self.groups.count:,} sets of problem parameters"
            return f"{start} the best known cost for {sets}, and of the lowest stored cost for each of the others."
        if (self.reference == self.reference[0]).all():
            return f"{start} {SOURCES[sources[0]]}, {self.reference[0]:.15g}."
        return f"{start} {SOURCES[sources[0]]}{' with the same problem parameters' if self.groups.count > 1 else ''}."


def checked(name: str, value: Any, expected: str, low: float = -math.inf, high: float = math.inf) -> float:
    """Return the value if it is a number strictly between `low` and `high`, and refuse it otherwise."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise InputError(f"{name} is {shorten(value)}; expected {expected}")
    return float(value)


def stated_success(study: Study, reference: float | None = None, tolerance: float | None = None) -> Success:
    """Define a hit as far as that can be done without looking at results."""
    table, groups = study.job.get("success", {}), Groups(study)
    is_default = tolerance is None and "tolerance" not in table
    if tolerance is None:
        tolerance = table.get("tolerance", study.details.get("tolerance", DEFAULT_TOLERANCE))
    tolerance = checked("tolerance", tolerance, "a finite number, zero or more", -math.ulp(0))
    if (reference := table.get("reference") if reference is None else reference) is not None:
        given = np.full(groups.count, checked("reference", reference, "a finite number"))
        return Success(groups, given, np.full(groups.count, GIVEN), tolerance, is_default)
    known = np.full(groups.count, np.nan)
    for entry in study.details.get("best_known", ()):
        known[groups.of_point[_matching(study, entry["when"])]] = entry["cost"]
    if table := study.details.get(BEST_COSTS):
        costs = np.array(table["costs"], float).reshape([len(a) if a.name in table["axes"] else 1 for a in study.axes])
        known = groups.highest(np.broadcast_to(costs, study.shape).ravel())
    return Success(groups, known, np.where(np.isnan(known), LOWEST, BEST_KNOWN), tolerance, is_default)


def find_success(store: Store, reference: float | None = None, tolerance: float | None = None) -> Success:
    if store.study.declares(FRONTS) or not (is_number(store, "cost") or store.variables.keys() == {"status"}):
        raise InputError(f"{store.path} has no hits to count: that needs one number named 'cost' for each run")
    success = stated_success(store.study, reference, tolerance)
    return success.with_lowest(per_point(store, "cost", "min")) if (success.source == LOWEST).any() else success


def has_hits(store: Store) -> bool:
    """Whether the hit rate is what the job asks about."""
    study = store.study
    if is_searched(study) and not study.declares(SEARCHES):
        return not study.details[SEARCH]["variable"] and is_number(store, "cost")
    is_asked = bool(study.job.get("success")) or "racing" in study.job
    return study.declares(SEARCHES) or (is_asked and is_number(store, "cost") and not study.declares(FRONTS))


def _matching(study: Study, when: dict[str, Any]) -> np.ndarray:
    mask = np.array([all(value == when[key] for key, value in study.fixed.items() if key in when)])
    for axis in study.axes:
        along = np.ones(len(axis), bool)
        for key, column in axis.parameters.items():
            if key in when:
                along &= [value == when[key] for value in column] if axis.labelled else np.asarray(column) == when[key]
        mask = (mask[:, None] & along).ravel()
    return mask


class Tally(NamedTuple):
    """The counts of each point. A failed run is a finished run and a miss."""

    runs: np.ndarray
    failed: np.ndarray
    hits: np.ndarray
    evaluations: np.ndarray  # This is the mean over the runs that are done.

    @property
    def rate(self) -> np.ndarray:
        return self.hits / np.where(self.runs > 0, self.runs, np.nan)


def tally(store: Store, success: Success | None = None) -> Tally:
    """Count each point's runs and failures and, given a `success`, its hits and evaluations."""
    size = store.study.points
    found = Tally(np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size, np.int64), np.full(size, np.nan))
    for block in blocks(store):
        status = block.read("status")
        found.runs[block.place] = np.count_nonzero(status != MISSING, axis=1)
        found.failed[block.place] = np.count_nonzero(status == FAILED, axis=1)
        if success:
            found.hits[block.place] = np.count_nonzero(success.hits(block), axis=1)
            if is_number(store, "evaluations"):
                found.evaluations[block.place] = mean_evaluations(block.read("evaluations"), status)
    return found


def mean_evaluations(evaluations: np.ndarray, status: np.ndarray) -> np.ndarray:
    done = (status == DONE) & ~np.isnan(evaluations)
    with np.errstate(invalid="ignore"):
        return np.where(done, evaluations, 0).sum(axis=1) / np.count_nonzero(done, axis=1)

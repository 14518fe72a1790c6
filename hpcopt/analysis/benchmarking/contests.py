"""Which settings meet on which instances, what they are called, and which of their runs count."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcopt.analysis import wording
from hpcopt.analysis.access import Block, blocks
from hpcopt.analysis.instances import Instances
from hpcopt.analysis.selection import Select, dimensions, points_of
from hpcopt.analysis.statistics import run_lengths
from hpcopt.analysis.statistics.success import Groups, find_success
from hpcopt.analysis.wording import counted, settings
from hpcopt.store import FAILED, MISSING, Store, Study
from hpcopt.store.study import SOLVER_NAME, SOLVERS, token


class Contest(NamedTuple):
    """The settings that share their problem parameters, on the instances where all of them have runs."""

    problem: str  # The text names the swept problem parameters, and is empty if there are none.
    settings: np.ndarray  # They are numbered as the points of `Instances.settings`.
    points: np.ndarray  # They are shaped (setting, instance).


class Benchmark:
    """A store's contests. On each instance, a run counts only if every setting has finished the run of that number.

    So no setting is judged on other instances than its rivals, or on more runs, even in an unfinished or raced store.
    """

    def __init__(
        self, store: Store, reference: float | None = None, tolerance: float | None = None, select: Select = None
    ) -> None:
        self.store, self.success = store, find_success(store, reference, tolerance)
        self.instances = instances = Instances(store.study)
        self._problems = Groups(instances.settings)
        is_selected = np.isin(instances.points, points_of(store, dimensions(store, (), select)))
        is_wanted = np.asarray(is_selected.any(axis=0))
        training, held_out = (some[is_wanted[some]] for some in (instances.training, instances.held_out))
        self._columns, self._held_out = training if len(training) else held_out, len(held_out)
        self._is_held_out = not len(training)
        is_entered = is_selected.any(axis=1) & instances.is_kept
        is_run = ~store.study.is_skipped(instances.points[:, self._columns])
        self._skipping = int((is_selected.any(axis=1) & ~is_entered & is_run.any(axis=1)).sum())
        # A copy of a setting is no independent rival, and Friedman's test would take its agreement for evidence.
        is_repeat = _is_repeat(instances.settings, is_entered)
        is_entered, self._repeats = is_entered & ~is_repeat, int(is_repeat.sum())
        finished = np.concatenate([(block.read("status") != MISSING).sum(axis=1) for block in blocks(store)])
        has_runs = is_entered & finished[instances.points[:, self._columns]].any(axis=1)
        self._waiting = int((is_entered & ~has_runs).sum())
        self._planned = int(is_entered.sum()) * len(self._columns) * store.study.count
        self._is_common = self._common_runs(instances.points[has_runs][:, self._columns])
        self.contests = list(self._contests(has_runs))
        self.points = np.sort(np.concatenate([np.empty(0, int), *(one.points.ravel() for one in self.contests)]))

    def _common_runs(self, points: np.ndarray) -> np.ndarray:
        """Flag the runs that all of a group's `points` have finished, shaped (group, run)."""
        groups = self.success.groups
        is_common = np.ones((groups.count, self.store.study.count), bool)
        for block in blocks(self.store, np.sort(points, axis=None)):
            rows, runs = np.nonzero(block.read("status") == MISSING)
            is_common[groups.of_point[block.points[rows]], runs] = False
        return is_common

    def _contests(self, has_runs: np.ndarray) -> Iterator[Contest]:
        for group in range(self._problems.count):
            members = self._problems.members(group)
            if not len(members := members[has_runs[members]]):
                continue
            points = self.instances.points[members][:, self._columns]
            if (is_played := self.counted_runs(points[0]).any(axis=1)).any():
                yield Contest(settings(self._problems.split(int(members[0]))[0]), members, points[:, is_played])

    def counted_runs(self, points: np.ndarray) -> np.ndarray:
        """Flag the runs that take part in the contest, shaped (point, run)."""
        return np.asarray(self._is_common[self.success.groups.of_point[points]])

    def blocks(self) -> Iterator[Block]:
        widest = "evaluations_to_target" if "evaluations_to_target" in self.store.variables else "status"
        return blocks(self.store, self.points, widest)

    def lengths(self, block: Block, thresholds: np.ndarray) -> run_lengths.Lengths:
        """The run lengths to one threshold for each point, with the runs that do not count taken for missing."""
        runs, counts = run_lengths.lengths(block, thresholds), self.counted_runs(block.points)
        return run_lengths.Lengths(counts, runs.hit & counts, np.where(counts, runs.spent, 0))

    def name(self, setting: int) -> str:
        """Name a setting, without the coordinates that only another solver reads."""
        study = self.instances.settings
        read = _effective(study, setting)
        pairs = (pair for axis in study.axes for pair in zip(axis.keys, axis.names, strict=True))
        foreign = {name for key, name in pairs if key.startswith("solver.") and key not in read}
        own = {name: value for name, value in self._problems.split(setting)[1].items() if name not in foreign}
        return label(own) or "the job's setting"

    def notes(self) -> list[str]:
        """Say which runs, settings and instances are left out, and why."""
        notes, used = [], int(self._is_common.sum(axis=1)[self.success.groups.of_point[self.points]].sum())
        if used < self._planned:
            state = "The runs are uneven" if {"search", "racing"} & self.store.study.job.keys() else "Unfinished"
            share = f"{used:,} of {self._planned:,} runs, those that every setting has finished on an instance"
            waiting = f", and leaves out {counted(self._waiting, 'setting')} without runs" if self._waiting else ""
            notes.append(f"{state}: this rests on {share}{waiting}.")
        failures = ((block.read("status") == FAILED) & self.counted_runs(block.points) for block in self.blocks())
        if failed := sum(map(np.count_nonzero, failures)):
            notes.append(f"Of these {counted(used, 'run')}, {failed:,} failed, and a failure is a miss.")
        if self._repeats:
            notes.append(f"This leaves out {counted(self._repeats, 'setting')} with the same runs as another.")
        if self._skipping:
            notes.append(f"This leaves out {counted(self._skipping, 'setting')} with instances that runs.skip skips.")
        if self._held_out and self._is_held_out:
            notes.append("All these instances are held out.")
        elif self._held_out:
            notes.append(f"This leaves out {counted(self._held_out, 'held-out instance')}.")
        return notes


def label(coordinates: dict[str, Any]) -> str:
    """Name a setting. Its solver comes first, without "solver.name="."""
    solver = [wording.setting(coordinates[SOLVER_NAME])] if SOLVER_NAME in coordinates else []
    others = settings({name: value for name, value in coordinates.items() if name != SOLVER_NAME})
    return ", ".join(filter(None, [*solver, others]))


def _is_repeat(study: Study, is_entered: np.ndarray) -> np.ndarray:
    """Flag the points of `Instances.settings` that repeat an earlier one, apart from another solver's settings."""
    found, seen = np.zeros(len(is_entered), bool), set()
    for point in np.flatnonzero(is_entered).tolist() if SOLVERS in study.details else ():
        values = frozenset((key, token(value)) for key, value in _effective(study, point).items())
        found[point] = values in seen
        seen.add(values)
    return found


def _effective(study: Study, point: int) -> dict[str, Any]:
    """The swept values that the point's solver reads, with its own defaults filled in."""
    values = study.swept(point)
    if not (solver := study.details.get(SOLVERS, {}).get(values.get(SOLVER_NAME))):
        return values
    defaults = solver["defaults"]
    return {
        key: defaults.get(key) if value is None else value
        for key, value in values.items()
        if key in defaults or key == SOLVER_NAME or not key.startswith("solver.")
    }

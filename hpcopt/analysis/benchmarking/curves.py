"""Each instance's own targets, and run-length curves that are pooled over instances and targets, as in COCO."""

from collections.abc import Iterator

import numpy as np

from hpcopt.analysis.benchmarking.contests import Benchmark
from hpcopt.analysis.statistics import run_lengths
from hpcopt.analysis.statistics.success import LOWEST, Success
from hpcopt.store import Store

GAPS = (1000, 100, 10, 1)  # A job's default targets lie this many tolerances above the reference.


class OwnTargets:
    """The target `costs`, shaped (group, target), with the easiest first and NaN where a group lacks one.

    They are the job's `[runs] targets` if it lists any and `as_listed` allows, and otherwise follow from the reference.
    A store lists the targets of all its instances together.
    """

    def __init__(self, store: Store, success: Success, as_listed: bool = True) -> None:
        self._store, self._group_of = store, success.groups.of_point
        reference = success.reference[:, None]
        listed = store.study.labels.get("target", []) if store.study.job.get("runs", {}).get("targets") else []
        # The gaps are kept too, since subtracting a large reference from a target would not give them back exactly.
        self._gaps = np.tile(_timed_gaps(store, success), (len(reference), 1))
        self.costs = reference + self._gaps
        gaps = ", ".join(f"{gap:g}" for gap in self._gaps[0])
        self.text = f"The targets are each instance's reference plus {gaps}."
        if listed and as_listed:
            costs = np.sort(listed)[::-1]
            # The lowest stored cost is no bound on what can be reached, so it rules out no target.
            is_reachable = (costs >= reference) | (success.source == LOWEST)[:, None]
            if is_reachable.any(axis=1).all():
                self.costs = np.where(is_reachable, costs, np.nan)
                self._gaps = self.costs - reference
                exception = "" if is_reachable.all() else ", except any below an instance's reference"
                self.text = f"The targets are those of [runs] targets{exception}."

    def of(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.costs[self._group_of[points]])

    def gaps_of(self, point: int) -> np.ndarray:
        """Return how far a point's targets lie above its reference."""
        return np.asarray(self._gaps[self._group_of[point]])

    def whole_runs_note(self, points: np.ndarray) -> str:
        costs = np.unique(self.costs[np.unique(self._group_of[points])])
        is_inexact = run_lengths.stored_target(self._store, costs[~np.isnan(costs)]) < 0
        if not is_inexact.any():
            return ""
        which = "these targets" if is_inexact.all() else "some of these targets"
        return f"The store does not say when {which} were reached, so a run that did is charged all its evaluations."


def _timed_gaps(store: Store, success: Success) -> np.ndarray:
    """The usual gaps, less any that the store has timed on fewer instances than another. A hit's gap always stays.

    A store with many references has no room for the widest gaps, and an easy target that is charged whole runs would
    seem to take longer than a hard one.
    """
    gaps = success.tolerance * np.array(GAPS)
    references = np.unique(success.reference)
    timed = np.array([(run_lengths.stored_target(store, references + gap) >= 0).sum() for gap in gaps])
    return np.asarray(gaps[(timed == timed.max()) | (np.array(GAPS) == 1)])


def pooled_shares(benchmark: Benchmark, targets: OwnTargets, budgets: np.ndarray) -> np.ndarray:
    """The share of targets reached within each sorted budget, shaped (setting, budget). NaN without runs.

    Every instance has the same weight, however many runs and targets it has.
    """
    instances = benchmark.instances
    setting_of = instances.setting_of(benchmark.points)
    sums = np.zeros((len(instances.points), len(budgets)))
    for block in benchmark.blocks():
        costs = targets.of(block.points)
        # No run reaches a target of NaN, so those add nothing. An instance without any cost yet has only such targets.
        shares = sum(run_lengths.shares_within(benchmark.lengths(block, one), budgets) for one in costs.T)
        np.add.at(sums, setting_of[block.place], shares / np.maximum((~np.isnan(costs)).sum(axis=1), 1)[:, None])
    counts = np.bincount(setting_of, minlength=len(sums))
    return np.asarray(sums / np.where(counts > 0, counts, np.nan)[:, None])


def default_budgets(benchmark: Benchmark, targets: OwnTargets, count: int) -> np.ndarray:
    """Return log-spaced budgets, from just before any target is first reached to the end of the longest run."""

    def lengths() -> Iterator[np.ndarray]:
        for block in benchmark.blocks():
            yield benchmark.lengths(block, np.fmax.reduce(targets.of(block.points), axis=1)).spent
            yield block.read("evaluations")

    low, high = run_lengths.budget_range(lengths())
    return np.unique(np.geomspace(low, np.ceil(high), count).round())


def notes_on(benchmark: Benchmark, targets: OwnTargets) -> list[str]:
    return [*filter(None, [targets.whole_runs_note(benchmark.points)]), *benchmark.notes()]

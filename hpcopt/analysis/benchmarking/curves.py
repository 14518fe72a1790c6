"""Run-length curves pooled over instances and targets, as in COCO."""

from collections.abc import Iterator

import numpy as np

from hpcopt.analysis.benchmarking.contests import Benchmark
from hpcopt.analysis.benchmarking.targets import OwnTargets
from hpcopt.analysis.statistics import run_lengths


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

"""The rank of each setting on each instance, and what the tests make of the ranks."""

import numpy as np

from hpcopt.analysis.access import is_number
from hpcopt.analysis.benchmarking import significance
from hpcopt.analysis.benchmarking.contests import Benchmark, Contest
from hpcopt.analysis.statistics import RISK, reductions, run_lengths
from hpcopt.analysis.wording import counted
from hpcopt.errors import InputError


class MeanRanks:
    """The outcome of one contest. `ranks` is shaped (instance, setting), and 1 is the best."""

    def __init__(self, contest: Contest, ranks: np.ndarray) -> None:
        self.contest, self.ranks, self.means = contest, ranks, ranks.mean(axis=0)
        self.order = np.argsort(self.means, kind="stable")
        self.friedman = significance.friedman(ranks)
        self.signs = significance.against_best(ranks, int(self.order[0]))
        self.differ = self.friedman.p_value <= RISK
        self.is_worse = (self.signs.p_value <= RISK) & self.differ


class Rankings:
    """The outcome of each contest that has at least two settings, and the notes that go with them."""

    def __init__(self, benchmark: Benchmark) -> None:
        store, self.benchmark = benchmark.store, benchmark
        if not benchmark.instances.is_pooled:
            advice = 'Name their axes in the job, as in [success] across = ["instance"], and run it again'
            raise InputError(f"{store.path} has no instances to rank its settings on. {advice}")
        keys, has_hit, is_timed = _sort_keys(benchmark)
        self.outcomes = [
            MeanRanks(contest, np.array([_ranks(keys[points]) for points in contest.points.T]))
            for contest in benchmark.contests
            if len(contest.settings) > 1
        ]
        score = "expected evaluations to a hit" if is_timed else "hit rate"
        self.rule = f"On each instance, the settings are ranked by {score}, and those without a hit by median cost."
        self.notes = benchmark.notes()
        is_solved = [hit for contest in benchmark.contests for hit in has_hit[contest.points].any(axis=0).tolist()]
        if not all(is_solved):
            self.notes.append(f"No run hit on {is_solved.count(False):,} of {counted(len(is_solved), 'instance')}.")
        if is_timed and (note := run_lengths.whole_runs_note(store, benchmark.success, benchmark.points)):
            self.notes.append(note)
        if store.study.is_paired:
            self.notes.append("Paired runs share their luck between instances, which the tests take to be independent.")

    def required(self) -> list[MeanRanks]:
        if not self.outcomes:
            needs, causes = "that takes two settings with runs on the same instance", " ".join(self.benchmark.notes())
            raise InputError(f"{self.benchmark.store.path} has nothing to rank: {needs}. {causes}".rstrip(". "))
        return self.outcomes


def _sort_keys(benchmark: Benchmark) -> tuple[np.ndarray, np.ndarray, bool]:
    """The keys that order the points of an instance, shaped (point, key); which points hit; and whether ERT leads."""
    store, success = benchmark.store, benchmark.success
    ert, rate, median, costless = np.zeros((4, store.study.points))
    for block in benchmark.blocks():
        at, thresholds = block.points, success.threshold(block.points)
        runs, costs = benchmark.lengths(block, thresholds), block.read("cost")
        ert[at], rate[at] = run_lengths.expected(runs), runs.hit.sum(axis=1) / runs.finished.sum(axis=1)
        # A run that failed or ended infeasible has no cost, and must not make its setting look better.
        excess = np.nan_to_num(costs - thresholds[:, None], nan=np.inf, posinf=np.inf, neginf=-np.inf)
        median[at] = reductions.reduce(np.where(runs.finished, excess, np.nan), "median")
        costless[at] = (np.isnan(costs) & runs.finished).sum(axis=1)
    if success.tolerance:  # Settings that end in the same local minimum tie, whatever their last digits.
        median = np.rint(median / success.tolerance)
    is_timed = is_number(store, "evaluations") and not np.isnan(ert).any()
    keys = [ert if is_timed else -rate, *(np.where(rate > 0, 0, key) for key in (median, costless))]
    return np.column_stack(keys), rate > 0, is_timed


def _ranks(keys: np.ndarray) -> np.ndarray:
    """The rank of each row, from 1. Equal rows share the mean of their ranks."""
    _, place, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - (counts - 1) / 2)[place.ravel()])

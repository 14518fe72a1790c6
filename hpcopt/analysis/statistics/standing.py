"""Where every setting stands among its rivals, by its own runs alone."""

import functools
import math

import numpy as np

from hpcopt.analysis.instances import Instances
from hpcopt.analysis.statistics import RISK, binomial, racing, run_lengths
from hpcopt.analysis.statistics.success import Success, Tally, checked, rivals, tally
from hpcopt.store import Store
from hpcopt.store.searches import DEFAULT_LEVEL, is_searched

TIE = 1.01  # Costs within this factor of the lowest count as equal to it.


class Standing:
    """The hits and bounds of each setting, pooled over the instances that are not held out.

    Half the risk goes to lower bounds that hold at all of a group's settings at once, and half to the upper bound of
    its truly best one. Whatever is concluded from them is then right, all together, with 95 % confidence.
    """

    def __init__(self, store: Store, success: Success, level: float | None = None) -> None:
        self._store, self.success, self.instances = store, success, Instances(store.study)
        self.groups = rivals(self.instances) if self.instances.is_pooled or is_searched(store.study) else success.groups
        if level is None:
            level = store.study.job.get("success", {}).get("level", DEFAULT_LEVEL)
        self.level = checked("level", level, "a hit rate above 0 and below 1", 0, 1)
        self.of_points = tally(store, success)
        self.tally = _pooled(self.of_points, self.instances) if self.instances.is_pooled else self.of_points
        runs, _, hits, evaluations = self.tally
        self.looks = racing.looks(store.study, self.of_points.runs)
        self._risk, group = RISK / 2 / self.looks, self.groups.of_point
        self.at_least = binomial.lower_bound(hits, runs, self._risk / np.maximum(self.groups.sizes, 1)[group])
        to_match = self.groups.highest(self.at_least)[group]
        self.contender = (runs > 0) & (binomial.upper_bound(hits, runs, self._risk) >= to_match)
        self.reliable = self.at_least > self.level
        self.best = self.groups.first(runs > 0, -self.at_least, evaluations)

    @functools.cached_property
    def cheapest(self) -> np.ndarray:
        """Return each group's cheapest reliable setting, or -1. A tie in cost goes to the one that hits soonest."""
        groups, costs = self.groups, np.where(self.reliable, self.tally.evaluations, np.nan)
        is_cheapest = costs <= -TIE * groups.highest(-costs)[groups.of_point]
        ties = np.bincount(groups.of_point[is_cheapest], minlength=groups.count)[groups.of_point]
        to_a_hit = np.where(is_cheapest, 0, np.inf)
        if len(tied := np.flatnonzero(is_cheapest & (ties > 1))):
            table = self.instances.training_points(tied)
            points, at = np.unique(table, return_inverse=True)
            spent = run_lengths.mean_spent(self._store, self.success, points)[at.reshape(table.shape)]
            to_a_hit[tied] = spent.mean(axis=1) / self.tally.rate[tied]
        return groups.first(self.reliable, to_a_hit, costs, -self.at_least)

    def too_few_runs(self, settings: int) -> str:
        """A remark, if not even a setting that always hit could be shown reliable among so many."""
        needed = math.floor(math.log(self._risk / settings) / math.log(self.level)) + 1
        needed = -(-needed // len(self.instances.training))
        return f"; showing that takes at least {needed:,} runs a point" if needed > self._store.study.count else ""


def _pooled(counts: Tally, instances: Instances) -> Tally:
    """Pool with equal weight, so that uneven runs count as fewer. A setting that lacks an instance has no runs."""
    runs, failed, hits, evaluations = (column[instances.training_points()] for column in counts)
    is_whole = (runs > 0).all(axis=1) & instances.is_kept
    runs = np.maximum(runs, 1)
    effective = np.floor(runs.shape[1] ** 2 / (1 / runs).sum(axis=1) + 1e-6) * is_whole
    failed, hits = (np.rint((one / runs).mean(axis=1) * effective).astype(np.int64) for one in (failed, hits))
    counted = np.count_nonzero(~np.isnan(evaluations), axis=1)
    costs = np.nansum(evaluations, axis=1) / np.where(is_whole & (counted > 0), counted, np.nan)
    return Tally(effective.astype(np.int64), failed, hits, costs)

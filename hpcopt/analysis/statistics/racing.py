"""Which settings of a race are reliably worse than the best, and what stopping early does to intervals."""

from typing import NamedTuple

import numpy as np

from hpcopt.analysis.statistics import binomial
from hpcopt.analysis.statistics.success import Groups
from hpcopt.store import Study
from hpcopt.store.searches import allowance_of, chooses_runs, is_searched

FIRST_ROUND = 16
FRONT_RUNNERS = 10
LEADER_SHARE = 0.1  # The test against the leader gets this share of a round's risk, and the front runners the rest.


class Look(NamedTuple):
    """The hits of the live points, before a round and in it."""

    live: np.ndarray
    old_hits: np.ndarray
    old_runs: int
    new_hits: np.ndarray
    new_runs: int


def survivors(groups: Groups, look: Look, risk: float) -> np.ndarray:
    """Flag the live points that stay. A group's truly best point goes with probability at most `risk`.

    A point goes if it trails the leader, which finds a lone peak, or the front runners, which find a plateau sooner.
    The leader's rivals are counted as at the start: how many are left depends on the data, and the margin must not.
    """
    group, hits, runs = groups.of_point[look.live], look.old_hits + look.new_hits, look.old_runs + look.new_runs
    leader, size = groups.highest(hits, look.live).astype(np.int64)[group], groups.sizes[group]
    dropped = np.zeros(len(hits), bool)
    for members in np.unique(size[size > 1]).tolist():
        at = size == members
        share = LEADER_SHARE if look.old_runs and members > FRONT_RUNNERS else 1
        dropped[at] = binomial.trails(hits[at], runs, leader[at], runs, members - 1, share * risk)
    if look.old_runs and (at := np.bincount(group)[group] > FRONT_RUNNERS).any():
        pooled, pooled_runs = _front_runners_hits(group, look)[at], FRONT_RUNNERS * look.new_runs
        dropped[at] |= binomial.trails(hits[at], runs, pooled, pooled_runs, 1, (1 - LEADER_SHARE) * risk)
    return ~dropped


def _front_runners_hits(group: np.ndarray, look: Look) -> np.ndarray:
    """Count, for each point, the new hits of those others that led before the round. Being chosen on the old runs and
    measured on the new, they owe nothing to luck, and no allowance for the number of points is needed."""
    order = np.lexsort((-look.old_hits, group))
    rank = np.empty(len(group), np.int64)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    front, reserve = (np.bincount(group, look.new_hits * at) for at in (rank < FRONT_RUNNERS, rank == FRONT_RUNNERS))
    return (front[group] + np.where(rank < FRONT_RUNNERS, reserve[group] - look.new_hits, 0)).astype(np.int64)


def round_sizes(study: Study) -> list[int]:
    """The first round times 1, 2, 3, 4, 6, 8, 12, 16, ..., and then all runs."""
    first = (study.job.get("racing") or {}).get("first_round", FIRST_ROUND)
    sizes = sorted(first * factor << doublings for factor in (1, 3) for doublings in range(study.count.bit_length()))
    return [*(size for size in sizes if size < study.count), study.count]


def looks(study: Study, runs: np.ndarray) -> int:
    """Count the interim looks among which an interval must share its risk, given each point's finished runs."""
    if not chooses_runs(study) or int(runs.sum()) >= study.kept_runs:
        return 1
    if is_searched(study):
        return len(list((allowance := allowance_of(study)).rounds())) + allowance.attempts
    return len(round_sizes(study))

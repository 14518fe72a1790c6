"""Racing: runs are dealt in growing rounds, and points that are reliably worse than the best get no more.

Nothing about a race is stored. It is replayed from the first round, reading only the runs that it has itself asked
for, so it is the same for any number of ranks, after a restart, and in a store that holds more.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcopt.analysis import binomial
from hpcopt.analysis.access import Source, blocks, is_number, opened
from hpcopt.analysis.success import LOWEST, Groups, stated_success
from hpcopt.errors import InputError
from hpcopt.store import MISSING, Store, Study

FIRST_ROUND, RISK = 16, 0.05
FRONT_RUNNERS = 10
LEADER_SHARE = 0.1  # of a round's risk; the rest goes to the test against the front runners


class Round(NamedTuple):
    """These points need their first `runs` runs."""

    points: np.ndarray
    runs: int


def next_round(store: Source) -> Round | None:
    """The first round that the store has not finished, or None once the race is over."""
    with opened(store) as source:
        return next((dealt for dealt, finished in replay(source) if not finished), None)


def replay(store: Store) -> Iterator[tuple[Round, bool]]:
    """Each round and whether it is finished, up to the first that is not. Default settings if the job has none."""
    study, sizes = store.study, round_sizes(store.study)
    risk = (study.job.get("racing") or {}).get("risk", RISK)
    success, live = stated_success(study), np.flatnonzero(~study.is_skipped(np.arange(study.points)))
    for earlier, runs in itertools.pairwise([0, *sizes]):
        finished = all((block.read("status")[:, :runs] != MISSING).all() for block in blocks(store, live))
        yield Round(live, runs), finished
        if finished and not is_number(store, "cost") and store.tally()[0]:
            raise InputError("[racing] compares hit rates, so the function must return one number under the key 'cost'")
        if not finished or runs == study.count:
            return
        if (success.source == LOWEST).any():
            lowest = [np.fmin.reduce(block.read("cost")[:, :runs], axis=1) for block in blocks(store, live)]
            success = success.with_lowest(np.concatenate(lowest), live)
        old, new = np.empty((2, len(live)), np.int64)
        for block in blocks(store, live):
            hits = success.hits(block)
            old[block.place], new[block.place] = hits[:, :earlier].sum(axis=1), hits[:, earlier:runs].sum(axis=1)
        look = Look(live, old, earlier, new, runs - earlier)
        live = live[survivors(success.groups, look, risk / (len(sizes) - 1))]


class Look(NamedTuple):
    """The hits of the live points, before a round and in it."""

    live: np.ndarray
    old_hits: np.ndarray
    old_runs: int
    new_hits: np.ndarray
    new_runs: int


def survivors(groups: Groups, look: Look, risk: float) -> np.ndarray:
    """Which live points stay. A group's truly best point goes with probability at most `risk`.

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
    """For each point, the new hits of those others that led before the round. Being chosen on the old runs and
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
    """Over how many possible stopping places an interval must share its risk, given each point's finished runs."""
    raced = study.job.get("racing") is not None and int(runs.sum()) < study.kept_runs
    return len(round_sizes(study)) if raced else 1

"""Racing: runs are dealt in doubling rounds, and points that are reliably worse than the best get no more.

Nothing about a race is stored. It is replayed from the first round, reading only the runs that it has itself asked
for, so it is the same for any number of ranks, after a restart, and in a store that holds more.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcopt.analysis import binomial
from hpcopt.analysis.access import Source, blocks, opened
from hpcopt.analysis.success import LOWEST, Groups, stated_success
from hpcopt.store import MISSING, Store, Study

FIRST_ROUND, RISK = 16, 0.05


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
    success, live = stated_success(study), np.arange(study.points)
    for runs in sizes:
        finished = all((block.read("status")[:, :runs] != MISSING).all() for block in blocks(store, live))
        yield Round(live, runs), finished
        if not finished or runs == study.count:
            return
        if (success.source == LOWEST).any():
            lowest = [np.fmin.reduce(block.read("cost")[:, :runs], axis=1) for block in blocks(store, live)]
            success = success.with_lowest(np.concatenate(lowest), live)
        hits = np.concatenate([success.hits(block)[:, :runs].sum(axis=1) for block in blocks(store, live)])
        live = live[survivors(success.groups, live, hits, runs, risk / (len(sizes) - 1))]


def survivors(groups: Groups, live: np.ndarray, hits: np.ndarray, runs: int, risk: float) -> np.ndarray:
    """Which live points stay. A group's truly best point goes with probability at most `risk`.

    Rivals are counted as at the start: how many are left depends on the data, and the bound must not.
    """
    leader = groups.highest(hits, live).astype(np.int64)[groups.of_point[live]]
    size = groups.sizes[groups.of_point[live]]
    if runs > binomial.EXACT_MARGIN_RUNS:
        counts = np.full(len(live), runs)
        return binomial.upper_bound(hits, counts, risk / 2) >= binomial.lower_bound(leader, counts, risk / 2 / size)
    sizes, which = np.unique(size, return_inverse=True)
    margins = np.array([binomial.margin(runs, size - 1, risk) for size in sizes.tolist()])
    return binomial.angle(leader, runs) <= binomial.angle(hits, runs) + margins[which]


def round_sizes(study: Study) -> list[int]:
    sizes = [min((study.job.get("racing") or {}).get("first_round", FIRST_ROUND), study.count)]
    while sizes[-1] < study.count:
        sizes.append(min(2 * sizes[-1], study.count))
    return sizes


def looks(study: Study, runs: np.ndarray) -> int:
    """Over how many possible stopping places an interval must share its risk, given each point's finished runs."""
    raced = study.job.get("racing") is not None and bool((runs < study.count).any())
    return len(round_sizes(study)) if raced else 1

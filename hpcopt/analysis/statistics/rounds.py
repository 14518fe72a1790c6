"""The rounds of a race, worked out again from the stored runs. They also tell whether the race is over."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcopt.analysis.access import Source, blocks, is_number, opened
from hpcopt.analysis.instances import Instances
from hpcopt.analysis.statistics import RISK, racing
from hpcopt.analysis.statistics.standing import Standing
from hpcopt.analysis.statistics.success import LOWEST, Groups, find_success, stated_success
from hpcopt.errors import InputError
from hpcopt.store import MISSING, Store


class RaceRound(NamedTuple):
    """A round of a race: the sorted points that need their first `runs` runs."""

    points: np.ndarray
    runs: int


def next_round(store: Source) -> RaceRound | None:
    """The first round that the store has not finished, or None once the race is over."""
    with opened(store) as source:
        return next((current for current, finished in replay(source) if not finished), None)


def replay(store: Store) -> Iterator[tuple[RaceRound, bool]]:
    """Yield each round and whether it is finished, up to the first that is not. A job needs no [racing] for this."""
    study, sizes, instances = store.study, racing.round_sizes(store.study), Instances(store.study)
    risk = (study.job.get("racing") or {}).get("risk", RISK)
    success, groups, each = stated_success(study), Groups(instances.settings), len(instances.training)
    live = np.flatnonzero(instances.is_kept)
    for earlier, runs in itertools.pairwise([0, *sizes]):
        table = instances.training_points(live)
        current = RaceRound(np.sort(table, axis=None), runs)
        yield current, (finished := _is_finished(store, current))
        if finished and not is_number(store, "cost") and store.tally()[0]:
            raise InputError("[racing] compares hit rates, so the function must return one number under the key 'cost'")
        if not finished:
            return
        if runs == study.count:
            break
        if (success.source == LOWEST).any():
            lowest = [np.fmin.reduce(block.read("cost")[:, :runs], axis=1) for block in blocks(store, current.points)]
            success = success.with_lowest(np.concatenate(lowest), current.points)
        counts = np.empty((2, len(current.points)), np.int64)
        for block in blocks(store, current.points):
            hits = success.hits(block)
            counts[:, block.place] = hits[:, :earlier].sum(axis=1), hits[:, earlier:runs].sum(axis=1)
        old, new = counts[:, np.searchsorted(current.points, table)].sum(axis=2)
        look = racing.Look(live, old, earlier * each, new, (runs - earlier) * each)
        live = live[racing.survivors(groups, look, risk / (len(sizes) - 1))]
    if len(instances.held_out) and is_number(store, "cost"):
        standing = Standing(store, find_success(store))
        named = np.concatenate([standing.cheapest, standing.best])
        current = RaceRound(np.unique(instances.points[named[named >= 0]][:, instances.held_out]), study.count)
        yield current, _is_finished(store, current)


def _is_finished(store: Store, current: RaceRound) -> bool:
    return all((block.read("status")[:, : current.runs] != MISSING).all() for block in blocks(store, current.points))

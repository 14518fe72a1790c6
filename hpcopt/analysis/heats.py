"""The heats of a race, worked out again from the stored runs. They also tell whether the race is over."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcopt.analysis import racing
from hpcopt.analysis.access import Source, blocks, is_number, opened
from hpcopt.analysis.instances import Instances
from hpcopt.analysis.standing import Standing
from hpcopt.analysis.success import LOWEST, Groups, find_success, stated_success
from hpcopt.errors import InputError
from hpcopt.store import MISSING, Store


class Heat(NamedTuple):
    """These points, in order, need their first `runs` runs."""

    points: np.ndarray
    runs: int


def next_heat(store: Source) -> Heat | None:
    """The first heat that the store has not finished, or None once the race is over."""
    with opened(store) as source:
        return next((heat for heat, finished in replay(source) if not finished), None)


def replay(store: Store) -> Iterator[tuple[Heat, bool]]:
    """Each heat and whether it is finished, up to the first that is not. Default settings if the job has none."""
    study, sizes, instances = store.study, racing.round_sizes(store.study), Instances(store.study)
    risk = (study.job.get("racing") or {}).get("risk", racing.RISK)
    success, groups, each = stated_success(study), Groups(instances.settings), len(instances.training)
    live = np.flatnonzero(~instances.settings.is_skipped(np.arange(instances.settings.points)))
    for earlier, runs in itertools.pairwise([0, *sizes]):
        table = instances.points[live][:, instances.training]
        heat = Heat(np.sort(table, axis=None), runs)
        yield heat, (finished := _is_finished(store, heat))
        if finished and not is_number(store, "cost") and store.tally()[0]:
            raise InputError("[racing] compares hit rates, so the function must return one number under the key 'cost'")
        if not finished:
            return
        if runs == study.count:
            break
        if (success.source == LOWEST).any():
            lowest = [np.fmin.reduce(block.read("cost")[:, :runs], axis=1) for block in blocks(store, heat.points)]
            success = success.with_lowest(np.concatenate(lowest), heat.points)
        counts = np.empty((2, len(heat.points)), np.int64)
        for block in blocks(store, heat.points):
            hits = success.hits(block)
            counts[:, block.place] = hits[:, :earlier].sum(axis=1), hits[:, earlier:runs].sum(axis=1)
        old, new = counts[:, np.searchsorted(heat.points, table)].sum(axis=2)
        look = racing.Look(live, old, earlier * each, new, (runs - earlier) * each)
        live = live[racing.survivors(groups, look, risk / (len(sizes) - 1))]
    if len(instances.held_out) and is_number(store, "cost"):
        standing = Standing(store, find_success(store))
        named = np.concatenate([standing.cheapest, standing.best])
        heat = Heat(np.unique(instances.points[named[named >= 0]][:, instances.held_out]), study.count)
        yield heat, _is_finished(store, heat)


def _is_finished(store: Store, heat: Heat) -> bool:
    return all((block.read("status")[:, : heat.runs] != MISSING).all() for block in blocks(store, heat.points))

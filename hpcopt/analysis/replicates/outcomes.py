"""Reads how the runs of a random simulation end. One point may have more runs than fit in memory."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcopt.store import Store, Study
from hpcopt.store.study import DRAWS, FRONTS, SEARCHES
from hpcopt.store.trajectories import FINAL, KINDS, TRAJECTORY

_NUMBERS_AT_ONCE, _MOST_SAMPLED = 1_000_000, 5_000_000
_BINS, _DEEP = 16, 0.25  # Runs are of two kinds if a bin between two peaks has under this share of the lower peak.


def is_random(study: Study, point: int) -> bool:
    return "may_be_random" in study.details and not ("flows" in study.details and _method(study, point) == "ode")


def has_random_runs(study: Study) -> bool:
    """Tell whether any point is random, without a look at each."""
    swept = [method for axis in study.axes for method in axis.parameters.get("problem.method", ())]
    return is_random(study, 0) or ("flows" in study.details and any(method != "ode" for method in swept))


def is_ensemble(study: Study) -> bool:
    """Tell whether a simulation's runs are a sample of what may happen, over draws or by chance."""
    is_searched = study.declares(SEARCHES) or study.declares(FRONTS)
    return not is_searched and (DRAWS in study.details or has_random_runs(study))


def _method(study: Study, point: int) -> str:
    return str(study.values(point)["problem.method"])


def kinds_in(store: Store) -> list[str]:
    return [kind for kind in KINDS[1:] if kind in store.variables or (kind == FINAL and TRAJECTORY in store.variables)]


def compartments(study: Study) -> dict[str, list[int]]:
    """Return the places among the quantities of each state's entries. Counters and outputs are left out."""
    labels, found = study.labels["state"], dict[str, list[int]]()
    for place, label in enumerate(labels[: len(labels) - study.details.get("outputs", 0)]):
        found.setdefault(label.partition("[")[0], []).append(place)
    return {name: places for name, places in found.items() if name in study.details.get("compartments", found)}


def _read(store: Store, kind: str, start: int, stop: int) -> np.ndarray:
    if kind in store.variables:
        return store.read(kind, start, stop)
    paths = store.read("trajectory", start, stop)  # Those with fewer samples than others are padded.
    return paths[np.arange(len(paths)), :, np.count_nonzero(~np.isnan(paths[:, 0]), axis=1) - 1]


def _slabs(store: Store, kind: str, start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
    step = max(1, _NUMBERS_AT_ONCE // math.prod(store.row_shape(kind if kind in store.variables else "trajectory")))
    return ((first, _read(store, kind, first, min(first + step, stop))) for first in range(start, stop, step))


def sample(store: Store, kind: str, point: int) -> np.ndarray:
    """Return the results of a point's first runs, as many as a quantile needs. Those that are not done are left out."""
    first, size = point * store.study.count, math.prod(store.row_shape(kind) if kind in store.variables else [1])
    size = max(size, len(store.study.labels["state"]))
    stop = first + min(store.study.count, max(100, _MOST_SAMPLED // size))
    rows = np.concatenate([rows for _, rows in _slabs(store, kind, first, stop)])
    return np.asarray(rows[~np.isnan(rows.reshape(len(rows), -1)[:, 0])])


class Sums(NamedTuple):
    """Each of these has a row for each point, over all its runs that are done."""

    runs: np.ndarray
    means: np.ndarray  # This has a column for each quantity.
    extinct: np.ndarray  # This counts for each of the `compartments` the runs in which all of it is 0.


def sums(store: Store, kind: str) -> Sums:
    study, groups = store.study, compartments(store.study)
    runs, extinct = np.zeros(study.points, np.int64), np.zeros((study.points, len(groups)), np.int64)
    totals = np.zeros((study.points, len(study.labels["state"])))
    for first, rows in _slabs(store, kind, 0, study.total):
        points = np.arange(first // study.count, (first + len(rows) - 1) // study.count + 1)
        starts, columns = np.maximum(points * study.count - first, 0), rows.T.copy()
        is_done = ~np.isnan(columns[0])
        columns[:, ~is_done] = 0
        runs[points] += np.add.reduceat(is_done, starts, dtype=np.int64)
        totals[points] += np.add.reduceat(columns, starts, axis=1).T
        for number, places in enumerate(groups.values() if kind == FINAL else ()):
            is_gone = is_done & ~columns[places].any(axis=0)
            extinct[points, number] += np.add.reduceat(is_gone, starts, dtype=np.int64)
    return Sums(runs, totals / np.where(runs > 0, runs, np.nan)[:, None], extinct)


def gap(values: np.ndarray) -> float:
    """Return a value that parts the runs into a low kind and a high kind, or NaN if there is no clear one."""
    if not np.isfinite(values).all() or len(np.unique(values[:10_000])) < 10:
        return np.nan
    low, width = values.min(), np.ptp(values) / _BINS
    width = math.ceil(width) if (values % 1 == 0).all() else width
    counts = np.bincount(((values - low) // width).astype(np.int64))
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    depths = (counts + 3 * np.sqrt(counts + 1)) / peaks  # Chance alone must not make a valley.
    valleys = np.flatnonzero(depths == depths.min())
    return float(low + (valleys[len(valleys) // 2] + 0.5) * width) if depths.min() < _DEEP else np.nan


def final_size(study: Study, finals: np.ndarray) -> tuple[int, float]:
    """Return the quantity that tells the size of a run, and its `gap`. One that has a gap comes first."""
    labels = study.labels["state"]
    counters = [labels.index(name) for name in study.details.get("flow_entries", ())]
    places = counters or [place for some in compartments(study).values() for place in some][::-1]
    gaps = ((place, gap(finals[:, place])) for place in places[:20])
    return next((pair for pair in gaps if not np.isnan(pair[1])), (places[0], np.nan))

"""What an estimator takes and returns: one number's mean and noise at each sampled point, and its indices."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcopt.analysis.access import Block, blocks
from hpcopt.analysis.sensitivities.design import sampled_axis
from hpcopt.analysis.sensitivities.subjects import Subject
from hpcopt.analysis.statistics.reductions import reduce
from hpcopt.store import Store
from hpcopt.store.records import FAILED, MISSING

MOST_GROUPS = 8  # The runs of a point are pooled into groups, so that memory does not grow with them.
MOST_HELD = 16_000_000  # An array of more numbers than this is read in several passes.
ROUNDING = 1e-13  # Differences under this share of a value are no variation.
SUFFIXES = ("", "_lower", "_upper")


class Response(NamedTuple):
    mean: np.ndarray  # The mean is not finite where a point has no usable value.
    # Shaped (group, point), with no groups if no runs differ. Summed over the groups, the product of the deviations of
    # two points estimates the covariance of their means, which is not zero if they share random numbers.
    deviations: np.ndarray
    runs: np.ndarray  # Only runs with a value count.
    failed: np.ndarray
    pending: np.ndarray  # This counts the runs that are neither done nor failed.
    per_run: bool  # If this is false, a point has one value, such as its best cost.


def responses(store: Store, subject: Subject) -> Iterator[tuple[tuple[int, ...], Response]]:
    """Yield a response for each position along the subject's dimensions, in order."""
    study, axis = store.study, sampled_axis(store.study)
    grid, own = ([dim for dim in subject.dims if dim.on_grid == side] for side in (True, False))
    per_run = store.variables[subject.variable].per_run
    shape, groups = tuple(map(len, own)), min(study.count, MOST_GROUPS) if per_run else 1
    step = max(1, MOST_HELD // (len(axis) * groups))
    for cell in np.ndindex(*map(len, grid)):
        at = {dim.name: dim.indices[position] for dim, position in zip(grid, cell, strict=True)}
        points = np.ravel_multi_index([at.get(name, np.arange(len(axis))) for name in study.dims], study.shape)
        failed, pending = np.zeros((2, len(axis)), int)
        for block in blocks(store, points):
            status = block.read("status")
            failed[block.place], pending[block.place] = (status == FAILED).sum(axis=1), (status == MISSING).sum(axis=1)
        for start in range(0, math.prod(shape), step):
            elements = range(start, min(start + step, math.prod(shape)))
            sums, sizes = np.zeros((2, len(elements), groups, len(axis)))
            for block in blocks(store, points, subject.variable):
                values = _values(block, subject)[..., start : start + step].T
                for group in range(groups):
                    part = values[:, group::groups]
                    with np.errstate(invalid="ignore", over="ignore"):
                        sums[:, group, block.place] = np.nansum(part, axis=1)
                    sizes[:, group, block.place] = (~np.isnan(part)).sum(axis=1)
            for element, *pooled in zip(elements, sums, sizes, strict=True):
                index = (*cell, *map(int, np.unravel_index(element, shape)))
                yield index, Response(*_moments(*pooled), failed, pending, per_run)


def _values(block: Block, subject: Subject) -> np.ndarray:
    """Read the subject's values, shaped (point, run, element)."""
    per_run, own = block.store.variables[subject.variable]
    rows = block.read(subject.variable) if per_run else block.read(subject.variable)[:, None]
    kept = {dim.name: dim.indices for dim in subject.dims}
    for place, dim in enumerate(own, 2):
        if dim in kept:
            rows = rows.take(kept[dim], place)
        else:
            along = np.moveaxis(rows, place, -1)
            reduced = _reduced(along.reshape(-1, along.shape[-1]), subject.reductions[dim])
            rows = np.expand_dims(reduced.reshape(along.shape[:-1]), place)
    return rows.reshape(*rows.shape[:2], -1)


def _reduced(series: np.ndarray, reduction: str) -> np.ndarray:
    if reduction != "last":
        return reduce(series, reduction)
    padding = np.argmax(~np.isnan(series[:, ::-1]), axis=1)
    return np.asarray(series[np.arange(len(series)), -1 - padding])


def _moments(sums: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    runs, groups = sizes.sum(axis=0), (sizes > 0).sum(axis=0)
    with np.errstate(all="ignore"):
        mean = sums.sum(axis=0) / runs
        deviations = (sums / sizes - mean) * np.sqrt(sizes / (runs * (groups - 1)))
    deviations[~np.isfinite(deviations)] = 0
    if not (np.abs(deviations) > ROUNDING * np.abs(mean)).any():
        return mean, deviations[:0], runs
    return mean, deviations, runs


@dataclass
class Indices:
    samples: int  # The indices rest on this many base points, or points.
    values: dict[str, np.ndarray] = field(default_factory=dict)  # Each statistic has an estimate and two bounds.
    lacking: str = ""  # This says why there are no values.
    noise: float = np.nan  # This share of one run's variance differs between runs, if that was measured.
    inflation: float = 0.0  # Noise that could not be removed may have added this to each total index.
    doubts: dict[str, str] = field(default_factory=dict)  # An array needs only one sentence of each kind.


CONSTANT = "it is the same at every point"


def is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= ROUNDING * np.abs(values).max())

"""How much each point differs from a baseline, from runs of the same number."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from hpcopt.analysis import selection
from hpcopt.analysis.access import Source, blocks, measures, on_grid, opened
from hpcopt.analysis.statistics import racing
from hpcopt.analysis.statistics.dataset import risk_of
from hpcopt.analysis.statistics.reductions import reduce, student
from hpcopt.analysis.statistics.success import tally
from hpcopt.analysis.wording import counted, settings
from hpcopt.errors import InputError, shorten
from hpcopt.store import MISSING, Store


def difference(
    store: Source, baseline: Mapping[str, Any], *, variable: str | None = None, confidence: float = 0.95
) -> xr.Dataset:
    """Each point's mean `difference` from its baseline, with Student's interval `lower` to `upper`, from `pairs` runs.

    Run k of a point is set against run k of its baseline. The interval holds with or without `runs.paired`, which
    makes it narrower. Pairs in which a run failed or has no value are left out, with a warning.

    Args:
        store: The path of a store, or an open `Store`.
        baseline: A value or label for some axes, such as {"policy": "none"}. On the other axes, a point's baseline
            has that point's own values.
        variable: A stored number or array. By default it is the chief result.
        confidence: Of each interval by itself.

    Example:
        >>> def cases(masks, rng):
        ...     return rng.normal(100, 30) - 5 * masks
        >>> job = {"function": {"call": cases}, "sweep": {"masks": [0, 1]}, "runs": {"count": 20, "paired": True}}
        >>> found = hpcopt.analysis.difference(hpcopt.run(job, "masks.h5", quiet=True).store, {"masks": 0})
        >>> found.upper.round(6).values.tolist()
        [0.0, -5.0]
    """
    risk = risk_of(confidence)
    with opened(store) as source:
        study, name = source.study, variable or next(iter(measures(source)), "")
        if not name:
            raise InputError(f"{source.path} holds no numbers to take differences of")
        per_run, own = source.variable(name)
        if not per_run or name in study.flags:
            raise InputError(
                f"{name!r} in {source.path} is not a quantity that each run gives, so it has no difference"
            )
        places, parts, lost, baseless = _places(source, baseline), [], 0, 0
        for block in blocks(source, sized_for=name):
            indices = [
                np.full_like(at, places[n]) if n in places else at for n, at in enumerate(study.indices(block.points))
            ]
            bases = np.ravel_multi_index(indices, study.shape)
            with np.errstate(invalid="ignore"):
                gaps = block.read(name) - _at(source, bases, name)
            parts.append([reduce(gaps, statistic) for statistic in ("mean", "error", "count")])
            are_finished = (block.read("status") != MISSING) & (_at(source, bases, "status") != MISSING)
            baseless += int((study.is_skipped(bases) & ~study.is_skipped(block.points)).sum())
            is_blank = np.isnan(gaps).all(axis=tuple(range(2, gaps.ndim)))
            lost += int((are_finished & is_blank)[bases != block.points].sum())
        mean, error, pairs = map(np.concatenate, zip(*parts, strict=True))
        risk /= racing.looks(study, tally(source).runs)
        half = error * student(np.arange(pairs.max(initial=0) + 1) - 1, risk)[pairs]
        coords = source.coordinates((*study.dims, *own))
    if baseless:
        warnings.warn(f"runs.skip leaves {counted(baseless, 'point')} without a baseline. Name more axes", stacklevel=2)
    if lost:
        warnings.warn(
            f"left out {counted(lost, 'pair')} in which a run failed or has no value for {name!r}. If that depends on "
            "the outcome, the differences are biased",
            stacklevel=2,
        )
    values = {"difference": mean, "lower": mean - half, "upper": mean + half, "standard_error": error, "pairs": pairs}
    attrs = {"variable": name, "baseline": settings(dict(baseline)), "confidence": confidence}
    return xr.Dataset(on_grid(study, coords, values, own), coords, attrs)


def _places(store: Store, baseline: Mapping[str, Any]) -> dict[int, int]:
    """Map the position of each axis that the baseline names to the index of the baseline's value on it."""
    if not isinstance(baseline, Mapping) or not baseline:
        raise InputError(f'baseline is {shorten(baseline)}; expected a value for an axis, such as {{"policy": "none"}}')
    places = {}
    for position, dim in enumerate(selection.dimensions(store, (), baseline)):
        axis = store.study.axes[position]
        if baseline.keys() & {axis.name, *axis.names, *axis.keys}:
            if len(dim) > 1:
                raise InputError(
                    f"baseline is {shorten(baseline)}, which is {len(dim):,} places on {axis.name}, not one"
                )
            places[position] = int(dim.indices[0])
    return places


def _at(store: Store, points: np.ndarray, name: str) -> np.ndarray:
    """Read a variable at points that may come in any order, and may repeat."""
    wanted, order = np.unique(points, return_inverse=True)
    return np.concatenate([block.read(name) for block in blocks(store, wanted, name)])[order]

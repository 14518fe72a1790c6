"""Statistics of every point, as xarray objects on the store's axes. A point without runs is NaN."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hpcopt.analysis.access import Source, blocks, measures, on_grid, opened
from hpcopt.analysis.benchmarking.dataset import pooled_ecdf
from hpcopt.analysis.cautions import tolerance_warnings
from hpcopt.analysis.findings import warn
from hpcopt.analysis.statistics import binomial, racing, run_lengths
from hpcopt.analysis.statistics.differences import Compared, baselines_of, differences
from hpcopt.analysis.statistics.goals import Goal
from hpcopt.analysis.statistics.reductions import quantile
from hpcopt.analysis.statistics.success import SOURCES, Success, checked, find_success, tally
from hpcopt.analysis.surfaces.smoothing import Smoothing
from hpcopt.analysis.wording import free_name, settings
from hpcopt.errors import InputError, shorten
from hpcopt.store import Store, Study


def hit_rate(
    store: Source,
    *,
    reference: float | None = None,
    tolerance: float | None = None,
    confidence: float = 0.95,
    smooth: bool = False,
) -> xr.Dataset:
    """Each point's `hit_rate`, with its Wilson interval `lower` to `upper`, and its `hits`, `runs` and `failed`.

    A failed run is a miss. On a raced or searched store the interval is widened to hold wherever the point stopped.

    Args:
        store: The path of a store, or an open `Store`.
        reference, tolerance: A run is a hit if its cost is at most their sum. By default they are the job's.
        confidence: Of the interval.
        smooth: Whether to take the rates and intervals from a smooth surface through all the points.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.analysis.hit_rate(store).hit_rate.sel(alpha=[0.95, 0.999]).values.tolist()
        [0.0, 1.0]
    """
    with opened(store) as source:
        success = find_success(source, reference, tolerance)
        counts = tally(source, success)
        risk, looks, notes = risk_of(confidence), racing.looks(source.study, counts.runs), {}
        rate, (lower, upper) = counts.rate, binomial.wilson(counts.hits, counts.runs, risk / looks)
        if smooth:
            smoothing = Smoothing(source, Goal.mean_of(None), success, pooled=False)
            rate, lower, upper, notes["note"], misfits = smoothing.where_run(risk)
            if misfits:
                warnings.warn(notes["note"], stacklevel=2)
        values = {"hit_rate": rate, "lower": lower, "upper": upper}
        values |= {"hits": counts.hits, "runs": counts.runs, "failed": counts.failed}
        return labelled(source, values, success).assign_attrs(confidence=confidence, **notes)


def ert(
    store: Source, *, reference: float | None = None, tolerance: float | None = None, confidence: float = 0.95
) -> xr.Dataset:
    """Each point's `ert`: the expected evaluations to a hit, when a run that misses is followed by another.

    It is infinite where no run hit. A failed run is a miss of average length.

    Args:
        store: The path of a store, or an open `Store`.
        reference, tolerance: A run is a hit if its cost is at most their sum. By default they are the job's.
        confidence: Of the bootstrap interval, `lower` to `upper`.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> round(hpcopt.analysis.ert(store).ert.sel(alpha=0.995).item(), -4)
        50000.0
    """
    with opened(store) as source:
        success, points = find_success(source, reference, tolerance), np.arange(source.study.points)
        risk = risk_of(confidence) / racing.looks(source.study, tally(source).runs)
        values = dict(zip(("ert", "lower", "upper"), run_lengths.ert_of(source, success, risk=risk), strict=True))
        values["whole_runs"] = run_lengths.stored_target(source, success.threshold(points)) < 0
        note = run_lengths.whole_runs_note(source, success, points)
        return labelled(source, values, success).assign_attrs(confidence=confidence, note=note)


def quantiles(
    store: Source, q: float | Sequence[float] = (0, 0.25, 0.5, 0.75, 1), *, variable: str = "cost"
) -> xr.DataArray:
    """Quantiles of a variable over each point's runs, along `quantile`. Failed runs are left out.

    Args:
        store: The path of a store, or an open `Store`.
        q: One or several shares from 0 to 1.
        variable: A stored variable with a value for each run.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> round(hpcopt.analysis.quantiles(store, 0.5).sel(alpha=0.999).item(), 2)
        144.66
    """
    shares = _numbers("q", q, "numbers from 0 to 1", 1)
    with opened(store) as source:
        per_run, own = source.variable(variable)
        if not per_run:
            raise InputError(f"{variable!r} in {source.path} has one value for each point, so it has no quantiles")
        rows = (block.read(variable) for block in blocks(source, sized_for=variable))
        parts = [np.moveaxis(quantile(some, shares), 0, -1) for some in rows]
        return _along(source, variable, np.concatenate(parts), own, "quantile", shares)


def ecdf(
    store: Source,
    budgets: Sequence[float] | None = None,
    *,
    reference: float | None = None,
    tolerance: float | None = None,
    pooled: bool = False,
) -> xr.DataArray:
    """The run-length distribution: the share of each point's runs that hit within each `budget` of evaluations.

    Failed runs are misses, so the curve ends at the hit rate.

    Args:
        store: The path of a store, or an open `Store`.
        budgets: By default there are 50, log-spaced.
        reference, tolerance: A run is a hit if its cost is at most their sum. By default they are the job's.
        pooled: Whether to give one curve for each setting: the share of targets that its runs reach, over all
            the instances of `[success] across` that are not held out.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.analysis.ecdf(store, [1000, 1_000_000]).sel(alpha=0.999).values.tolist()
        [0.0, 1.0]
    """
    with opened(store) as source:
        success = find_success(source, reference, tolerance)
        run_lengths.require_evaluations(source)
        warn(tolerance_warnings(source, success), stacklevel=3)
        limits = None if budgets is None else np.unique(_numbers("budgets", budgets, "numbers of evaluations", np.inf))
        if pooled:
            return pooled_ecdf(source, limits, reference, tolerance)
        if limits is None:
            limits = run_lengths.default_budgets(source, success, None, 50)
        note = run_lengths.whole_runs_note(source, success, np.arange(source.study.points))
        shares = _along(source, "ecdf", run_lengths.ecdf_of(source, success, None, limits), (), "budget", limits)
        return shares.assign_attrs(success=success.text, note=note)


def risk_of(confidence: float) -> float:
    return 1 - checked("confidence", confidence, "a number above 0 and below 1, such as 0.95", 0, 1)


def labelled(store: Store, values: dict[str, np.ndarray], success: Success) -> xr.Dataset:
    """Lay arrays with an entry for each point out on the grid, with the reference that each point used."""
    group = success.groups.of_point
    values = values | {"reference": success.reference[group]}
    values["reference_source"] = np.array(SOURCES, object)[success.source[group]]
    return on_settings(store, store.study, values, success)


def on_settings(store: Store, study: Study, values: dict[str, np.ndarray], success: Success | None) -> xr.Dataset:
    """Lay arrays with an entry for each setting out on the axes of `study`, which lacks those of the instances."""
    coords = store.coordinates(study.dims)
    arrays = on_grid(study, coords, values)
    if success:
        warn(tolerance_warnings(store, success), stacklevel=4)
    return xr.Dataset(arrays, coords, {"success": success.text, "tolerance": success.tolerance} if success else {})


def _along(store: Store, name: str, rows: np.ndarray, own: tuple[str, ...], dim: str, at: np.ndarray) -> xr.DataArray:
    dims = (*store.study.dims, *own)
    coords = store.coordinates(dims)
    dim = free_name(dim, coords)
    return xr.DataArray(rows.reshape(store.study.shape + rows.shape[1:]), coords | {dim: at}, (*dims, dim), name)


def _numbers(name: str, given: Any, expected: str, highest: float) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(given, float))
        if values.ndim == 1 and len(values) and ((values >= 0) & (values <= highest)).all():
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} is {shorten(given)}; expected {expected}")


def difference(
    store: Source, baseline: Mapping[str, Any], *, variable: str | None = None, confidence: float = 0.95
) -> xr.Dataset:
    """Each point's mean `difference` from its baseline, with Student's interval `lower` to `upper`, from `pairs` runs.

    Run k of a point is set against run k of its baseline. The interval holds with or without `runs.paired`, which
    makes it narrower. Pairs in which a run failed or has no value are left out, with a warning.
    In a simulation over draws, the interval is instead the middle share of the draws' own differences.

    `value` is the point's own mean. `chance_lowest` and `chance_highest` are the shares of the runs in which it is the
    lowest or the highest of the points that have its baseline.

    Args:
        store: The path of a store, or an open `Store`.
        baseline: A value or label for some axes, such as {"policy": "none"}. On the other axes, a point's baseline
            has that point's own values.
        variable: A stored number or array, or a state's "final[I]" or "max[I]". By default it is the chief result.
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
        measure = Compared.of(source, name)
        (values, doubts), own = differences(source, baselines_of(source, baseline), measure, risk), measure.dims
        coords = source.coordinates((*study.dims, *own))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    attrs = {"variable": name, "baseline": settings(dict(baseline)), "confidence": confidence}
    return xr.Dataset(on_grid(study, coords, values, own), coords, attrs)

"""Mean ranks and pooled run-length curves as xarray objects."""

import numpy as np
import xarray as xr

from hpcopt.analysis.access import Source, on_grid, opened
from hpcopt.analysis.benchmarking import curves, verdicts
from hpcopt.analysis.benchmarking.contests import Benchmark
from hpcopt.analysis.benchmarking.ranking import Rankings
from hpcopt.analysis.cautions import tolerance_warnings
from hpcopt.analysis.findings import warn
from hpcopt.analysis.wording import free_name
from hpcopt.store import Store


def ranks(store: Source, *, reference: float | None = None, tolerance: float | None = None) -> xr.Dataset:
    """Each setting's `mean_rank` over the instances of `[success] across`, and whether it is `worse` than the best.

    On an instance, the `rank` goes by the expected evaluations to a hit, and then by the median cost. `friedman_p`
    tests whether the settings differ at all, and `p_value` whether one trails the best, allowing for all the
    comparisons. The attribute `text` gives the verdict. Held-out instances take no part.

    Args:
        store: The path of a store, or an open `Store`.
        reference, tolerance: A run is a hit if its cost is at most their sum. By default they are the job's.

    Example:
        >>> store = hpcopt.run(hpcopt.example("benchmark"), overrides={"runs.count": 2}, quiet=True).store
        >>> hpcopt.analysis.ranks(store).friedman_p.max().item() < 0.05
        True
    """
    with opened(store) as source:
        benchmark = Benchmark(source, reference, tolerance)
        rankings, study, settings = Rankings(benchmark), source.study, benchmark.instances.settings
        values = {name: np.full(settings.points, np.nan) for name in ("mean_rank", "p_value", "friedman_p")}
        values |= {"worse": np.zeros(settings.points, bool), "instances": np.zeros(settings.points, np.int64)}
        each = np.full(study.points, np.nan)
        for outcome in rankings.required():
            found = outcome.means, outcome.signs.p_value, outcome.friedman.p_value, outcome.is_worse, len(outcome.ranks)
            for column, value in zip(values.values(), found, strict=True):
                column[outcome.contest.settings] = value
            each[outcome.contest.points] = outcome.ranks.T
        warn(tolerance_warnings(source, benchmark.success), stacklevel=2)
        coords, note = source.coordinates(study.dims), " ".join(rankings.notes)
        arrays = on_grid(settings, coords, values) | on_grid(study, coords, {"rank": each})
        attrs = {"text": "\n".join(verdicts.lines_of(rankings)), "success": benchmark.success.text, "note": note}
        return xr.Dataset(arrays, coords, attrs)


def pooled_ecdf(
    store: Store, budgets: np.ndarray | None, reference: float | None, tolerance: float | None
) -> xr.DataArray:
    benchmark = Benchmark(store, reference, tolerance)
    targets = curves.OwnTargets(store, benchmark.success, as_listed=reference is None and tolerance is None)
    budgets = curves.default_budgets(benchmark, targets, 50) if budgets is None else budgets
    settings = benchmark.instances.settings
    shares = curves.pooled_shares(benchmark, targets, budgets).reshape(*settings.shape, len(budgets))
    coords = store.coordinates(settings.dims)
    dim, note = free_name("budget", coords), " ".join(curves.notes_on(benchmark, targets))
    attrs = {"success": benchmark.success.text, "targets": targets.text, "note": note}
    return xr.DataArray(shares, coords | {dim: budgets}, (*settings.dims, dim), "ecdf", attrs)

"""Two solvers, or two settings of one, on the same problem; or models that were fitted to the same data."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from hpcopt.analysis import selection
from hpcopt.analysis.access import Source, blocks, opened
from hpcopt.analysis.fits import ranking
from hpcopt.analysis.selection import Select
from hpcopt.analysis.statistics import binomial, racing, run_lengths
from hpcopt.analysis.statistics.dataset import risk_of
from hpcopt.analysis.statistics.success import LOWEST, SOURCES, Success, find_success, mean_evaluations, tally
from hpcopt.analysis.wording import common_settings, percent, printable, setting, settings
from hpcopt.errors import InputError
from hpcopt.store import Store, Study
from hpcopt.store.growth import changed_globals
from hpcopt.store.intervals import groups_of
from hpcopt.store.study import ESTIMATES, FURTHER, PAIRED


class _Side:
    def __init__(self, store: Store, point: int, reference: float | None, tolerance: float | None) -> None:
        self.store, self.point = store, point
        self.success: Success = find_success(store, reference, tolerance)
        run_lengths.require_evaluations(store)
        group = self.success.groups.of_point[self.point]
        self.reference, self.source = float(self.success.reference[group]), int(self.success.source[group])
        counts = tally(store).runs
        if not counts[self.point]:
            raise InputError(f"{store.path} has no finished run to compare at that point")
        self.looks = racing.looks(store.study, counts)

    def measure(self, threshold: float, risk: float) -> dict[str, Any]:
        block = next(blocks(self.store, np.array([self.point])))
        lengths = run_lengths.lengths(block, np.array([threshold]))
        finished, hit, spent = (part[0] for part in lengths)
        # Ranked last: a miss among run lengths, a failed run among costs.
        self.lengths = np.where(hit, spent, np.inf)[finished]
        self.finished, self.hits = finished, hit[finished]
        self.costs = np.nan_to_num(block.read("cost")[0][finished], nan=np.inf, posinf=np.inf)
        lower, upper = binomial.wilson(hit.sum(), finished.sum(), risk / self.looks)
        ert_lower, ert_upper = run_lengths.interval(lengths, risk / self.looks)[:, 0]
        return {
            "runs": finished.sum(),
            "hits": hit.sum(),
            "hit_rate": hit.sum() / finished.sum(),
            "lower": lower,
            "upper": upper,
            "evaluations": mean_evaluations(block.read("evaluations"), block.read("status"))[0],
            "ert": run_lengths.expected(lengths)[0],
            "ert_lower": ert_lower,
            "ert_upper": ert_upper,
            "median_cost": np.median(self.costs),
        }


def problem_difference(first: tuple[Store, int], second: tuple[Store, int]) -> str:
    """Name one thing in which the problems at two stores' points differ, or return "" if they are the same."""
    ours, theirs = (
        {"problem": store.study.identity.get("problem")}
        | {key: value for key, value in store.study.values(point).items() if key.startswith("problem.")}
        for store, point in (first, second)
    )
    for key in ours | theirs:
        if ours.get(key) != theirs.get(key):
            return f"{key} is {setting(ours.get(key))} and {setting(theirs.get(key))}"
    # The code of a [function] or a [command] is a solver, which may well differ.
    changed = next(_changed_sources(first[0].study, second[0].study), "") if ours["problem"] else ""
    return changed and f"{changed} differs"


def _changed_sources(first: Study, second: Study) -> Iterator[str]:
    """The parts of two problems' code and data that differ."""
    further = [study.identity.get(FURTHER, {}) for study in (first, second)]
    shared = further[0].keys() & further[1].keys()
    ours = first.identity | {key: further[0][key] for key in shared}
    theirs = second.identity | {key: further[1][key] for key in shared}
    ignored = {"runs.seed", PAIRED, FURTHER}
    if "own" not in (ours.get("solver"), theirs.get("solver")):
        yield from changed_globals(first.details.get("globals", {}), second.details.get("globals", {}))
    elif not first.declares(ESTIMATES):  # Fits that may differ are still safe to compare by their AIC.
        ignored.add("the code")  # Code that is given as objects has one hash for the problem and the solver.
    keys = (key for key in ours | theirs if key not in ignored and "solver" not in key)
    yield from (key for key in keys if ours.get(key) != theirs.get(key))


def _points(store: Store, select: Select) -> np.ndarray:
    """Return the selected point. Of a fit, it may also be several groups of one table."""
    dims = selection.dimensions(store, (), select)
    points = np.unique(selection.points_of(store, dims))
    is_one_table = store.study.declares(ESTIMATES) and np.isin(groups_of(store.study), points).any(axis=1).sum() == 1
    if not is_one_table and (open_axes := [dim.name for dim in dims if len(dim) > 1]):
        raise InputError(f"compare needs one point of {store.path}: select a value of {', '.join(open_axes)}")
    return points


def _names(chosen: list[tuple[Store, np.ndarray]]) -> list[str]:
    names = []
    for store, points in chosen:
        names.append(printable(f"{store.path.stem} {settings(common_settings(store.study, points))}".strip()))
    places = ["first", "second"] if len(names) == 2 else range(1, len(names) + 1)
    return [name if names.count(name) == 1 else f"{name} ({place})" for name, place in zip(names, places, strict=True)]


def compare(
    first: Source,
    second: Source,
    *more: Source,
    select_first: Select = None,
    select_second: Select = None,
    reference: float | None = None,
    tolerance: float | None = None,
    confidence: float = 0.95,
) -> xr.Dataset:
    """Compare one point of each store, against the same reference. Failed runs are misses, and rank last.

    Along `solver` are each side's statistics. Along `test` are `p_value` and `effect`: for "hit_rate", Fisher's exact
    test and the first rate less the second; for "run_length" and "cost", the Mann-Whitney test and the probability
    that a run of the first beats one of the second, ties counting half. The attribute `text` says it in words.

    If both sides have `runs.paired` and one seed, their runs are not independent. Each test is then the sign test over
    the runs that both have finished, which for hits is McNemar's exact test, and the probabilities are those of a pair.

    Fits of different models are compared by their AIC, and must have the same data. Along `fit` are then `cost`,
    `parameters`, `aic`, `aic_difference` and any scores on held-out rows, and `text` says which the data favour. A fit
    with `by` counts as the sum of its groups.

    Args:
        first, second: Paths of stores, or open ones, with the same problem or with fits to the same data.
        more: Further fits.
        select_first, select_second: The value of each axis at the point to compare.
        reference, tolerance: A run is a hit if its cost is at most their sum. By default they are the job's.
        confidence: Of the intervals.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> found = hpcopt.analysis.compare(store, store, select_first={"alpha": 0.999}, select_second={"alpha": 0.95})
        >>> found.effect.sel(test="hit_rate").item()
        1.0
    """
    risk = risk_of(confidence)
    with contextlib.ExitStack() as stack:
        stores = [stack.enter_context(opened(source)) for source in (first, second, *more)]
        selected = list(
            zip(stores, map(_points, stores, [select_first, select_second, *[None] * len(more)]), strict=True)
        )
        names, fits, chosen = _names(selected), [], [(store, int(points[0])) for store, points in selected[:2]]
        if all(store.study.declares(ESTIMATES) for store in stores):
            fits = [ranking.RankedFit(*given, name) for given, name in zip(selected, names, strict=True)]
        elif more:
            raise InputError("only fits can be compared more than two at a time")
        if (difference := problem_difference(*chosen)) or more or any(len(points) > 1 for _, points in selected):
            if not fits:
                raise InputError(f"{stores[0].path} and {stores[1].path} solve different problems: {difference}")
            for obstacle in filter(None, (ranking.obstacle(fits[0], other) for other in fits[1:])):
                raise InputError(obstacle)
            return ranking.rank(fits)
        a, b = sides = [_Side(*given, reference, tolerance) for given in chosen]
        threshold, meaning = _common_threshold(a, b)
        rows = [side.measure(threshold, risk) for side in sides]
        exact = all(run_lengths.stored_target(side.store, np.array([threshold]))[0] >= 0 for side in sides)
    is_paired = _are_paired(a.store.study, b.store.study)
    tests = _tests(a, b, is_paired)
    p_values = np.minimum(1, [p * a.looks * b.looks for p, _ in tests.values()])
    effects = [effect for _, effect in tests.values()]
    note = "" if exact else run_lengths.WHOLE_RUNS.replace("a stored target", "a stored target of both stores")
    text = _in_words(names, [row["hit_rate"] for row in rows], p_values, effects, risk, is_paired)
    arrays: dict[str, Any] = {name: ("solver", [row[name] for row in rows]) for name in rows[0]}
    if fits:
        arrays |= {name: ("solver", [getattr(one, name) for one in fits]) for name in ("cost", "aic")}
    arrays |= {"p_value": ("test", p_values), "effect": ("test", effects)}
    attrs = {"text": text, "success": meaning, "note": note, "confidence": confidence}
    return xr.Dataset(arrays, {"solver": names, "test": list(tests)}, attrs)


def _common_threshold(a: _Side, b: _Side) -> tuple[float, str]:
    stated = {side.reference for side in (a, b) if side.source != LOWEST}
    if len(stated) > 1 or a.success.tolerance != b.success.tolerance:
        raise InputError(f"{a.store.path} and {b.store.path} define a hit differently: give reference and tolerance")
    reference = stated.pop() if stated else float(np.fmin(a.reference, b.reference))
    source, tolerance = SOURCES[min(a.source, b.source)], a.success.tolerance
    return reference + tolerance, f"A hit is a cost within {tolerance:g} of {source}, {reference:.15g}."


def _tests(a: _Side, b: _Side, is_paired: bool) -> dict[str, tuple[float, float]]:
    """Return the p-value and the effect of each test."""
    if is_paired:
        _, ours, theirs = np.intersect1d(np.flatnonzero(a.finished), np.flatnonzero(b.finished), return_indices=True)
        if not len(ours):
            raise InputError(f"{a.store.path} and {b.store.path} have no finished pair of runs to compare")
        p_of_hits = _sign_test(a.hits[ours], b.hits[theirs])[0]
        lengths, costs = _sign_test(a.lengths[ours], b.lengths[theirs]), _sign_test(a.costs[ours], b.costs[theirs])
    else:
        p_of_hits = stats.fisher_exact([[side.hits.sum(), (~side.hits).sum()] for side in (a, b)]).pvalue
        lengths, costs = _rank_test(a.lengths, b.lengths), _rank_test(a.costs, b.costs)
    return {"hit_rate": (p_of_hits, a.hits.mean() - b.hits.mean()), "run_length": lengths, "cost": costs}


def _rank_test(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    if (first == first[0]).all() and (second == first[0]).all():
        return 1.0, 0.5
    result = stats.mannwhitneyu(second, first)
    return float(result.pvalue), float(result.statistic) / (len(first) * len(second))


def _are_paired(first: Study, second: Study) -> bool:
    return first.is_paired and second.is_paired and first.identity["runs.seed"] == second.identity["runs.seed"]


def _sign_test(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    wins, losses = int((first < second).sum()), int((first > second).sum())
    p_value = float(stats.binomtest(wins, wins + losses).pvalue) if wins + losses else 1.0
    return p_value, 0.5 + (wins - losses) / (2 * len(first))


def _in_words(
    names: list[str], rates: list[float], p_values: np.ndarray, effects: list[float], risk: float, is_paired: bool
) -> str:
    methods = ("McNemar's exact test", "sign test") if is_paired else ("Fisher's exact test", "Mann-Whitney test")
    p = [f"p = {value:.2g}" if value >= 1e-6 else "p < 1e-06" for value in p_values]
    both = f"{percent(max(rates))} against {percent(min(rates))}"
    if p_values[0] <= risk:
        often = f"{names[int(effects[0] < 0)]} hits more often: {both} ({methods[0]}, {p[0]})."
    else:
        both = f"{percent(rates[0])} for {names[0]} and {percent(rates[1])} for {names[1]}"
        often = f"The hit rates, {both}, cannot be told apart ({methods[0]}, {p[0]})."
    if p_values[1] > risk:
        return f"{often} Neither is shown to hit in fewer evaluations ({methods[1]}, {p[1]})."
    wins = percent(max(effects[1], 1 - effects[1]))
    sooner = names[int(effects[1] < 0.5)]
    return f"{often} {sooner} hits in fewer evaluations: it wins {wins} of pairs of runs ({methods[1]}, {p[1]})."

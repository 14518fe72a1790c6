"""What a store keeps of a fit's curves: their bands, and the data beside them."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from hpcopt.problems.fit.noise import Outlook
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.fit.series import FitSeries
from hpcopt.problems.likelihood.densities import BINOMIAL
from hpcopt.solvers.run import generator
from hpcopt.store.records import State
from hpcopt.usercode.arguments import Values

_CURVE_STEPS = 100
_EPOCH = 719163  # This is the ordinal of 1970-01-01, from which a store counts dates.
_PREDICTIONS = 1000  # Each future observation is drawn this many times.
_AT_ONCE = 500  # So many observations are drawn together.


class CurveGrid(NamedTuple):
    """The times at which the curves are read, in order of their column as `FitLayout` numbers them."""

    column: np.ndarray
    times: np.ndarray
    places: np.ndarray  # Each of the series's observations lies at this place.


def limits(samples: np.ndarray) -> np.ndarray:
    """Return the limits of the middle 95 % along the first axis, ignoring NaN. A new sample has that chance inside."""
    ordered, counts = np.sort(samples, axis=0), np.sum(~np.isnan(samples), axis=0)
    found = np.full((2, *samples.shape[1:]), np.nan)
    for side, share in enumerate((0.025, 0.975) if len(samples) else ()):
        place = np.clip(share * (counts + 1) - 1, 0, np.maximum(counts - 1, 0))
        ranks = np.array([np.floor(place), np.ceil(place)], int)
        below, above = np.take_along_axis(ordered, ranks, 0)
        with np.errstate(invalid="ignore"):
            found[side] = np.where(below == above, below, below + place % 1 * (above - below))
    return np.where(counts >= 39, found, np.nan)


def _prediction_limits(drawn: Outlook, key: int) -> np.ndarray:
    """Return the 95 % limits for new observations."""
    count, rng, found = len(drawn.mean), generator(key), []
    rows = np.tile(np.arange(count), -(-_PREDICTIONS // max(1, count)))
    # Evenly spaced quantiles, the same at every time, give a smooth band where the noise is continuous.
    normals = rng.permutation([NormalDist().inv_cdf(rank / (len(rows) + 1)) for rank in range(1, len(rows) + 1)])
    for first in range(0, len(drawn.noise), _AT_ONCE):
        found.append(limits(drawn.at(slice(first, first + _AT_ONCE)).rows(rows).draw(rng, normals[:, None])))
    return np.hstack(found)


@np.errstate(all="ignore")
def _scores(drawn: Outlook, series: FitSeries) -> np.ndarray:
    """Return the cost of each held-out observation under the mixture of all rows, and NaN for the others."""
    scores, (held_out,) = np.full(len(series.value), np.nan), np.nonzero(series.is_held_out)
    for first in range(0, len(held_out), _AT_ONCE):
        some = held_out[first : first + _AT_ONCE]
        costs = drawn.at(some).costs(series.value[some], series.side[some])
        total = np.logaddexp.reduce(np.nan_to_num(-costs, nan=-np.inf, neginf=-np.inf), axis=0)
        scores[some] = np.log(np.isfinite(drawn.mean[:, some]).sum(axis=0)) - total
    return scores


def solved_curves(
    problem: FitProblem, values: Values, candidates: np.ndarray, natural: np.ndarray, key: int, is_posterior: bool
) -> State:
    """Solve the curves. The first candidate is the fit, and the others give the bands.

    The noise's parameters come from `natural`. The curve of a posterior is the median of the others at each time.
    """
    series, layout, whole = problem.series(values), problem.layout, problem.with_free(values)
    changes, count = np.array([one.change for one in layout.measures]), len(series.times)
    lead = layout.lead(problem.with_free(values, candidates[0]))
    level = np.linspace(max(-lead, series.times[0] - np.ptp(series.times)), series.times[-1], _CURVE_STEPS + 1)
    if problem.model.origin:  # The x of a plain curve may spread over decades.
        level = np.append(level, np.interp(np.linspace(0, count - 1, _CURVE_STEPS), range(count), series.times))
    level = np.union1d(level if problem.model.is_continuous else level.round(), series.times)
    covered = (series.times + lead > 0) | np.isin(np.arange(count), series.time[changes[series.column]])
    grids = [
        (series.times[covered], series.beginnings(np.array(number), covered)) if is_change else (level, level)
        for number, is_change in enumerate(changes)
    ]
    if len(layout.experiments) > 1 and not problem.request.keys["forecast"]:
        grids = [_within_experiment(problem, series, number, *grid) for number, grid in enumerate(grids)]
    column = np.repeat(np.arange(len(grids)), [len(times) for times, _ in grids])
    now, earlier = (np.concatenate(part) for part in zip(*grids, strict=True))
    places = np.concatenate([
        np.searchsorted(column, number) + np.searchsorted(times, series.times[series.time[series.column == number]])
        for number, (times, _) in enumerate(grids)
    ])  # fmt: skip
    found = layout.outlook(whole, layout.readings(whole, series, column, now, earlier), column, candidates, natural)
    central, drawn = found.rows([0]), found.rows(slice(1, None))
    if is_posterior and len(solved := np.flatnonzero(~np.isnan(drawn.mean).all(axis=1))):
        central = Outlook(drawn.noise, *(np.median(array, axis=0, keepdims=True) for array in drawn.rows(solved)[1:]))
    expected, is_fitted = central.at(places), ~series.is_held_out
    if np.isnan(central.mean).all():  # The model fails after the last fitted row.
        fitted = layout.outlook(
            whole, problem.likelihood(values), series.column[is_fitted], candidates[:1], natural[:1]
        )
        expected.mean[:, is_fitted], expected.dispersion[:, is_fitted] = fitted.mean, fitted.dispersion
    return curve_results(problem, series, CurveGrid(column, now, places), central, drawn, expected, key)


def _within_experiment(
    problem: FitProblem, series: FitSeries, column: int, now: np.ndarray, earlier: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """End a curve with its experiment's last row. A level then gets times that suit its own span."""
    experiments = problem.layout.experiments.of_column
    if not len(own := series.times[series.time[experiments[series.column] == experiments[column]]]):
        return now, earlier
    if problem.layout.measures[column].change or not problem.model.is_continuous:
        return now[now <= own.max()], earlier[now <= own.max()]
    level = np.union1d(np.linspace(now[0], own.max(), _CURVE_STEPS + 1), series.times[series.times <= own.max()])
    return level, level


def curve_results(
    problem: FitProblem,
    series: FitSeries,
    grid: CurveGrid,
    central: Outlook,
    drawn: Outlook,
    expected: Outlook,
    key: int,
) -> State:
    """The curves are the means of the `central` rows, and the bands come from those `drawn`.

    Residuals are measured from what is `expected`, which has only the observations. A binomial column whose trials
    stand in the table is drawn as a share of them, since there are no trials between its rows.
    """
    request, (column, times, places) = problem.request, grid
    observed, is_in_table = len(request.measures), ~np.isnan(series.dispersion)
    lent, noisy = np.full(len(column), np.nan), slice(int(np.searchsorted(column, observed)))
    lent[places] = series.dispersion
    is_share = np.isin(column, series.column[is_in_table]) & (central.noise == BINOMIAL)
    central_curves, curves = (np.where(is_share, one.mean, one.expected) for one in (central, drawn))
    (lower, upper), new = limits(curves), np.full((2, len(column)), np.nan)
    new[:, noisy] = _prediction_limits(drawn.with_given(lent).at(noisy), key)
    own = drawn.at(places).with_given(series.dispersion)
    # Rows at the same time may have different sds or trials, and the grid has room for only one.
    is_apart = (lent[places] != series.dispersion)[is_in_table].any()
    new /= np.where(is_share, lent, 1)
    least, most = np.minimum(new[0], lower), np.maximum(new[1], upper)  # Far ahead, sampling can swap them.
    trials = np.where(is_share[places], series.dispersion, 1)
    low, high = _prediction_limits(own, key) / trials if is_apart else (least[places], most[places])
    is_inside = ((low <= series.value / trials) | (series.side > 0)) & (
        (series.value / trials <= high) | (series.side < 0)
    )
    origin, edges = series.origin - _EPOCH * problem.data.has_dates, 1 + np.flatnonzero(np.diff(column))
    parts = {"_time": times + origin, "": central_curves.mean(axis=0), "_lower": lower, "_upper": upper}
    parts |= {"_prediction_lower": least, "_prediction_upper": most}
    results = {f"curve{part}": padded(np.split(curve, edges)[:observed]) for part, curve in parts.items()}
    if request.predicted:
        results |= {f"curve_predicted{part}": padded(np.split(parts[part], edges)[observed:]) for part in [*parts][:4]}
        results["curve_predicted_index"] = problem.layout.quantities[observed:]
    expected = expected.with_given(series.dispersion)
    results |= {
        "curve_rows": series.times + origin,
        "observed": series.value,
        "observed_time": series.times[series.time] + origin,
        "observed_column": series.column,
        "observed_is_held_out": series.is_held_out,
        "observed_is_inside": np.where(np.isnan(low), np.nan, is_inside),
        "observed_mean": expected.expected.mean(axis=0),
        "observed_residual": np.where(series.side == 0, expected.residuals(series.value), np.nan),
        "fit_refits": np.sum(~np.isnan(drawn.mean).all(axis=1)),
    }
    if series.is_held_out.any() and len(own.mean):
        results["observed_score"] = _scores(own, series)
    further = {"observed_side": series.side * 1.0, "observed_trials": np.where(is_share[places], trials, 0)}
    return results | {name: array for name, array in further.items() if array.any()}


def padded(rows: list[np.ndarray]) -> np.ndarray:
    table = np.full((len(rows), max(1, *map(len, rows))), np.nan)
    for number, row in enumerate(rows):
        table[number, : len(row)] = row
    return table

"""How far a course of the outbreak is from the reports.

Each of the job's own countries has two relative L2 errors. If there are other countries, WORLD follows.
"""

from typing import NamedTuple

import numpy as np

from hpcopt.becodis.lanes import LANES
from hpcopt.becodis.simulation import Simulated, simulate
from hpcopt.becodis.travel import Countries
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.memory import offset, raw

MEASURES = ("cases", "deaths")
WORLD = ("cases_others", "deaths_others", "missed", "false")
_WRONG_COUNTRIES = 100.0  # A missed or false country weighs as much as one per cent of error.
_LANES_AT_ONCE = 2048  # This bounds memory, and keeps the candidates in hand within the processor's cache.


class Targets(NamedTuple):
    days: np.ndarray  # These are all days with a report, and the last day of the fit.
    reported: np.ndarray  # This and `weights` are shaped (country, measure, one of those days).
    weights: np.ndarray  # They weigh squared errors in the job's own countries, and absolute errors in others.
    asleep: np.ndarray  # This is the error of each country and measure if nobody there ever falls ill.
    infected: np.ndarray  # This says whether each country has reported a case.


def trapezoid_weights(series: np.ndarray) -> np.ndarray:
    """Return the weights for a mean over time of a daily series, which is NaN on days without a report."""
    days, weights = np.flatnonzero(~np.isnan(series)), np.zeros(len(series))
    edges = np.concatenate([days[:1], (days[1:] + days[:-1]) / 2, days[-1:]])
    weights[days] = np.diff(edges) / (days[-1] - days[0]) if len(days) > 1 else 1.0
    return weights


def relative_error(modelled: np.ndarray, reported: np.ndarray) -> float:
    """Return NaN if nothing, or only zero, was reported."""
    weights, values = trapezoid_weights(reported), np.nan_to_num(reported)
    size = np.sum(weights * values**2)
    return float(np.sqrt(np.sum(weights * (modelled - values) ** 2) / size)) if size else np.nan


def make_targets(countries: Countries, reported: np.ndarray) -> Targets:
    """`reported` is (country, measure, day). A country without any report is taken to have had no new case."""
    own, counts = countries.own, countries.counts[:, :, None]
    is_report_day = ~np.isnan(reported).all(axis=(0, 1))
    reported = np.where(np.isnan(reported).all(axis=2, keepdims=True) & is_report_day, counts, reported)
    days = np.union1d(np.flatnonzero(is_report_day), [reported.shape[2] - 1])
    weights = np.apply_along_axis(trapezoid_weights, 2, reported).take(days, axis=2)
    values = np.nan_to_num(reported.take(days, axis=2))
    sizes = (weights * values**2)[:own].sum(axis=2, keepdims=True)
    weights[:own] /= np.where(sizes > 0, sizes, np.inf)  # A measure that is all zero has no relative error.
    weights[own:] /= max(len(values) - own, 1)
    infected = np.maximum(values, counts)[:, 0].max(axis=1) >= 1
    asleep = (weights * np.abs(values - counts)).sum(axis=2)
    return Targets(*map(np.ascontiguousarray, (days, values, weights, asleep, infected.astype(np.uint8))))


def objective_scales(countries: Countries, targets: Targets) -> np.ndarray:
    """Return divisors that make every objective a relative error, so that a norm can combine them.

    Errors in other countries are summed and set against the mean count in the job's own.
    """
    own, others = countries.own, countries.size - countries.own
    if not others:
        return np.ones(2 * own)
    weights = targets.weights[:own] / targets.weights[:own].sum(axis=2, keepdims=True)
    level = (weights * targets.reported[:own]).sum(axis=(0, 2))
    return np.concatenate([np.ones(2 * own), level / others, [_WRONG_COUNTRIES] * 2])


@kernel
def _score(countries: Countries, arrays: Targets, outbreak: Simulated, scores: np.ndarray) -> None:
    world, targets, own, records = raw(countries), raw(arrays), countries.own, outbreak.records
    for row in range(len(scores)):
        out = offset(raw(scores), row * scores.shape[1])
        for country in range(world.size):
            slot = raw(outbreak.slots)[row * world.width + country]
            cases, deaths = targets.asleep[2 * country], targets.asleep[2 * country + 1]
            last = world.counts[2 * country]
            if slot >= 0:
                history = offset(raw(outbreak.history), slot // LANES * records * 2 * LANES + slot % LANES)
                reported = offset(targets.reported, 2 * country * records)
                weights = offset(targets.weights, 2 * country * records)
                cases = deaths = 0.0
                for day in range(records):
                    last = history[2 * LANES * day]
                    case_gap = abs(last - reported[day])
                    death_gap = abs(history[2 * LANES * day + LANES] - reported[records + day])
                    cases += weights[day] * (case_gap * case_gap if country < own else case_gap)
                    deaths += weights[records + day] * (death_gap * death_gap if country < own else death_gap)
            if country < own:
                out[2 * country], out[2 * country + 1] = np.sqrt(cases), np.sqrt(deaths)
            else:
                out[2 * own] += cases
                out[2 * own + 1] += deaths
            if world.size > own and targets.infected[country] != (last >= 1):
                out[2 * own + (3 if last >= 1 else 2)] += 1


def score(countries: Countries, targets: Targets, values: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Return a row of objectives for each row of values."""
    scores = np.zeros((len(values), 2 * countries.own + (len(WORLD) if countries.size > countries.own else 0)))
    at_once = max(1, _LANES_AT_ONCE // countries.size)
    for first in range(0, len(values), at_once):
        outbreak = simulate(countries, values[first : first + at_once], targets.days, steps_per_day)
        _score(countries, targets, outbreak, scores[first : first + at_once])
    return scores

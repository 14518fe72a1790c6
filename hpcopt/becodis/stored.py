"""The best compromise of a calibration, country by country, as read back from its store."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from hpcopt.analysis.fronts.runs import Runs
from hpcopt.analysis.wording import dates_after
from hpcopt.becodis import indicators
from hpcopt.becodis.meanings import INITIAL, MEANINGS, OTHERS
from hpcopt.becodis.model import Disease
from hpcopt.tables.places.countries import place_key
from hpcopt.tables.words import words

MOST_ERROR = 0.15  # A fit fails above this, which is three times the error of the worst Ebola series.
_NOISE = 2.0  # So many Poisson deviations are allowed, so that a handful of deaths cannot fail a fit by chance.
_MOST_DAYS = 1e6  # Further from the start, a date would mean nothing.


def date_of(runs: Runs, day: float) -> str:
    if abs(day) > _MOST_DAYS:
        return f"day {day:.4g}"
    return str(dates_after(runs.study.details["start"], math.floor(day)))


def _endings(runs: Runs) -> list[str]:
    """Return the suffix of each country's parameters and objectives, such as "_guinea". A lone country has none."""
    owners = ["_".join(words(name)) for name in runs.labels["country"]] + [OTHERS] * ("place" in runs.labels)
    return [f"_{owner}" for owner in owners] if len(owners) > 1 else [""]


def _value(runs: Runs, name: str, ending: str) -> float:
    if name + ending in (stored := runs.labels["parameter"]):
        return float(runs["pick_parameters"][runs.best, -1, stored.index(name + ending)])
    given = runs.study.values(runs.point)
    own = given.get(f"problem.{name}{ending}")
    return float(np.ravel(given[f"problem.{name}"] if own is None else own)[0])


def fixed_values(runs: Runs) -> dict[str, float]:
    """Return the parameters that the store has no column for, under plain names where all countries share a value."""
    stored, given, found = runs.labels["parameter"], runs.study.values(runs.point), dict[str, float]()
    for name in (name for name in MEANINGS if f"problem.{name}" in given):
        endings = [""] if name == "mobility" else _endings(runs)
        endings = [ending for ending in endings if ending != f"_{OTHERS}" or name not in INITIAL]
        values = {name + ending: _value(runs, name, ending) for ending in endings if name + ending not in stored}
        is_shared = len(values) == len(endings) and len(set(values.values())) == 1
        found |= {name: values[name + endings[0]]} if is_shared else values
    return found


class CountryFit:
    """The fit to one of the job's own countries. Its series have a number for each day from the start."""

    def __init__(self, runs: Runs, number: int) -> None:
        self.runs, self.number, self.name = runs, number, runs.labels["country"][number]
        ending, measures, objectives = _endings(runs)[number], runs.labels["measure"], runs.labels["objective"]
        self.setting = {name: _value(runs, name, ending) for name in MEANINGS if name != "mobility"}
        self.disease = Disease(**self.setting)
        self.basic_reproduction_number = float(indicators.reproduction_number(self.disease, np.ones(())))
        self.fitted = dict(zip(measures, runs["fitted"][runs.best, -1, number], strict=True))
        self.reported = dict(zip(measures, runs.study.constants["reported"].data[number], strict=True))
        scores = dict(zip(objectives, runs["pick_objectives"][runs.best, -1], strict=True))
        # Only the measures that were fitted have an error, and only they may be shown.
        self.errors = {measure: scores[measure + ending] for measure in measures if measure + ending in scores}
        self.days, self.last = np.arange(len(self.fitted["cases"])), runs.study.details["last_fitted_day"]
        self.dates = dates_after(runs.study.details["start"], self.days)
        self.week_ends = self.days[7::7]  # These days end the whole weeks from the start.

    @functools.cached_property
    def inhabitants(self) -> float | None:
        """The population, or None if it came from a file of which an older store kept only the hash."""
        if stored := self.runs.study.details.get("inhabitants"):
            return float(stored[self.number])
        given = self.runs.study.job.get("problem", {}).get("inhabitants")
        if isinstance(given, Mapping):
            given = {place_key(name): people for name, people in given.items()}.get(place_key(self.name))
        return float(given) if isinstance(given, int | float) else None

    @functools.cached_property
    def reproduction_numbers(self) -> np.ndarray:
        """The reproduction number under each day's control and, if the population is known, that day's immunity."""
        numbers = indicators.reproduction_number(self.disease, indicators.contacts_left(self.disease, self.days))
        if self.inhabitants is None:
            return numbers
        cases, deaths = self.fitted["cases"], self.fitted["deaths"]
        return numbers * indicators.share_susceptible(self.disease, cases, deaths, self.inhabitants)

    def residuals(self, measure: str) -> np.ndarray:
        """Return the reported less the fitted counts, with NaN on a day without a report."""
        return self.reported[measure] - self.fitted[measure]

    def weekly(self, measure: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the reported and the fitted new counts of each week. Those between two reports are spread evenly."""
        known = np.flatnonzero(~np.isnan(self.reported[measure]))
        reported = np.interp(self.days[::7], known, self.reported[measure][known], left=np.nan, right=np.nan)
        return np.diff(reported), np.diff(self.fitted[measure][::7])

    def misses(self) -> dict[str, float]:
        """Return the measures that the fit fails to follow, with errors relative to what was new since the start.

        Matching the counts at the start is no merit, since the model is given them. See docs/calibration.md.
        """
        found = {}
        for measure in self.errors:
            days = np.flatnonzero(~np.isnan(self.reported[measure][: self.last + 1]))
            gap, new = self.residuals(measure)[days], np.abs(self.reported[measure][days] - self.fitted[measure][0])
            miss, size, level = np.sqrt(np.trapezoid([gap**2, new**2, new], days) / (days[-1] - days[0]))
            if not miss <= max(MOST_ERROR * size, _NOISE * max(level, 1)):
                found[measure] = miss / size if size else np.inf
        return found


def country_fits(runs: Runs) -> list[CountryFit]:
    return [CountryFit(runs, number) for number in range(len(runs.labels["country"]))]

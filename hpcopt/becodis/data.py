"""Reading the tables that a calibration job names into the arrays that Be-CoDiS needs."""

import contextlib
import datetime
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.becodis.objectives import MEASURES
from hpcopt.becodis.readers.flows import read_flows
from hpcopt.becodis.readers.values import BIRTH_RATE, DEATH_RATE, POPULATION, read_country_values
from hpcopt.becodis.travel import Countries, link
from hpcopt.errors import InputError, shorten
from hpcopt.parameters import Parameter
from hpcopt.tables.options import TableOptions, TableSource
from hpcopt.tables.places.countries import place_key, place_name
from hpcopt.tables.reports.reader import Reports, read_reports
from hpcopt.tables.reports.series import Series
from hpcopt.tables.table import listed

_REPORT_OPTIONS = tuple(option.name for option in fields(TableOptions))
DATA_KEYS = ("reports", "countries", "start", "end", "inhabitants", "births", "deaths", "flows", *_REPORT_OPTIONS)
_QUANTITIES = {"inhabitants": POPULATION, "births": BIRTH_RATE, "deaths": DEATH_RATE}
_DAYS_PER_YEAR, _MOST_DAYS = 365.25, 20_000
_INHABITANTS, _PER_THOUSAND = Parameter(0, at_least=1), Parameter(0, at_least=0, at_most=1000)


@dataclass
class Outbreak:
    places: list[str]  # These are place keys, with the job's own first.
    countries: Countries
    start: np.datetime64
    last_fitted_day: int
    reported: np.ndarray  # Reports are shaped (place, measure, day), with NaN for none. They may go on after the fit.
    notes: list[str]
    sources: dict[str, dict[str, str]]  # This says, by key and place, what was taken from a table, and from where.

    def dates(self, days: int | np.ndarray) -> np.ndarray:
        return self.start + np.asarray(days, "timedelta64[D]")

    @property
    def measures(self) -> tuple[str, ...]:
        """The measures that can be fitted: cases, and deaths too if one is reported."""
        return MEASURES if (self.reported[0, 1, : self.last_fitted_day + 1] > 0).any() else MEASURES[:1]

    @property
    def nobody_died(self) -> bool:
        """True if deaths are reported, and all as 0."""
        return "deaths" not in self.measures and not np.isnan(self.reported[0, 1, : self.last_fitted_day + 1]).all()

    def identity(self) -> dict[str, Any]:
        """Hash the data as understood, part by part, so that a store can name what has changed."""
        world = self.countries
        parts = {"reports": (self.reported, world.counts), "inhabitants": (world.inhabitants,)}
        parts |= {"births": (world.births,), "deaths": (world.mortality,), "flows": (world.travel,)}
        digests = {
            name: hashlib.sha256(b"".join(np.nan_to_num(x + 0.0, nan=-1).tobytes() for x in arrays)).hexdigest()[:32]
            for name, arrays in parts.items()
        }
        dates = {"start": str(self.start), "end": str(self.dates(self.last_fitted_day))}
        return {"countries": self.places[: world.own]} | dates | digests


@dataclass
class _Reading:
    """The job's keys, and what has been learnt from the files so far."""

    table: Mapping[str, Any]
    folder: Path
    notes: list[str] = field(default_factory=list)
    sources: dict[str, dict[str, str]] = field(default_factory=dict)

    def source(self, key: str) -> TableSource:
        return TableSource.from_job(self.table[key], self.folder, f"problem.{key}")

    def per_place(self, key: str, kind: Parameter, year: int, needed: Sequence[str]) -> dict[str, float]:
        """Read a key that gives one number for all `needed` places, a table of numbers by place, or a file."""
        value = self.table[key]
        if isinstance(value, str | Path) or (isinstance(value, Mapping) and "file" in value):
            found = read_country_values(source := self.source(key), year, needed, _QUANTITIES[key])
            numbers = {
                place: value for place, value in found.values.items() if place in needed or _is_valid(kind, value)
            }
            taken = {place: f"{value:,.10g}, from {found.origins[place]}" for place, value in numbers.items()}
            self.notes += [*found.notes, *(f"{key} of {place_name(place)}: {taken[place]}" for place in needed)]
            self.sources[key] = taken
            where = f"{source.path}: {key} of "
        elif isinstance(value, Mapping):
            numbers, where = {place_key(name): number for name, number in value.items()}, f"problem.{key}."
        elif kind is _INHABITANTS and len(needed) > 1:
            example = ", ".join(f'"{place_name(place)}" = ...' for place in needed[:3])
            raise InputError(f"problem.{key} = {shorten(value)}: several countries need a file, or {{ {example} }}")
        else:
            return dict.fromkeys(needed, kind.check(f"problem.{key}", value))
        for place in needed:
            if place not in numbers:
                raise InputError(f"problem.{key} has no value for {place_name(place)}. Add one")
        return {place: kind.check(where + place_name(place), number) for place, number in numbers.items()}

    def daily_rates(self, key: str, year: int, places: list[str], own: int) -> np.ndarray:
        if key not in self.table:
            return np.zeros(len(places))
        rates = self.per_place(key, _PER_THOUSAND, year, places[:own])
        typical = float(np.median([rates[place] for place in places if place in rates]))
        lacking = [place for place in places if place not in rates]
        if lacking and isinstance(self.table[key], str | Path | Mapping):
            self.notes.append(f"problem.{key}: the median, {typical:.3g} per 1000, stands in for {_listed(lacking)}.")
        return np.array([rates.get(place, typical) for place in places]) / 1000 / _DAYS_PER_YEAR


def read_outbreak(table: Mapping[str, Any], folder: Path) -> Outbreak:
    for key, example in (("reports", '"reports.csv"'), ("inhabitants", "11191873, or the name of a table")):
        if key not in table:
            raise InputError(f"problem.{key} is missing: becodis needs it, as in {key} = {example}")
    reading = _Reading(table, folder)
    own, start, end = _own_places(table), _date(table, "start"), _date(table, "end")
    options = TableOptions.from_job({key: table[key] for key in _REPORT_OPTIONS if key in table}, "problem")
    sources = TableSource.list_from_job(table["reports"], folder, "problem.reports", options)
    first, final = (None if day is None else datetime.date.fromisoformat(str(day)) for day in (start, end))
    reports = read_reports(sources, own, all_countries="flows" in table, start=first, end=final)
    reading.notes += reports.notes
    fitted = reports.until(final)
    if not own and len(own := sorted(fitted.cases.keys() & fitted.deaths.keys() or fitted.cases)) != 1:
        raise InputError(
            f"problem.countries is missing, and the reports give cases{' and deaths' * bool(fitted.deaths)} for "
            f"{_listed(own) or 'no country'}{f' up to {final}' * bool(final)}. "
            'Say which to fit, as in countries = ["Guinea"]'
        )
    for place in (reports.deaths.keys() - fitted.deaths.keys()) & set(own):
        del reports.deaths[place]
        reading.notes.append(f"The deaths in {place_name(place)} are left out, since none is reported up to {final}.")
    start, end, last = _period(reports, own, start, end)
    if len(own) > 1 or "flows" in table:
        _require_deaths(reports, own, start, end)
    year = start.item().year

    infected = [place for place, cases in fitted.cases.items() if place not in own and cases.values.any()]
    inhabitants = reading.per_place("inhabitants", _INHABITANTS, year, own + infected)
    places, travellers = _network(reading, year, own, infected, inhabitants) if "flows" in table else (own, None)
    last_fitted_day = int((end - start).astype(int))
    reported = _tabulate(reports, places, start, int((last - start).astype(int)) + 1)
    counts = _first_counts(fitted, places, len(own), start, reading.notes)
    births, deaths = (reading.daily_rates(key, year, places, len(own)) for key in ("births", "deaths"))
    countries = link(len(own), [inhabitants[place] for place in places], births, deaths, counts, travellers)
    fitted_cases = np.nan_to_num(reported[:, 0, : last_fitted_day + 1])
    for place, people, cases in zip(places, countries.inhabitants, fitted_cases, strict=True):
        if cases.max() > people:
            raise InputError(
                f"problem.inhabitants gives {place_name(place)} {people:g} people, fewer than its {cases.max():g} "
                "reported cases. Give the number of people, not of thousands or millions"
            )
    unseen = f" Reports up to {last} are kept back to test the forecast." if last > end else ""
    reading.notes.append(f"Fitting {_listed(own)} from {start} to {end}.{unseen}")
    return Outbreak(places, countries, start, last_fitted_day, reported, reading.notes, reading.sources)


def _is_valid(kind: Parameter, value: float) -> bool:
    try:
        kind.clean(value)
    except ValueError:
        return False
    return True


def _listed(places: Sequence[str]) -> str:
    return listed(map(place_name, places), 12)


def _own_places(table: Mapping[str, Any]) -> list[str]:
    if "countries" not in table:
        return []
    names = [value] if isinstance(value := table["countries"], str) else value
    if not (isinstance(names, list | tuple) and names and all(isinstance(x, str) and x.strip() for x in names)):
        raise InputError(f'problem.countries = {shorten(value)}: expected a list of names, such as ["Guinea"]')
    keys = [place_key(name) for name in names]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"problem.countries = {shorten(value)}: {place_name(repeated[0])} is there twice")
    return keys


def _date(table: Mapping[str, Any], key: str) -> np.datetime64 | None:
    if (value := table.get(key)) is None:
        return None
    with contextlib.suppress(ValueError):
        value = datetime.datetime.fromisoformat(value.strip()) if isinstance(value, str) else value
    if not isinstance(value, datetime.date):
        raise InputError(f"problem.{key} = {shorten(value)}: expected a date as year-month-day, such as 2014-03-25")
    return np.datetime64(value.isoformat()[:10])


def _period(reports: Reports, own: list[str], start: Any, end: Any) -> tuple[Any, Any, Any]:
    """Return the first and last day of the fit, and the last day of the forecast."""
    with_case = np.concatenate([reports.cases[place].dates[reports.cases[place].values > 0] for place in own])
    if not len(with_case):
        raise InputError(f"problem.reports has no case in {_listed(own)}, so there is nothing to fit")
    found = [(place, measure, series) for place in own for measure, series in reports.of(place).items()]
    last = max(series.dates[-1] for _, _, series in found)
    start, end = with_case.min() if start is None else start, last if end is None else end
    known = f"Cases are reported from {with_case.min()} to {last}"
    if end <= start:
        raise InputError(f"problem.end, {end}, is not after problem.start, {start}. {known}")
    if (days := (end - start).astype(int)) > _MOST_DAYS:
        raise InputError(f"{start} to {end} is {days} days; the limit is {_MOST_DAYS}. {known}")
    for place, measure, series in found:
        inside = series.values[(series.dates >= start) & (series.dates <= end)]
        if len(inside) < 2 or (measure == "cases" and not inside.any()):
            raise InputError(
                f"problem.reports has {len(inside)} report(s) of {measure} in {place_name(place)} from {start} to "
                f"{end}. A relative error needs at least two, not all zero: check start, end and countries. {known}"
            )
    dates = np.concatenate([series.dates for _, _, series in found])
    return start, end, dates[(dates - start).astype(int) <= _MOST_DAYS].max(initial=end)


def _require_deaths(reports: Reports, own: list[str], start: Any, end: Any) -> None:
    for place in own:
        series = reports.deaths.get(place)
        if series is None or not series.values[(series.dates >= start) & (series.dates <= end)].any():
            found = "does not give the deaths" if series is None else f"has no death from {start} to {end}"
            raise InputError(
                f"problem.reports {found} in {place_name(place)}. A fit to cases alone takes one country and no "
                f'flows: fit it in a job of its own, with countries = ["{place_name(place)}"]'
            )


def _network(
    reading: _Reading, year: int, own: list[str], infected: list[str], inhabitants: Mapping[str, float]
) -> tuple[list[str], np.ndarray]:
    """Return all places, and the people who travel between them per day."""
    flows = read_flows(reading.source("flows"), year, own)
    reading.notes += flows.notes
    places = own + sorted({*infected, *inhabitants.keys() & flows.places} - set(own))
    if left_out := [place for place in flows.places if place not in places]:
        reading.notes.append(f"Left out, with flows but no population: {_listed(left_out)}.")
    if isolated := [place for place in places if place not in flows.places]:
        reading.notes.append(f"Nobody travels to {_listed(isolated)}, which reported cases but have no flows.")
    if flows.period_years is None:
        reading.notes.append("problem.flows names no period: its flows are taken to be per year.")
    reading.notes.append(f"{len(places)} countries are linked by travel.")
    rows = [flows.places.index(place) if place in flows.places else -1 for place in places]
    moved = np.pad(flows.matrix, (0, 1))[np.ix_(rows, rows)]
    # Migration is one-sided, while travel is mostly there and back.
    return places, (moved + moved.T) / 2 / (_DAYS_PER_YEAR * (flows.period_years or 1))


def _series(reports: Reports, places: list[str]) -> Iterator[tuple[int, int, Series]]:
    """Yield (number of the place, number of the measure, series) for each series that is reported."""
    for number, place in enumerate(places):
        for measure, series in reports.of(place).items():
            yield number, MEASURES.index(measure), series


def _tabulate(reports: Reports, places: list[str], start: Any, days: int) -> np.ndarray:
    reported = np.full((len(places), 2, days), np.nan)
    for number, measure, series in _series(reports, places):
        day = (series.dates - start).astype(int)
        inside = (day >= 0) & (day < days)
        reported[number, measure, day[inside]] = series.values[inside]
    return reported


def _first_counts(reports: Reports, places: list[str], own: int, start: Any, notes: list[str]) -> np.ndarray:
    counts = np.zeros((len(places), 2))
    for number, measure, series in _series(reports, places):
        day = (series.dates - start).astype(int)
        counts[number, measure] = np.interp(0, day, series.values, left=0)
        if number < own and 0 not in day:
            how = "between the reports around it" if day[0] < 0 else "as there is no earlier report"
            notes.append(
                f"{place_name(places[number])} has no report of {MEASURES[measure]} on {start}: "
                f"the model starts from {counts[number, measure]:.6g}, {how}."
            )
    return counts

"""Cumulative cases and deaths per place, from one or more files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.tables.advice import Refusal, Remedy, with_advice
from hpcopt.tables.files.headers import read_table
from hpcopt.tables.numbers import is_number
from hpcopt.tables.options import MEASURES, TableSource
from hpcopt.tables.places.countries import is_country, place_key, place_name
from hpcopt.tables.places.resolver import ANY_PLACE, INDICATOR, did_you_mean, nearest
from hpcopt.tables.reports.cut import cut_at_end
from hpcopt.tables.reports.dates import DATE, FitDates, date_headings
from hpcopt.tables.reports.file import ReportFile
from hpcopt.tables.reports.labels import measure_of
from hpcopt.tables.reports.series import Series, after, chained, join, until
from hpcopt.tables.table import Table, has_heading, listed


@dataclass(frozen=True)
class Reports:
    """Series by place key (see `countries.place_key`). A place may be in `cases` and not in `deaths`."""

    cases: dict[str, Series]
    deaths: dict[str, Series]
    notes: list[str]

    def of(self, key: str) -> dict[str, Series]:
        """Return a place's series by measure, for the measures that are reported."""
        return {name: by[key] for name, by in zip(MEASURES, (self.cases, self.deaths), strict=True) if key in by}

    def until(self, end: date | None) -> "Reports":
        """Return the reports up to a day. A series that has only later ones is left out."""
        cases, deaths = (
            {key: part for key, series in by_place.items() if len((part := until(series, end)).dates)}
            for by_place in (self.cases, self.deaths)
        )
        return replace(self, cases=cases, deaths=deaths)


def read_reports(
    sources: Sequence[TableSource],
    places: Sequence[str] = (),
    *,
    all_countries: bool = False,
    start: date | None = None,
    end: date | None = None,
) -> Reports:
    """Read and combine files of reports. For each place and measure, an earlier file wins over the dates it spans.

    `places` are the job's own names, countries or not. Each is sure to have cases in the result, which holds only
    them. With `all_countries`, or no `places`, it holds every country, and any unknown name is an error.
    Faults in rows before `start` are skipped, and day or week numbers count from it. Rows after `end` cause no
    error and change no earlier count.
    """
    period = FitDates(start, end)

    def read(given: list[TableSource]) -> Reports:
        notes: list[str] = []
        files = [_read_file(source, places, all_countries or not places, period, notes) for source in given]
        return _combined([file for file in files if file], places, notes, end)

    return with_advice(read, sources, lambda reports: _totals(reports.until(end), list(map(place_key, places))))


def _read_file(
    source: TableSource, places: Sequence[str], all_countries: bool, period: FitDates, notes: list[str]
) -> ReportFile | None:
    """Read the rows up to the end as if there were no others. Add the later ones if they change none of those."""
    table = _read_table(source)
    table.drop_total()
    if (cut := cut_at_end(table, period)) is None:
        file = ReportFile(table, places, all_countries, period)
        notes += table.notes
        return file
    earlier = ReportFile(cut[0], places, all_countries, period, may_be_empty=True) if cut[0].rows else None
    try:
        whole = ReportFile(cut[1], places, all_countries, period)
        if _until(whole, period.end) == _until(earlier, period.end):
            notes += whole.table.notes
            return whole
        reason = "they would change the counts before it"
    except InputError as error:
        reason = str(error).removeprefix(str(source.path)).lstrip(",: ").split(". ")[0].rstrip(".")
    cut[0].note(f"left out all reports after {period.end}, so they test no forecast: {reason}")
    notes += cut[0].notes
    return earlier


def _read_table(source: TableSource) -> Table:
    def is_header(cells: list[str]) -> bool:
        dated = date_headings(cells, source.options.date_format)
        dates, numbers = len(dated), sum(map(is_number, cells))
        if dates > 1 and numbers <= dates:
            labels_only = dates == len(cells) - 1 and 0 not in dated
            return labels_only or has_heading(cells, f"{ANY_PLACE}|{INDICATOR}")
        has_unnamed_dates = len(cells) == 2 and not cells[0] and measure_of(cells[1])
        if dates or numbers or (len(cells) - cells.count("") < 2 and not has_unnamed_dates):
            return False
        return has_heading(cells, "|".join(DATE)) or any(map(measure_of, cells))

    expected = "headings such as date, country, cases, deaths, or their names under `columns`."
    return read_table(source, is_header, expected, lenient=True)


def _until(file: ReportFile | None, end: date | None) -> dict[tuple[str, str], list[tuple[np.datetime64, float]]]:
    parts = {pair: until(series, end) for pair, series in file.series.items()} if file else {}
    return {pair: list(zip(part.dates, part.values, strict=True)) for pair, part in parts.items() if len(part.dates)}


def _totals(reports: Reports, own: list[str]) -> str | None:
    """Describe the last counts of a place, or return None if more died than fell ill."""
    keys = own or sorted(reports.cases or reports.deaths)
    for key in set(keys) & reports.cases.keys() & reports.deaths.keys():
        if reports.deaths[key].values[-1] > reports.cases[key].values.max():
            return None
    if not (found := list(reports.of(keys[0]).items()) if keys else []):
        return None
    counts = " and ".join(f"{series.values[-1]:,.10g} {measure}" for measure, series in found)
    return f"gives {shorten(place_name(keys[0]))} {counts} from {found[0][1].dates[0]} to {found[0][1].dates[-1]}"


def _combined(files: list[ReportFile], places: Sequence[str], notes: list[str], end: date | None) -> Reports:
    if not files:
        raise InputError(f"there are no reports up to {end}. {notes[-1]}")
    combined: dict[str, dict[str, Series]] = {measure: {} for measure in MEASURES}
    shared = set()
    for measure, key in sorted({pair for file in files for pair in file.series}):
        parts = [file.series[measure, key] for file in files if (measure, key) in file.series]
        combined[measure][key] = chained(*(join([side(part, end) for part in parts]) for side in (until, after)))
        if len(parts) > 1:
            shared.add(place_name(key))
    if shared:
        notes.append(f"{listed(sorted(shared))}: in several files; the one listed first wins over the dates it spans")
    for name in places:
        if place_key(name) not in combined["cases"]:
            raise _no_reports(name, files, is_only_place=len(places) == 1)
    return Reports(combined["cases"], combined["deaths"], notes)


def _no_reports(name: str, files: list[ReportFile], is_only_place: bool) -> InputError:
    key, paths = place_key(name), listed(file.table.source.path for file in files)
    for file in (file for file in files if ("deaths", key) in file.series):
        message = f"{paths}: no cases for {shorten(name)}. List their file too, or name their column as columns.cases."
        return Refusal(message, file.table.source, [], file.table.headings)
    found = sorted({place for file in files for place in (*map(place_name, file.keys), *file.places.unknown)})
    likely = nearest(name, found, 0.6)
    message = (
        f"{paths}: no reports for {shorten(name)}.{did_you_mean(likely)} There are reports for "
        f"{listed(found, 12) or 'totals only'}. Correct `countries`, or say under `rename` which is meant."
    )
    for file in files:
        remedies: list[Remedy] = [{"columns": {"country": name}} for name in file.places.headings_over(key)]
        # A country's own file may list only its provinces.
        if not remedies and is_only_place and is_country(key) and not likely and file.lists_provinces:
            remedies.append({"country": name})
        if remedies:
            return Refusal(message, file.table.source, remedies, file.table.headings)
    return Refusal(message, files[0].table.source, [], files[0].table.headings)

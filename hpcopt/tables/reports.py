"""Cumulative cases and deaths per place, from one or more files."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from hpcopt.errors import InputError, shorten
from hpcopt.tables.advice import Refusal, Remedy, with_advice
from hpcopt.tables.countries import is_country, place_key, place_name
from hpcopt.tables.options import MEASURES, TableSource
from hpcopt.tables.places import nearest
from hpcopt.tables.report_files import ReportFile
from hpcopt.tables.report_series import Period
from hpcopt.tables.series import Series, join
from hpcopt.tables.table import listed, without_garbage_collection

__all__ = ["Reports", "Series", "read_reports"]


@dataclass(frozen=True)
class Reports:
    """Series by place key (see `countries.place_key`). A place may be in `cases` and not in `deaths`."""

    cases: dict[str, Series]
    deaths: dict[str, Series]
    notes: list[str]


@without_garbage_collection()
def read_reports(
    sources: Sequence[TableSource],
    places: Sequence[str] = (),
    *,
    all_countries: bool = False,
    start: date | None = None,
    end: date | None = None,
) -> Reports:
    """Reads and combines files of reports; for each place and measure, an earlier file wins over the dates it spans.

    `places` are the job's own names, countries or not. Each is sure to have cases in the result, which holds only
    them. With `all_countries`, or no `places`, it holds every country, and any unknown name is an error.
    Faults in rows before `start` or after `end` are passed over, and day or week numbers count from `start`.
    """

    def read(given: list[TableSource]) -> Reports:
        period = Period(start, end)
        return _combined([ReportFile(source, places, all_countries or not places, period) for source in given], places)

    return with_advice(read, sources, lambda reports: _totals(reports, list(map(place_key, places))))


def _totals(reports: Reports, own: list[str]) -> str | None:
    """The last counts of a place, unless more died than fell ill."""
    keys = own or sorted(reports.cases or reports.deaths)
    for key in set(keys) & reports.cases.keys() & reports.deaths.keys():
        if reports.deaths[key].values[-1] > reports.cases[key].values.max():
            return None
    found = [(measure, by[key]) for key in keys[:1] for measure, by in _by_measure(reports) if key in by]
    if not found:
        return None
    counts = " and ".join(f"{series.values[-1]:,.10g} {measure}" for measure, series in found)
    return f"gives {shorten(place_name(keys[0]))} {counts} from {found[0][1].dates[0]} to {found[0][1].dates[-1]}"


def _by_measure(reports: Reports) -> list[tuple[str, dict[str, Series]]]:
    return list(zip(MEASURES, (reports.cases, reports.deaths), strict=True))


def _combined(files: list[ReportFile], places: Sequence[str]) -> Reports:
    notes = [note for file in files for note in file.table.notes]
    combined: dict[str, dict[str, Series]] = {measure: {} for measure in MEASURES}
    shared = set()
    for measure, key in sorted({pair for file in files for pair in file.series}):
        parts = [file.series[measure, key] for file in files if (measure, key) in file.series]
        combined[measure][key] = join(parts)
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
        f"{paths}: no reports for {shorten(name)}.{f' Did you mean {likely!r}?' if likely else ''} There are reports "
        f"for {listed(found, 12) or 'totals only'}. Correct `countries`, or say under `rename` which is meant."
    )
    for file in files:
        remedies: list[Remedy] = [{"columns": {"country": name}} for name in file.places.headings_over(key)]
        # A country's own file may list only its provinces.
        if not remedies and is_only_place and is_country(key) and not likely and file.lists_provinces:
            remedies.append({"country": name})
        if remedies:
            return Refusal(message, file.table.source, remedies, file.table.headings)
    return Refusal(message, files[0].table.source, [], files[0].table.headings)

"""Cumulative cases and deaths per place, from one or more files."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.tables.countries import fold, is_country, place_key, place_name
from hpcopt.tables.dates import read_dates
from hpcopt.tables.numbers import Numbers
from hpcopt.tables.options import MEASURES, TableSource
from hpcopt.tables.places import Places, nearest
from hpcopt.tables.report_layouts import Count, Layout, read_report_table
from hpcopt.tables.series import Series, add, falls, join, looks_daily
from hpcopt.tables.table import listed, without_garbage_collection

__all__ = ["Reports", "Series", "read_reports"]

_LATER_OUTBREAK = re.compile(r"(.+?)[ _]?\(?([2-9])\)?")
_WHOLE_COUNTRY = {"total", "all", "national", "nationwide"}

_Groups = dict[tuple[str, str], dict[tuple[int, str], list[Count]]]


@dataclass(frozen=True)
class Reports:
    """Series by place key (see `countries.place_key`). A place may be in `cases` and not in `deaths`."""

    cases: dict[str, Series]
    deaths: dict[str, Series]
    notes: list[str]


@without_garbage_collection()
def read_reports(sources: Sequence[TableSource], places: Sequence[str] = (), *, all_countries: bool = False) -> Reports:
    """Reads and combines files of reports; for each place and measure, an earlier file wins over the dates it spans.

    `places` are the job's own names, countries or not. Each is sure to have both measures in the result, which
    holds only them. With `all_countries`, or no `places`, it holds every country, and any unknown name is an error.
    """
    files = [_ReportFile(source, places, all_countries or not places) for source in sources]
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
        for measure in MEASURES:
            if place_key(name) not in combined[measure]:
                raise _no_reports(name, measure, files)
    return Reports(combined["cases"], combined["deaths"], notes)


def _no_reports(name: str, measure: str, files: list["_ReportFile"]) -> InputError:
    paths = listed(file.table.source.path for file in files)
    if any(key == place_key(name) for file in files for _, key in file.series):
        remedy = files[0].table.source.spell(f'columns = {{ {measure} = "..." }}')
        return InputError(
            f"{paths}: no {measure} for {shorten(name)}. List their file too, or name their column: {remedy}"
        )
    found = sorted({place for file in files for place in (*map(place_name, file.keys), *file.places.unknown)})
    likely = nearest(name, found, 0.6)
    return InputError(
        f"{paths}: no reports for {shorten(name)}.{f' Did you mean {likely!r}?' if likely else ''} "
        f"There are reports for {listed(found, 12) or 'totals only'}. Correct `countries`, or say which is meant: "
        + files[0].table.source.spell(f'rename = {{ "{likely or "..."}" = "{name}" }}')
    )


class _ReportFile:
    """The series of one file, by measure and place key."""

    def __init__(self, source: TableSource, own: Sequence[str], all_countries: bool) -> None:
        self.table = table = read_report_table(source)
        table.drop_total()
        self.places = Places(table, own)
        counts = list(Layout(table, self.places).counts())
        if not counts:
            raise table.error(table.header.number, "there are no counts under the header")
        self.dates = read_dates(table, ((count.date_row, count.date) for count in counts))
        self.numbers = Numbers(table, ((count.row, count.cell) for count in counts), counts=True)
        self.keys: set[str] = set()
        groups, unknown = self._group(counts)
        for name, strays in unknown.items():
            if all_countries or self._may_be_misspelt(name, strays, groups):
                raise self.places.unknown_error(name)
        self.places.note_left_out()
        self.repeated: list[int] = []
        self.series = {
            (measure, key): self._series(measure, key, parts)
            for (measure, key), parts in groups.items()
            if all_countries or key in self.places.own.values()
        }
        table.note_left_out(self.repeated, "repeated dates, keeping the largest count of each")
        if self.series:
            days = np.concatenate([series.dates for series in self.series.values()])
            names = sorted({place_name(key) for _, key in self.series})
            table.note(f"reports from {days.min()} to {days.max()} for {listed(names, 12)}")

    def _group(self, counts: list[Count]) -> tuple[_Groups, dict[str, list[Count]]]:
        """The counts by measure and place, then by outbreak and province; and those of unknown names."""
        groups: _Groups = defaultdict(lambda: defaultdict(list))
        unknown = defaultdict(list)
        outbreaks = {name: self._outbreak(name) for name in dict.fromkeys(count.place for count in counts)}
        for count in counts:
            name, outbreak = outbreaks[count.place]
            own_province = self.places.own.get(fold(count.province), "")
            if own_province and not is_country(own_province):
                groups[count.measure, own_province][outbreak, fold(name)].append(count)
            if key := self.places.key(count.place_row, name, count.code):
                groups[count.measure, key][outbreak, fold(count.province)].append(count)
                self.keys.add(key)
            elif (name or count.code) in self.places.unknown:
                unknown[name or count.code].append(count)
        return groups, unknown

    def _outbreak(self, name: str) -> tuple[str, int]:
        """("Liberia", 2) for "Liberia 2"."""
        later = _LATER_OUTBREAK.fullmatch(name[:200])
        if later and self.places.find(name) is None and self.places.find(later[1]):
            return later[1], int(later[2])
        return name, 1

    def _may_be_misspelt(self, name: str, strays: list[Count], groups: _Groups) -> bool:
        """A name is another place, however like one of the job's, if both have a count for the same day."""
        own = {place_name(key): key for key in self.places.own.values()}
        if not (likely := nearest(name, own)):
            return False
        reported = {
            (count.measure, self.dates[count.date], count.province)
            for measure in MEASURES
            for part in groups.get((measure, own[likely]), {}).values()
            for count in part
        }
        if not reported and not is_country(own[likely]):
            return False  # the job's own spelling is the likelier fault
        return not any((count.measure, self.dates[count.date], count.province) in reported for count in strays)

    def _series(self, measure: str, key: str, parts: dict[tuple[int, str], list[Count]]) -> Series:
        what = f"{measure} of {place_name(key)}"
        outbreaks = []
        for outbreak in sorted({outbreak for outbreak, _ in parts}):
            provinces = {name: self._part(what, part) for (number, name), part in parts.items() if number == outbreak}
            outbreaks.append(self._whole_country(what, provinces))
        if len(outbreaks) > 1:
            self.table.note(f"{what}: added up {len(outbreaks)} outbreaks")
        series = add(outbreaks)
        if len(down := falls(series)):
            at = max(down, key=lambda index: series.values[index - 1] - series.values[index])
            day = series.dates[at].item()
            row = next(count.row for part in parts.values() for count in part if self.dates[count.date] == day)
            times = "once" if len(down) == 1 else f"{len(down)} times"
            largest = f"from {series.values[at - 1]:.10g} to {series.values[at]:.10g} on {day}"
            if not self.table.source.options.counts and looks_daily(series):
                raise self.table.error(
                    row,
                    f"{what} look daily rather than cumulative: they fall {times}, here {largest}. "
                    'Say counts = "cumulative" if these are revisions, or have them added up:',
                    'counts = "daily"',
                )
            self.table.note(f"{what} are revised downwards {times}, most {largest} (row {row}); kept as reported")
        return series

    def _whole_country(self, what: str, provinces: dict[str, Series]) -> Series:
        if len(provinces) == 1:
            return next(iter(provinces.values()))
        total = next((provinces[name] for name in sorted(_WHOLE_COUNTRY & provinces.keys())), None)
        if total is None and "" in provinces:  # a row without a province is either the mainland or the total
            rest = add([series for name, series in provinces.items() if name])
            _, here, there = np.intersect1d(provinces[""].dates, rest.dates, return_indices=True)
            agree = (provinces[""].values[here] == rest.values[there])[rest.values[there] > 0]
            total = provinces[""] if 2 * agree.sum() > len(agree) else None
        if total is not None:
            self.table.note(f"{what}: took the country's total, and left out its provinces")
            return total
        self.table.note(f"{what}: added up {len(provinces)} provinces")
        return add(list(provinces.values()))

    def _part(self, what: str, counts: list[Count]) -> Series:
        daily = self.table.source.options.counts == "daily"
        by_date: dict[date, list[tuple[float, int]]] = defaultdict(list)
        read = self.numbers.number if daily else self.numbers.amount
        for count in counts:
            by_date[self.dates[count.date]].append((read(count.row, count.cell, count.column), count.row))
        disputed = [day for day, reports in by_date.items() if min(reports)[0] != max(reports)[0]]
        if disputed and (daily or (len(disputed) > 2 and 2 * len(disputed) > len(by_date))):
            (_, first_row), *_, (_, row) = by_date[disputed[0]]
            raise self.table.error(
                row,
                f"{what} on {disputed[0]} differ from those in row {first_row}; dates with such a conflict: "
                f"{len(disputed)}. Keep one count for each date, or name the column of the parts to be added up:",
                'columns = { province = "..." }',
            )
        self.repeated += [row for reports in by_date.values() for _, row in sorted(reports)[:-1]]
        days = sorted(by_date)
        values = np.array([max(by_date[day])[0] for day in days])
        if daily and (values := values.cumsum()).min() < 0:
            day = days[int(np.argmax(values < 0))]
            raise self.table.error(by_date[day][0][1], f"{what} add up to less than zero on {day}. Correct the count.")
        return Series(np.array(days, "datetime64[D]"), values)

"""One file of reports, with its counts sorted by measure and place."""

import re
from collections import defaultdict
from collections.abc import Container, Sequence
from itertools import pairwise

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.tables.options import MEASURES
from hpcopt.tables.places.countries import is_country, place_name
from hpcopt.tables.places.resolver import COUNTRY, PROVINCE, REGION, Places, nearest
from hpcopt.tables.reports.counts import Count, counts_in
from hpcopt.tables.reports.dates import FitDates
from hpcopt.tables.reports.layout import Layout
from hpcopt.tables.reports.series import until
from hpcopt.tables.reports.series_reader import Parts, SeriesReader
from hpcopt.tables.table import Table, listed
from hpcopt.tables.times.dates import possible_dates
from hpcopt.tables.words import fold

_LATER_OUTBREAK = re.compile(r"(.+?)[ _]?\(?([2-9])\)?")


class ReportFile:
    """The series of one file, by measure and place key."""

    def __init__(
        self, table: Table, own: Sequence[str], all_countries: bool, period: FitDates, may_be_empty: bool = False
    ) -> None:
        self.table = table
        self.places, self.all_countries, self.period = Places(table, own), all_countries, period
        self.layout = layout = Layout(table, self.places, period)
        counts = list(counts_in(layout))
        if not counts and not may_be_empty:
            raise table.error(table.header.number, "there are no counts under the header")
        reads_all = all_countries or layout.country is None
        at = layout.date if reads_all else layout.date or 0
        self.skipped = self.places.skip_misaligned(
            lambda row: at is not None and any(map(self._is_outside, row.cells[at : at + 1])), reads_all
        )
        self.keys: set[str] = set()
        self.groups: dict[tuple[str, str], Parts] = defaultdict(lambda: defaultdict(list))
        self.unplaced: dict[str, list[Count]] = defaultdict(list)
        self._own_parts = {name: key for name, key in self.places.own.items() if not is_country(key)}
        self._parents: dict[str, tuple[tuple[str, ...], Count]] = {}  # This says where each such part was first found.
        self._group(counts)
        self._check_places_are_widest()
        for name, unplaced in self.unplaced.items():
            is_inside = not all(self._is_outside(count.date) for count in unplaced)
            if is_inside and (all_countries or self._may_be_misspelt(name, unplaced)):
                raise self.places.unknown_error(name, may_leave_out=bool(self.keys))
        self.places.note_left_out()
        reader = SeriesReader(layout, counts, self.groups.values(), period)
        found = {pair: reader.series(f"{pair[0]} of {place_name(pair[1])}", at) for pair, at in self.groups.items()}
        self.series = {pair: series for pair, series in found.items() if series is not None}
        for measure, key in self.series:  # Deaths end where cases do, since a new outbreak shows less plainly in them.
            ended = until(self.series[measure, key], reader.last_days.get(f"cases of {place_name(key)}"))
            self.series[measure, key] = ended if len(ended.dates) else self.series[measure, key]
        table.note_left_out(reader.repeated, "repeated dates, keeping the largest count of each")
        table.note_left_out(self.skipped + reader.skipped, "what cannot be read, outside the dates or places")
        if self.series:
            days = np.concatenate([series.dates for series in self.series.values()])
            names = sorted({place_name(key) for _, key in self.series})
            table.note(f"reports from {days.min()} to {days.max()} for {listed(names, 12)}")
        self._note_namesakes()

    @property
    def lists_provinces(self) -> bool:
        return self.layout.country in self.table.matching(f"{PROVINCE}|{REGION}") and not self.keys

    def _is_outside(self, text: str) -> bool:
        days = possible_dates(text, self.table.source.options.date_format)
        return bool(days) and all(self.period.leaves_out(day, self.layout.is_daily) for day in days)

    def _group(self, counts: list[Count]) -> None:
        """File each wanted count by measure and place, then by outbreak and parts. Those of unknown names go apart."""
        own = set(self.places.own.values())
        outbreaks = {name: self._outbreak(name) for name in dict.fromkeys(count.place for count in counts)}
        as_places = {self.places.own.get(fold(name)) for name, _ in outbreaks.values()}
        last_named = ""
        for count in counts:
            name, outbreak = outbreaks[count.place]
            path, last_named = (fold(name), *map(fold, count.parts)), name or last_named
            if self._own_parts:
                self._file_under_own_part(count, outbreak, path, as_places)
            if key := self._place_of(count, name, last_named):
                self.keys.add(key)
                if self.all_countries or key in own:
                    self.groups[count.measure, key][outbreak, path[1:]].append(count)

    def _place_of(self, count: Count, name: str, last_named: str) -> str | None:
        """Return the key of a count's place. A count that has none is noted as skipped or unknown, if it is either."""
        try:
            key = self.places.key(count.place_row, name, count.code)
        except InputError:  # A blank may be a merged cell, which means the place above it.
            is_wanted = self.all_countries or self.places.may_be_own(last_named, count.code) or not last_named
            if is_wanted and not self._is_outside(count.date):
                raise
            self.skipped.append(count.row)
            return None
        if not key and (name or count.code) in self.places.unknown:
            self.unplaced[name or count.code].append(count)
        return key

    def _file_under_own_part(
        self, count: Count, outbreak: int, path: tuple[str, ...], as_places: Container[str | None]
    ) -> None:
        """File a count under the province or district in its `path` that the job names as a place, if there is one."""
        for level, (parent, part) in enumerate(pairwise(path), 1):
            key = self._own_parts.get(part + parent) if part and parent else None  # An example is "Kailahun, Eastern".
            if key or ((key := self._own_parts.get(part)) and key not in as_places):
                first_path, first = self._parents.setdefault(key, (path[:level], count))
                if first_path != path[:level]:
                    one = (first.place, *first.parts)[len(first_path) - 1]
                    other = (count.place, *count.parts)[level - 1]
                    raise self.table.error(
                        count.row,
                        f"there is a {shorten(key)} in {shorten(other)}, and one in {shorten(one)} in row {first.row}. "
                        f"Say which is meant in `countries`, as in {shorten(f'{key}, {one}')}.",
                    )
                self.groups[count.measure, key][outbreak, path[level + 1 :]].append(count)
                return

    def _check_places_are_widest(self) -> None:
        """Refuse districts of one name in two provinces, if the job takes its places from the column of districts."""
        at = self.layout.country
        if at is None or not self.layout.parts or at in self.table.matching(COUNTRY):
            return
        if len(self.table.distinct(self.layout.parts[0])) < len(self.table.distinct(at)):
            for (_, key), parts in self.groups.items():
                firsts = list({names[0]: found[0] for (_, names), found in parts.items()}.values())
                if len(firsts) > 1:
                    raise self.table.error(
                        firsts[1].row,
                        f"there is a {shorten(place_name(key))} in {shorten(firsts[1].parts[0])}, and one in "
                        f"{shorten(firsts[0].parts[0])} in row {firsts[0].row}. Give them different names.",
                    )

    def _outbreak(self, name: str) -> tuple[str, int]:
        """Split a name such as "Liberia 2" into the place and the number of its outbreak."""
        later = _LATER_OUTBREAK.fullmatch(name[:200])
        if later and not self.places.knows(name) and self.places.find(later[1]):
            return later[1], int(later[2])
        return name, 1

    def _may_be_misspelt(self, name: str, unplaced: list[Count]) -> bool:
        """Tell whether a name resembles one of the job's. It is another place if both have a count for the same day."""
        own = {place_name(key): key for key in self.places.own.values()}
        if not (likely := nearest(name, own)):
            return False

        def report(count: Count) -> tuple[object, ...]:
            return count.measure, tuple(possible_dates(count.date)) or count.date, count.parts

        parts = [part for measure in MEASURES for part in self.groups.get((measure, own[likely]), {}).values()]
        reported = {report(count) for part in parts for count in part}
        if not reported and not is_country(own[likely]):
            return False  # The job's own spelling is the likelier fault.
        return not any(report(count) in reported for count in unplaced)

    def _note_namesakes(self) -> None:
        """Point out a province that has the name of a country, as Georgia has."""
        at = self.layout.country
        if at is None or at not in self.table.matching(PROVINCE):
            return
        for key in filter(is_country, self.keys.intersection(self.places.own.values())):
            self.table.note(
                f"{place_name(key)} under {self.table.headings[at]!r} has the name of a country. Check that its "
                "population and rates are not the country's"
            )

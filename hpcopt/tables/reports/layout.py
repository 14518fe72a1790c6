"""Recognising the layout of a table of reports, and listing its counts one by one."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

from hpcopt.errors import shorten
from hpcopt.tables.files.grids import Row
from hpcopt.tables.numbers import is_blank, is_number, stands_for_number
from hpcopt.tables.options import MEASURES, TableSource
from hpcopt.tables.places.countries import is_country, place_name
from hpcopt.tables.places.resolver import (
    CODE,
    COUNTRY,
    INDICATOR,
    PROVINCE,
    REGION,
    Places,
    is_aggregate,
    named_indicator,
    nearest,
    place_columns,
)
from hpcopt.tables.reports.dates import DATE, DateOfRow, Period, date_column, date_headings, date_reader, dated_headings
from hpcopt.tables.reports.labels import best_labels, measure_of, measure_of_file, says_daily, split_heading
from hpcopt.tables.reports.line_lists import check_people, is_line_list, line_list_dates
from hpcopt.tables.table import Table, has_heading, listed, read_table
from hpcopt.tables.times.dates import looks_like_date
from hpcopt.tables.words import fold

_VALUE = r"values?|count|number|total"
_COUNT = r"count(?!r|y)|number|total|value|cum"


class Count(NamedTuple):
    """One cell that holds a count, with what the table says of it, all still as text."""

    row: int
    column: int
    cell: str
    measure: str
    date_row: int
    date: str
    place_row: int
    place: str
    code: str
    parts: tuple[str, ...]  # its province, its district and so on


@dataclass(frozen=True)
class _Column:
    """A column of counts. What its heading does not say, each row does."""

    index: int
    measure: str = ""
    place: str = ""
    date: str = ""


def read_report_table(source: TableSource) -> Table:
    def is_header(cells: list[str]) -> bool:
        dated = date_headings(cells, source.options.date_format)
        dates, numbers = len(dated), sum(map(is_number, cells))
        if dates > 1 and numbers <= dates:
            labels_only = dates == len(cells) - 1 and 0 not in dated
            return labels_only or has_heading(cells, f"{COUNTRY}|{CODE}|{PROVINCE}|{REGION}|{INDICATOR}")
        has_unnamed_dates = len(cells) == 2 and not cells[0] and measure_of(cells[1])
        if dates or numbers or (len(cells) - cells.count("") < 2 and not has_unnamed_dates):
            return False
        return has_heading(cells, "|".join(DATE)) or any(map(measure_of, cells))

    expected = "headings such as date, country, cases, deaths, or their names under `columns`."
    return read_table(source, is_header, expected, lenient=True)


class Layout:
    """Where one table keeps its dates, places, measures and counts."""

    def __init__(self, table: Table, places: Places, period: Period) -> None:
        self.table, self.places, self.options = table, places, table.source.options
        self.country, self.code = place_columns(table)
        self.parts = self._part_columns()
        if self.country is None and not self.options.country and self.parts and not self._are_parts_of_own():
            self.country = self.parts.pop(0)
        self.indicator = table.column("indicator", INDICATOR)
        self.date: int | None = None
        self.date_of: DateOfRow
        self.used = {self.country, self.code, self.indicator, *self.parts}
        self.is_line_list = is_line_list(table, self.used)
        self.is_daily = self.is_line_list or self.options.counts == "daily"
        self.indicator_texts: dict[str, str] = {}  # by measure
        if self.is_line_list:
            self.date, deaths = line_list_dates(table)
            check_people(table, deaths)
            self.date_of = itemgetter(self.date)
            self.columns = [_Column(self.date, "cases")] + ([] if deaths is None else [_Column(deaths, "deaths")])
            layout = "a line list, whose rows are counted" + ", without dates of death" * (deaths is None)
        elif dated := dated_headings(table, period):
            self.columns = self._date_columns(dated)
            layout = "dates as columns"
        else:
            self.date = date_column(table)
            self.date_of, used = date_reader(table, self.date, period)
            self.used |= used
            self.columns = self._count_columns()
            layout = "wide layout" if any(column.place for column in self.columns) else "long layout"
        self.used |= {column.index for column in self.columns}
        for column in self.columns if self.date is not None and not self.is_line_list else ():
            heading = table.headings[column.index].replace(column.place, "")  # New Zealand is not daily
            self._check_not_daily(table.header.number, heading)
        roles = [("date", self.date), ("country", self.country), *(("province", index) for index in self.parts)]
        roles.append(("indicator", self.indicator))
        said = [f"{role} in {table.headings[index]!r}" for role, index in roles if index is not None]
        if self.date is not None and not self.is_line_list:
            said.append("counts in " + listed(repr(table.headings[column.index]) for column in self.columns))
        table.note(f"{layout}; {'; '.join(said)}")
        says_measure = all(column.measure for column in self.columns)
        self.indicators = self._choose_indicators() if self.indicator is not None and not says_measure else None
        self.file_measure = "" if says_measure or self.indicators else self._file_measure()
        says_place = self.country is not None or all(column.place for column in self.columns)
        self.file_place = "" if says_place else self._file_place()

    def counts(self) -> Iterator[Count]:
        return self._persons() if self.is_line_list else self._cells()

    def later_dates(self) -> list[tuple[int, str]]:
        """The (row number, text) of dates that may have no counts, but can still tell how dates are written."""
        if self.date is None:
            return [(self.table.header.number, column.date) for column in self.columns]
        return [(number, self.date_of(cells)) for number, cells in self.table.later]

    def _where(self, row: Row) -> tuple[int, str, str, tuple[str, ...]]:
        number, cells = row
        for at in self.parts if self.table.unsaved else ():
            self.table.refuse_unsaved(number, cells[at])
        place = self.file_place if self.country is None else cells[self.country]
        return number, place, "" if self.code is None else cells[self.code], tuple(cells[at] for at in self.parts)

    def _persons(self) -> Iterator[Count]:
        undated, (onset, *death) = [], self.columns
        for row in self.table.rows:
            number, where = row.number, self._where(row)
            if is_blank(day := row.cells[onset.index]):
                undated.append(number)
                continue
            yield Count(number, onset.index, "1", "cases", number, day, *where)
            for column in death:  # the survivors tell that nobody had died by their dates
                has_died = not is_blank(died := row.cells[column.index])
                yield Count(number, column.index, "0", "deaths", number, day, *where)
                if has_died:
                    yield Count(number, column.index, "1", "deaths", number, died, *where)
        self.table.note_left_out(undated, f"{len(undated)} of {len(self.table.rows)} people, who have no date")

    def _cells(self) -> Iterator[Count]:
        remarks, unused, header = [], 0, self.table.header.number
        for row in self.table.rows:
            number, cells = row
            measure = self.file_measure
            if self.indicators and self.indicator is not None:
                measure = self.indicators.get(fold(cells[self.indicator]), "")
                if not measure:
                    unused += 1
                    continue
            if self._is_remark(row):
                remarks.append(number)
                continue
            where, day = self._where(row), None if self.date is None else (number, self.date_of(cells))
            for column in self.columns:
                if not is_blank(cell := cells[column.index]):
                    place = (header, column.place, where[2], where[3]) if column.place else where
                    date_row, text = day or (header, column.date)
                    yield Count(number, column.index, cell, column.measure or measure, date_row, text, *place)
        self.table.note_left_out(remarks, "totals and rows without a count")
        if unused:
            self.table.note(f"left out {unused} rows of other indicators")

    def _part_columns(self) -> list[int]:
        """From the widest level down. The job's own column joins those that their headings make plain."""
        table = self.table
        taken = {self.country, *map(table.named_column, self.options.columns)}
        found = [at for at, name in enumerate(table.headings) if at not in taken and has_heading([name], PROVINCE)]
        if (named := table.named_column("province")) is not None:
            found.append(named)
        if not found and self.country is None and not self.options.country:
            found = [] if (region := table.column("province", REGION)) is None else [region]
        return sorted(found, key=lambda at: len({row.cells[at] for row in table.rows}))

    def _are_parts_of_own(self) -> bool:
        """Whether the job calls a column the provinces, and its one place is neither among them nor like one."""
        if "province" not in self.options.columns or len(own := set(self.places.own.values())) != 1:
            return False
        names = {row.cells[at] for row in self.table.rows for at in self.parts}
        return not any(map(self.places.may_be_own, names)) and not nearest(place_name(own.pop()), names)

    def _is_remark(self, row: Row) -> bool:
        day = "" if self.date is None else self.date_of(row.cells)
        if not day[:1].isdecimal() and self.date is not None and is_aggregate(day or row.cells[0]):
            return not looks_like_date(day, self.options.date_format)
        cells = [row.cells[column.index] for column in self.columns]
        if any(map(stands_for_number, cells)):
            return False
        return all(map(is_blank, cells)) or not (self.date is None or looks_like_date(day, self.options.date_format))

    def _date_columns(self, dated: dict[int, str]) -> list[_Column]:
        columns = [_Column(index, date=text) for index, text in dated.items()]
        if self.country is None and self.indicator is None and min(dated) == 1:
            if any(measure_of(row.cells[0]) for row in self.table.rows):
                self.indicator = 0
            elif not self.parts:
                self.country = 0
        return columns

    def _count_columns(self) -> list[_Column]:
        table = self.table
        named = {measure: table.named_column(measure) for measure in MEASURES}
        taken = {*self.used, *named.values()}
        free = {index: heading for index, heading in enumerate(table.headings) if heading and index not in taken}
        columns = [_Column(index, measure) for measure, index in named.items() if index is not None]
        if (value := table.named_column("value")) is not None and not columns:
            return [_Column(value)]
        by_heading = self.country is None and not columns
        groups: dict[tuple[str, str], dict[int, str]] = {}
        for index, heading in free.items():
            if (measure := measure_of(heading)) and named[measure] is None:
                place, label = split_heading(heading, self._is_place) if by_heading else ("", heading)
                groups.setdefault((measure, place), {})[index] = label
        places = {place for _, place in groups if place}
        if not any(map(self._is_surely_place, places)) and any(not place for _, place in groups):
            places = set()  # the words of "ConfCases" or "cases_ma" qualify the plain column beside them
        if (self.options.country and not any(map(self._is_place, places))) or not places:
            groups = {
                (measure, ""): {index: free[index] for key in groups if key[0] == measure for index in groups[key]}
                for measure, _ in groups
            }
        elif not any(map(self._is_place, places)):
            self._refuse_unknown_places(groups, free)
        has_places = any(place for _, place in groups)
        for (measure, place), labels in groups.items():
            if place or not has_places:  # beside the countries' columns, one without a country is their total
                index = table.only(measure, best_labels(labels, self.options.counts == "daily"))
                columns.append(_Column(index, measure, place))
        if columns:
            return columns
        if self.country is None and any(map(self._is_place, free.values())):
            return [
                _Column(index, place=name)
                for index, name in free.items()
                if not has_heading([name], "|".join(DATE[2:]))
            ]
        value = table.column("value", _VALUE)
        if value is None and self.indicator is None and not self.options.measure:
            table.only("cases", [])
        if value is None:
            counts = {at: name for at, name in free.items() if re.search(_COUNT, fold(name))}
            likely = best_labels(counts, self.options.counts == "daily")
            value = table.only("value", list(free), "|".join(f"^{fold(free[at])}$" for at in likely) or _COUNT)
        return [_Column(value)]

    def _is_place(self, name: str) -> bool:
        return self.places.find(name) is not None

    def _is_surely_place(self, name: str) -> bool:
        return self._is_place(name) and (len(name) > 3 or name.isupper() or self.places.may_be_own(name))

    def _refuse_unknown_places(self, groups: dict[tuple[str, str], dict[int, str]], free: dict[int, str]) -> None:
        """Unless the words beside "cases" and "deaths" are like one of the job's places, which is then misspelt."""
        own = list(map(place_name, self.places.own.values()))
        if any(nearest(place, own) for _, place in groups):
            return
        headings = {m: [free[at] for key in groups if key[0] == m for at in groups[key]] for m in MEASURES}
        columns = {measure: found[0] for measure, found in headings.items() if found}
        raise self.table.refusal(
            self.table.header.number,
            f"{listed(sorted({shorten(place) for _, place in groups}))} in the headings is no country, and none of the "
            "job's places. If the counts are of the job's place, name their headings as columns.cases and "
            "columns.deaths.",
            *[{"columns": columns}] * (len(own) == 1 and all(len(found) < 2 for found in headings.values())),
        )

    def _choose_indicators(self) -> dict[str, str]:
        """The measure of each indicator to be read, by its folded text."""
        assert self.indicator is not None
        first: dict[str, Row] = {}
        for row in self.table.rows:
            first.setdefault(fold(row.cells[self.indicator]), row)
        texts = {key: row.cells[self.indicator] for key, row in first.items()}
        chosen = {}
        for measure in MEASURES:
            if named := named_indicator(self.table, measure, texts.values()):
                best = [fold(named)]
            else:
                labels = {key: text for key, text in texts.items() if measure_of(text) == measure}
                best = best_labels(labels, self.options.counts == "daily")
            if len(best) > 1:
                raise self.table.refusal(
                    first[best[1]].number,
                    f"several indicators could be the {measure}: {listed(repr(texts[key]) for key in best)}. Name one.",
                    *({"indicators": {measure: texts[key]}} for key in best),
                )
            for key in best:
                self._check_not_daily(first[key].number, texts[key])
                chosen[key], self.indicator_texts[measure] = measure, texts[key]
                self.table.note(f"{measure} are the indicator {texts[key]!r}")
        if not chosen:
            raise self.table.error(
                self.table.rows[0].number,
                f"no indicator seems to count cases or deaths: {listed(map(shorten, texts.values()))}. "
                "Name them as indicators.cases and indicators.deaths.",
            )
        return chosen

    def _check_not_daily(self, row: int, label: str) -> None:
        if says_daily(label) and not self.options.counts:
            message = f'{shorten(label)} sounds like daily counts. Say counts = "cumulative" if it is not.'
            raise self.table.refusal(row, message, {"counts": "daily"})

    def _file_measure(self) -> str:
        measure = self.options.measure or measure_of_file(self.table.source.path.stem)
        if not measure:
            raise self.table.refusal(
                self.table.header.number,
                "neither the headings nor the file's name say whether it counts cases or deaths. Give `measure`.",
                *({"measure": measure} for measure in MEASURES),
            )
        self.table.note(f"counts {measure}" + ("" if self.options.measure else ", going by its name"))
        return measure

    def _file_place(self) -> str:
        if self.options.country:
            return self.options.country
        own = set(self.places.own.values())
        if len(own) != 1:
            raise self.table.refusal(
                self.table.header.number,
                "no heading names a country. Name its column as columns.country, or the one place in `countries`.",
                *({"columns": {"country": name}} for key in sorted(own)[:1] for name in self.places.headings_over(key)),
            )
        key = own.pop()
        if headings := self.places.headings_over(key):
            cells = {row.cells[self.table.headings.index(headings[0])] for row in self.table.rows}
            if len(set(map(fold, cells))) > 1:
                message = f"{shorten(headings[0])} names {place_name(key)} among others, but is not headed 'country'."
                raise self.table.refusal(self.table.header.number, message, {"columns": {"country": headings[0]}})
        self.table.note(f"names no {'country' if is_country(key) else 'place'}: taken to be of {place_name(key)}")
        return place_name(key)

"""Recognising the layout of a table of reports, and listing its counts one by one."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from hpcopt.errors import shorten
from hpcopt.tables.countries import fold, is_country, place_name
from hpcopt.tables.dates import looks_like_date
from hpcopt.tables.grids import Row
from hpcopt.tables.labels import best_labels, measure_of, measure_of_file, says_daily, split_heading
from hpcopt.tables.numbers import is_blank, is_number
from hpcopt.tables.options import MEASURES, TableSource
from hpcopt.tables.places import (
    CODE,
    COUNTRY,
    INDICATOR,
    PROVINCE,
    REGION,
    Places,
    is_aggregate,
    named_indicator,
    place_columns,
)
from hpcopt.tables.table import Table, has_heading, listed, quoted, read_table

_DATE = (r"date|datum|fecha", r"(?!update).*(?<!up)date|date.*|asof", r"day|jour|dia|tag|data|time(stamp)?|week.*")
_VALUE = r"values?|count|number|total"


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
    province: str


@dataclass(frozen=True)
class _Column:
    """A column of counts. What its heading does not say, each row does."""

    index: int
    measure: str = ""
    place: str = ""
    date: str = ""


def read_report_table(source: TableSource) -> Table:
    def is_header(cells: list[str]) -> bool:
        dates = sum(_is_date_heading(cell, source) for cell in cells)
        numbers = sum(map(is_number, cells))
        if dates > 1 and numbers <= dates:
            labels_only = dates == len(cells) - 1 and not _is_date_heading(cells[0], source)
            return labels_only or has_heading(cells, f"{COUNTRY}|{CODE}|{PROVINCE}|{REGION}|{INDICATOR}")
        if dates or numbers or len(cells) - cells.count("") < 2:
            return False
        return has_heading(cells, "|".join(_DATE)) or any(map(measure_of, cells))

    remedy = source.spell('columns = { date = "...", cases = "...", deaths = "..." }')
    return read_table(source, is_header, f"headings such as date, country, cases, deaths. Name the columns: {remedy}")


def _is_date_heading(cell: str, source: TableSource) -> bool:
    return looks_like_date(cell, source.options.date_format)


class Layout:
    """Where one table keeps its dates, places, measures and counts."""

    def __init__(self, table: Table, places: Places) -> None:
        self.table, self.places, self.options = table, places, table.source.options
        self.country, self.code = place_columns(table)
        self.province = table.column("province", PROVINCE)
        if self.country is None and not self.options.country:
            if self.province is None:
                self.province = table.column("province", REGION)
            self.country, self.province = self.province, None
        self.indicator = table.column("indicator", INDICATOR)
        self.date: int | None = None
        dated = [index for index, name in enumerate(table.headings) if _is_date_heading(name, table.source)]
        if dated and "date" not in self.options.columns:
            self.columns = self._date_columns(dated)
            layout = "dates as columns"
        else:
            self.date = self._date_column()
            self.columns = self._count_columns()
            layout = "wide layout" if any(column.place for column in self.columns) else "long layout"
        roles = {"date": self.date, "country": self.country, "province": self.province, "indicator": self.indicator}
        used = [f"{role} in {table.headings[index]!r}" for role, index in roles.items() if index is not None]
        if self.date is not None:
            used.append("counts in " + listed(repr(table.headings[column.index]) for column in self.columns))
        table.note(f"{layout}; {'; '.join(used)}")
        says_measure = all(column.measure for column in self.columns)
        self.indicators = self._choose_indicators() if self.indicator is not None and not says_measure else None
        self.file_measure = "" if says_measure or self.indicators else self._file_measure()
        says_place = self.country is not None or all(column.place for column in self.columns)
        self.file_place = "" if says_place else self._file_place()

    def counts(self) -> Iterator[Count]:
        remarks, unused = [], 0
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
            place = self.file_place if self.country is None else cells[self.country]
            code, province = ("" if index is None else cells[index] for index in (self.code, self.province))
            for column in self.columns:
                if not is_blank(cell := cells[column.index]):
                    date = (self.table.header.number, column.date) if self.date is None else (number, cells[self.date])
                    where = (self.table.header.number, column.place) if column.place else (number, place)
                    yield Count(number, column.index, cell, column.measure or measure, *date, *where, code, province)
        self.table.note_left_out(remarks, "totals and rows without a count")
        if unused:
            self.table.note(f"left out {unused} rows of other indicators")

    def _is_remark(self, row: Row) -> bool:
        date = "" if self.date is None else row.cells[self.date]
        if not date[:1].isdecimal() and self.date is not None and is_aggregate(date or row.cells[0]):
            return not looks_like_date(date, self.options.date_format)
        cells = [row.cells[column.index] for column in self.columns]
        if any(map(is_number, cells)):
            return False
        return all(map(is_blank, cells)) or not (self.date is None or looks_like_date(date, self.options.date_format))

    def _date_columns(self, dated: list[int]) -> list[_Column]:
        headings = self.table.headings
        # A heading that begins like a date but is none must be refused as a date, not passed over.
        columns = [
            _Column(index, date=heading)
            for index, heading in enumerate(headings)
            if index in dated or dated[0] < index < dated[-1] or re.match(r"\d+[-/.]\d", heading)
            if heading
        ]
        if self.country is None and self.indicator is None and dated[0] == 1:
            if any(measure_of(row.cells[0]) for row in self.table.rows):
                self.indicator = 0
            elif self.province is None:
                self.country = 0
        return columns

    def _date_column(self) -> int:
        if (named := self.table.named_column("date")) is not None:
            return named
        sample = self.table.rows[:50]
        dated = [
            index
            for index, heading in enumerate(self.table.headings)
            if any(looks_like_date(row.cells[index], self.options.date_format) for row in sample)
            and (not any(is_number(row.cells[index]) for row in sample) or has_heading([heading], "|".join(_DATE)))
        ]
        if len(dated) == 1:
            return dated[0]
        found = self.table.column("date", *_DATE)
        return self.table.only("date", dated) if found is None else found

    def _count_columns(self) -> list[_Column]:
        table = self.table
        named = {measure: table.named_column(measure) for measure in MEASURES}
        taken = {self.date, self.country, self.code, self.province, self.indicator, *named.values()}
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
        if self.options.country and not any(self._is_place(place) for _, place in groups):
            groups = {
                (measure, ""): {index: free[index] for key in groups if key[0] == measure for index in groups[key]}
                for measure, _ in groups
            }
        has_places = any(place for _, place in groups)
        for (measure, place), labels in groups.items():
            if place or not has_places:  # beside the countries' columns, one without a country is their total
                index = table.only(measure, best_labels(labels, self.options.counts == "daily"))
                self._check_not_daily(table.header.number, labels[index])
                columns.append(_Column(index, measure, place))
        if columns:
            return columns
        if self.country is None and any(map(self._is_place, free.values())):
            return [_Column(index, place=name) for index, name in free.items() if not has_heading([name], _DATE[2])]
        value = table.column("value", _VALUE)
        if value is None and self.indicator is None and not self.options.measure:
            table.only("cases", [])
        return [_Column(table.only("value", list(free)) if value is None else value)]

    def _is_place(self, name: str) -> bool:
        return self.places.find(name) is not None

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
                raise self.table.error(
                    first[best[1]].number,
                    f"several indicators could be the {measure}: {listed(repr(texts[key]) for key in best)}. Name one:",
                    f"indicators = {{ {measure} = {quoted(texts[best[0]])} }}",
                )
            for key in best:
                self._check_not_daily(first[key].number, texts[key])
                chosen[key] = measure
                self.table.note(f"{measure} are the indicator {texts[key]!r}")
        if not chosen:
            raise self.table.error(
                self.table.rows[0].number,
                f"no indicator seems to count cases or deaths: {listed(map(shorten, texts.values()))}. Name them:",
                'indicators = { cases = "...", deaths = "..." }',
            )
        return chosen

    def _check_not_daily(self, row: int, label: str) -> None:
        if says_daily(label) and not self.options.counts:
            raise self.table.error(
                row,
                f'{shorten(label)} sounds like daily counts. Say counts = "cumulative" if it is not, or add them up:',
                'counts = "daily"',
            )

    def _file_measure(self) -> str:
        measure = self.options.measure or measure_of_file(self.table.source.path.stem)
        if not measure:
            raise self.table.error(
                self.table.header.number,
                "neither the headings nor the file's name say whether it counts cases or deaths. Say which:",
                'measure = "cases"',
            )
        self.table.note(f"counts {measure}" + ("" if self.options.measure else ", going by its name"))
        return measure

    def _file_place(self) -> str:
        if self.options.country:
            return self.options.country
        own = set(self.places.own.values())
        if len(own) != 1:
            raise self.table.error(
                self.table.header.number,
                'no heading names a country. Name its column with columns = { country = "..." }, or the country:',
                'country = "..."',
            )
        key = own.pop()
        self.table.note(f"names no {'country' if is_country(key) else 'place'}: taken to be of {place_name(key)}")
        return place_name(key)

"""Finding each country's cells, year by year, in a table of populations or rates."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from hpcopt.errors import InputError, shorten
from hpcopt.tables.files.grids import Row
from hpcopt.tables.files.headers import read_table
from hpcopt.tables.numbers import Numbers, is_blank, stands_for_number
from hpcopt.tables.options import TableSource
from hpcopt.tables.places import resolver
from hpcopt.tables.places.countries import find_country, is_country, place_name
from hpcopt.tables.table import has_heading, listed
from hpcopt.tables.times.dates import ungrouped_year
from hpcopt.tables.words import fold

YEAR_HEADING = r"year|annee|ano|jahr|time(period)?"
_YEAR = re.compile(r"(?:yr|[xyf])?((?:1[89]|2[01])\d\d)(?:[.,]0+|\s*\[yr\d{4}\]|-\d\d-\d\d)?", re.IGNORECASE)
# These are years before 1800. One or two digits may mean a recent year.
_REMOTE_YEAR = re.compile(r"-\d+|0|[1-9]\d\d|1[0-7]\d\d")
_NO_VALUE = r".*(id|code)|fips|m49|lat(itude)?|lon(g|gitude)?|rank"


class ValueCell(NamedTuple):
    year: int
    row: Row
    column: int

    @property
    def cell(self) -> str:
        return self.row.cells[self.column]


class ValueTable:
    def __init__(self, source: TableSource, year: int, places: Sequence[str], evidence: str) -> None:
        expected = "headings such as country, value, or their names as columns.country and columns.value."
        self.table = table = read_table(source, _is_header, expected, lenient=True)
        table.drop_total()
        self.year, self.evidence, self.places = year, evidence, resolver.Places(table, places)
        self.needed = list(self.places.own.values())
        name, self.code = resolver.place_columns(table)
        self.name = (table.column("country", resolver.PROVINCE, resolver.REGION) or 0) if name is None else name
        self.year_column = table.column("year", YEAR_HEADING)
        self.indicator = table.column("indicator", resolver.INDICATOR)
        self.first_rows: dict[str, int] = {}
        self.unreadable = self.places.skip_misaligned()

    def entries(self) -> dict[str, list[ValueCell]]:
        """Return the cells that have a value, by place."""
        table = self.table
        years = {index: found for index, heading in enumerate(table.headings) if (found := _year(heading))}
        if years and "value" not in table.source.options.columns:
            table.note(f"years as columns; country in {self.heading(self.name)}")
        else:
            years = {(value := self._value_column()): self.year}
            table.note(f"country in {self.heading(self.name)}; value in {self.heading(value)}")
        entries: dict[str, list[ValueCell]] = defaultdict(list)
        for row in self._rows_of_indicator():
            name, code = row.cells[self.name], "" if self.code is None else row.cells[self.code]
            filled = [index for index in years if not is_blank(row.cells[index])]
            if self.year_column is not None and _REMOTE_YEAR.fullmatch(row.cells[self.year_column]):
                continue
            if not filled and not self.places.knows(name) and not find_country(code):
                continue
            try:
                if key := self.places.key(row.number, name, code):
                    self.first_rows.setdefault(key, row.number)
                    for index in filled:
                        entries[key].append(ValueCell(self._year_of(row) or years[index], row, index))
            except InputError:
                if not self.needed or self.places.may_be_own(name, code):
                    raise
                self.unreadable.append(row.number)
        return entries

    def heading(self, index: int) -> str:
        return shorten(str(self.table.headings[index])) if self.table.headings[index] else f"column {index + 1}"

    def _year_of(self, row: Row) -> int | None:
        if self.year_column is None:
            return None
        if (year := _year(cell := row.cells[self.year_column])) is None:
            raise self.table.error(row.number, f"{shorten(cell)} is not a year. Write it as in 2014.")
        return year

    def _value_column(self) -> int:
        table = self.table
        if (found := table.column("value", r"(obs)?value")) is None:
            free = list(table.unused({self.name, self.code, self.year_column, self.indicator}))
            numeric = [index for index in free if any(stands_for_number(row.cells[index]) for row in table.rows)]
            found = table.only("value", numeric or free, self.evidence)
        heading = fold(table.headings[found])
        if re.fullmatch(_NO_VALUE, heading) and not re.search(self.evidence, heading):
            better = [name for name in table.headings if re.search(self.evidence, fold(name))]
            label = self.heading(found)
            message = f"{label} labels the places, and does not measure them. If it does, head it 'value'."
            raise table.refusal(table.header.number, message, *({"columns": {"value": name}} for name in better))
        return found

    def _rows_of_indicator(self) -> list[Row]:
        table, at = self.table, self.indicator
        if at is None:
            return table.rows
        texts = {fold(row.cells[at]): row for row in table.rows if row.cells[at] and row.cells[self.name]}
        names = [row.cells[at] for row in texts.values()]
        chosen = resolver.named_indicator(table, "value", names)
        if chosen is None and len(names) > 1:
            message = f"the file has several indicators: {listed(map(shorten, names))}. Name one as indicators.value."
            remedies = [{"indicators": {"value": name}} for name in names if re.search(self.evidence, fold(name))]
            raise table.refusal(list(texts.values())[1].number, message, *remedies)
        if names:
            table.note(f"indicator {chosen or names[0]!r}")
        return [row for row in table.rows if not chosen or fold(row.cells[at]) == fold(chosen)]

    def value(self, key: str, entries: list[ValueCell], numbers: Numbers) -> float:
        first, *repeats = entries
        value = numbers.non_negative(first.row.number, first.cell, first.column)
        for entry in repeats:
            if numbers.non_negative(entry.row.number, entry.cell, entry.column) != value:
                pairs = zip(self.table.headings, first.row.cells, entry.row.cells, strict=True)
                years = [name for name, one, other in pairs if one != other and _year(one) and _year(other)]
                raise self.table.refusal(
                    entry.row.number,
                    f"{place_name(key)} has {entry.cell} here and {first.cell} in row {first.row.number}. "
                    "Remove one, or name a column of years as columns.year.",
                    *({"columns": {"year": name}} for name in years if name != self.table.headings[first.column]),
                )
        return value

    def check_found(self, key: str, entry: ValueCell | None) -> None:
        table, name = self.table, place_name(key)
        if entry is None and key in self.first_rows:
            raise table.error(self.first_rows[key], f"{name} has no value. Fill it in.")
        # Even if another year has a value, the row of the right year may be misspelt.
        is_missed = (entry is None or entry.year != self.year) and is_country(key)
        if is_missed and (misspelt := resolver.nearest(name, self.places.unknown)):
            raise self.places.unknown_error(misspelt)
        if entry is None:
            likely = resolver.nearest(name, [*map(place_name, self.first_rows), *self.places.unknown])
            raise table.refusal(
                None,
                f"none of rows {table.rows[0].number} to {table.rows[-1].number} is for {shorten(name)}."
                f"{resolver.did_you_mean(likely)} Add a row, or say under `rename` which means it.",
                *({"columns": {"country": heading}} for heading in self.places.headings_over(key)),
            )

    def labels(self, entry: ValueCell) -> list[str]:
        """Return the texts that may state the unit of a value."""
        beside = [self.indicator, *self.table.matching("units?")]
        return [self.table.label(entry.column), *(entry.row.cells[at] for at in beside if at is not None)]


@lru_cache(maxsize=512)
def _year(cell: str) -> int | None:
    found = _YEAR.fullmatch(ungrouped_year(cell))
    return int(found[1]) if found else None


def _is_header(cells: list[str]) -> bool:
    if len(cells) - cells.count("") < 2:
        return False
    if has_heading(cells, resolver.ANY_PLACE):
        # The World Bank's sheet of metadata has codes too.
        return not has_heading(cells, "tablename|specialnotes")
    return not cells[0] and all(_year(cell) for cell in cells if cell)

"""One number per country: populations, and birth and death rates."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from hpcopt.errors import InputError, shorten
from hpcopt.tables.countries import find_country, fold, place_key, place_name
from hpcopt.tables.dates import ungrouped_year
from hpcopt.tables.grids import Row
from hpcopt.tables.numbers import Numbers, is_blank, is_number
from hpcopt.tables.options import TableSource
from hpcopt.tables.places import (
    CODE,
    COUNTRY,
    INDICATOR,
    PROVINCE,
    REGION,
    Places,
    named_indicator,
    nearest,
    place_columns,
)
from hpcopt.tables.table import Table, has_heading, listed, quoted, read_table, without_garbage_collection

YEAR_HEADING = r"year|annee|ano|jahr|time(period)?"
_YEAR = re.compile(r"(?:yr|[xyf])?((?:1[89]|2[01])\d\d)(?:[.,]0+|\s*\[yr\d{4}\]|-\d\d-\d\d)?", re.IGNORECASE)


@dataclass(frozen=True)
class CountryValues:
    """Values by place key, in the file's own unit. Places without a value are not in `values`."""

    values: dict[str, float]
    notes: list[str]
    _no_value: Callable[[str], InputError] = field(repr=False, compare=False)

    def lookup(self, place: str) -> float:
        """The value of a place, by name or key. Raises InputError naming file, row and remedy if it has none."""
        if (key := place_key(place)) not in self.values:
            raise self._no_value(key)
        return self.values[key]


class _Entry(NamedTuple):
    year: int
    row: int
    cell: str
    column: int


@without_garbage_collection()
def read_country_values(source: TableSource, year: int, places: Sequence[str] = ()) -> CountryValues:
    """Each country's value for `year`, or the nearest year that has one. `places` are the job's own names."""
    remedy = source.spell('columns = { country = "...", value = "..." }')
    table = read_table(source, _is_header, f"headings such as country, value. Name the columns: {remedy}")
    table.drop_total()
    resolver = Places(table, places)
    entries, first_rows = _entries(table, resolver, year)
    numbers = Numbers(table, ((entry.row, entry.cell) for found in entries.values() for entry in found))
    values, other_years = {}, {}
    for key in sorted(entries):
        chosen = min({entry.year for entry in entries[key]}, key=lambda other: (abs(other - year), other))
        first, *repeats = (entry for entry in entries[key] if entry.year == chosen)
        values[key] = numbers.amount(first.row, first.cell, first.column)
        for entry in repeats:
            if numbers.amount(entry.row, entry.cell, entry.column) != values[key]:
                raise table.error(
                    entry.row,
                    f"{place_name(key)} has {entry.cell} here and {first.cell} in row {first.row}. "
                    "Remove one, or name the column that tells them apart:",
                    'columns = { year = "..." }',
                )
        if chosen != year:
            other_years[key] = chosen
    for key in other_years.keys() & resolver.own.values():  # the row of the right year may be misspelt
        if misspelt := nearest(place_name(key), resolver.unknown):
            raise resolver.unknown_error(misspelt)
    table.note(f"values for {len(values)} countries")
    if other_years:
        own_first = sorted(other_years, key=lambda key: key not in resolver.own.values())
        taken = listed(f"{place_name(key)} ({other_years[key]})" for key in own_first)
        table.note(f"no value for {year}, so took the nearest year for {taken}")
    resolver.note_left_out()

    def no_value(key: str) -> InputError:
        name = place_name(key)
        if key in first_rows:
            return table.error(first_rows[key], f"{name} has no value. Fill it in.")
        if misspelt := nearest(name, resolver.unknown):
            return resolver.unknown_error(misspelt)
        likely = nearest(name, map(place_name, values))
        return table.error(
            None,
            f"none of rows {table.rows[0].number} to {table.rows[-1].number} is for {shorten(name)}."
            f"{f' Did you mean {likely!r}?' if likely else ''} Add a row, or say which name means it:",
            f'rename = {{ "..." = "{name}" }}',
        )

    return CountryValues(values, table.notes, no_value)


@lru_cache(maxsize=512)
def _year(cell: str) -> int | None:
    found = _YEAR.fullmatch(ungrouped_year(cell))
    return int(found[1]) if found else None


def _is_header(cells: list[str]) -> bool:
    if len(cells) - cells.count("") < 2:
        return False
    if has_heading(cells, f"{COUNTRY}|{CODE}|{PROVINCE}|{REGION}"):
        # The World Bank's sheet of metadata has codes too.
        return not has_heading(cells, "tablename|specialnotes")
    return not cells[0] and all(_year(cell) for cell in cells if cell)


def _entries(table: Table, resolver: Places, year: int) -> tuple[dict[str, list[_Entry]], dict[str, int]]:
    """The cells with a value by place, and each place's first row."""
    name, code = place_columns(table)
    if name is None:
        name = table.column("country", PROVINCE, REGION) or 0
    year_column = table.column("year", YEAR_HEADING)
    indicator = table.column("indicator", INDICATOR)
    years = {index: found for index, heading in enumerate(table.headings) if (found := _year(heading))}
    if years and "value" not in table.source.options.columns:
        table.note(f"years as columns; country in {table.headings[name]!r}")
    else:
        value = _value_column(table, {name, code, year_column, indicator})
        years = {value: year}
        table.note(f"country in {table.headings[name]!r}; value in {table.headings[value]!r}")
    entries: dict[str, list[_Entry]] = defaultdict(list)
    first_rows: dict[str, int] = {}
    for number, cells in table.rows if indicator is None else _rows_of_indicator(table, indicator, name):
        filled = [index for index in years if not is_blank(cells[index])]
        if not filled and resolver.find(cells[name]) is None and not find_country("" if code is None else cells[code]):
            continue
        if key := resolver.key(number, cells[name], "" if code is None else cells[code]):
            first_rows.setdefault(key, number)
            row_year = None if year_column is None else _year(cells[year_column])
            if filled and year_column is not None and row_year is None:
                raise table.error(number, f"{shorten(cells[year_column])} is not a year. Write it as in 2014.")
            for index in filled:
                entries[key].append(_Entry(row_year or years[index], number, cells[index], index))
    return entries, first_rows


def _value_column(table: Table, taken: set[int | None]) -> int:
    if (found := table.column("value", r"(obs)?value")) is not None:
        return found
    free = [index for index, heading in enumerate(table.headings) if heading and index not in taken]
    numeric = [index for index in free if any(is_number(row.cells[index]) for row in table.rows)]
    return table.only("value", numeric or free)


def _rows_of_indicator(table: Table, indicator: int, name: int) -> list[Row]:
    texts = {fold(row.cells[indicator]): row for row in table.rows if row.cells[indicator] and row.cells[name]}
    names = [row.cells[indicator] for row in texts.values()]
    chosen = named_indicator(table, "value", names)
    if chosen is None and len(names) > 1:
        raise table.error(
            list(texts.values())[1].number,
            f"the file has several indicators: {listed(map(shorten, names))}. Name one:",
            f"indicators = {{ value = {quoted(names[0])} }}",
        )
    if names:
        table.note(f"indicator {chosen or names[0]!r}")
    return [row for row in table.rows if not chosen or fold(row.cells[indicator]) == fold(chosen)]

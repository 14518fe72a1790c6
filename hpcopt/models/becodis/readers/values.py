"""One number per country: populations, and birth and death rates."""

import re
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from hpcopt.errors import InputError, shorten
from hpcopt.tables.advice import with_advice
from hpcopt.tables.files.grids import Row
from hpcopt.tables.numbers import Numbers, is_blank, stands_for_number
from hpcopt.tables.options import TableSource
from hpcopt.tables.places.countries import find_country, is_country, place_key, place_name
from hpcopt.tables.places.resolver import (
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
from hpcopt.tables.table import has_heading, listed, read_table, without_garbage_collection
from hpcopt.tables.times.dates import ungrouped_year
from hpcopt.tables.units import base_in, in_ones, stated_unit, unit_in
from hpcopt.tables.words import fold

YEAR_HEADING = r"year|annee|ano|jahr|time(period)?"
_YEAR = re.compile(r"(?:yr|[xyf])?((?:1[89]|2[01])\d\d)(?:[.,]0+|\s*\[yr\d{4}\]|-\d\d-\d\d)?", re.IGNORECASE)
_NO_VALUE = r".*(id|code)|fips|m49|lat(itude)?|lon(g|gitude)?|rank"
_SHARE = "male|men|dens|growth|urban|rural|age[ds]?\\d|infant|child|under|maternal|percent|share|increase|sexratio"
_MOST_PEOPLE = 2e9  # more than any country has; so a table in thousands stays under a thousandth of it
_FEW_PEOPLE, _MANY_COUNTRIES = 100_000, 20


class Quantity(NamedTuple):
    """What the numbers are to be. `evidence` is found in the folded headings and indicators that could hold it."""

    evidence: str = ""
    are_people: bool = False
    per: int | None = None  # so many people, for a rate


POPULATION = Quantity(rf"^(?!.*({_SHARE}|rate)).*(pop|habit|people|persons|einwohner|poblac)", are_people=True)
BIRTH_RATE = Quantity(rf"^(?!.*({_SHARE}|expect)).*(birth|cbr|natal)", per=1000)
DEATH_RATE = Quantity(rf"^(?!.*({_SHARE})).*(death|cdr|mortal)", per=1000)
_ANY = Quantity()


@dataclass(frozen=True)
class CountryValues:
    """Values by place key, and where each came from. Places without a value are not in `values`."""

    values: dict[str, float]
    origins: dict[str, str]
    notes: list[str]


class _Entry(NamedTuple):
    year: int
    row: Row
    column: int

    @property
    def cell(self) -> str:
        return self.row.cells[self.column]


@without_garbage_collection()
def read_country_values(
    source: TableSource, year: int, places: Sequence[str] = (), quantity: Quantity = _ANY
) -> CountryValues:
    """Each country's value for `year`, or the nearest year that has one. Each of `places` is sure to have one."""

    def describe(found: CountryValues) -> str | None:
        shown = {key: found.values[key] for key in list(map(place_key, places)) or found.values}
        low, high = (1, _MOST_PEOPLE) if quantity.are_people else (0, quantity.per or float("inf"))
        if not shown or not all(low <= value <= high for value in shown.values()):
            return None
        return "gives " + listed((f"{shorten(place_name(key))} {value:,.10g}" for key, value in shown.items()), 3)

    return with_advice(lambda given: _ValueFile(given[0], year, places, quantity).read(), [source], describe)


class _ValueFile:
    def __init__(self, source: TableSource, year: int, places: Sequence[str], quantity: Quantity) -> None:
        expected = "headings such as country, value, or their names as columns.country and columns.value."
        self.table = table = read_table(source, _is_header, expected, lenient=True)
        table.drop_total()
        self.year, self.quantity, self.places = year, quantity, Places(table, places)
        self.needed = list(self.places.own.values())
        name, self.code = place_columns(table)
        self.name = (table.column("country", PROVINCE, REGION) or 0) if name is None else name
        self.year_column, self.indicator = table.column("year", YEAR_HEADING), table.column("indicator", INDICATOR)
        self.first_rows: dict[str, int] = {}
        self.unreadable = self.places.pass_over_slipped()

    def read(self) -> CountryValues:
        table, entries = self.table, self._entries()
        cells = {key: [(entry.row.number, entry.cell) for entry in found] for key, found in entries.items()}
        try:
            numbers = Numbers(table, (cell for found in cells.values() for cell in found))
        except InputError:
            if not self.needed:
                raise
            numbers = Numbers(table, (cell for key in self.needed for cell in cells.get(key, ())))
        values, taken = {}, {}
        for key in sorted(entries):
            chosen = min({entry.year for entry in entries[key]}, key=lambda other: (abs(other - self.year), other))
            found = [entry for entry in entries[key] if entry.year == chosen]
            try:
                values[key], taken[key] = self._value(key, found, numbers), found[0]
            except InputError:
                if key in self.needed or not self.needed:
                    raise
                self.unreadable.append(found[0].row.number)
        for key in self.needed:
            self._check_found(key, taken.get(key))
        origins = {}
        for key, entry in taken.items():
            values[key], origins[key] = self._in_own_unit(values[key], entry)
        if self.quantity.are_people:
            self._check_people(values, taken)
        table.note(f"values for {len(values)} countries")
        if others := [key for key in dict.fromkeys([*self.needed, *taken]) if taken[key].year != self.year]:
            years = listed(f"{place_name(key)} ({taken[key].year})" for key in others)
            table.note(f"no value for {self.year}, so took the nearest year for {years}")
        table.note_left_out(self.unreadable, "what cannot be read in rows of other places")
        self.places.note_left_out()
        return CountryValues(values, origins, table.notes)

    def _entries(self) -> dict[str, list[_Entry]]:
        """The cells with a value, by place."""
        table = self.table
        years = {index: found for index, heading in enumerate(table.headings) if (found := _year(heading))}
        if years and "value" not in table.source.options.columns:
            table.note(f"years as columns; country in {self._heading(self.name)}")
        else:
            years = {(value := self._value_column()): self.year}
            table.note(f"country in {self._heading(self.name)}; value in {self._heading(value)}")
        entries: dict[str, list[_Entry]] = defaultdict(list)
        for row in self._rows_of_indicator():
            name, code = row.cells[self.name], "" if self.code is None else row.cells[self.code]
            filled = [index for index in years if not is_blank(row.cells[index])]
            if self.year_column is not None and _is_remote(row.cells[self.year_column]):
                continue
            if not filled and self.places.find(name) is None and not find_country(code):
                continue
            try:
                if key := self.places.key(row.number, name, code):
                    self.first_rows.setdefault(key, row.number)
                    for index in filled:
                        entry = _Entry(self._year_of(row) or years[index], row, index)
                        entries[key].append(entry)
            except InputError:
                if not self.needed or self.places.may_be_own(name, code):
                    raise
                self.unreadable.append(row.number)
        return entries

    def _heading(self, index: int) -> str:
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
            taken = {self.name, self.code, self.year_column, self.indicator}
            free = [index for index, heading in enumerate(table.headings) if heading and index not in taken]
            numeric = [index for index in free if any(stands_for_number(row.cells[index]) for row in table.rows)]
            found = table.only("value", numeric or free, self.quantity.evidence)
        heading = fold(table.headings[found])
        if re.fullmatch(_NO_VALUE, heading) and not re.search(self.quantity.evidence, heading):
            better = [name for name in table.headings if re.search(self.quantity.evidence, fold(name))]
            raise table.refusal(
                table.header.number,
                f"{self._heading(found)} labels the places, and does not measure them. If it does, head it 'value'.",
                *({"columns": {"value": name}} for name in better),
            )
        return found

    def _rows_of_indicator(self) -> list[Row]:
        table, at = self.table, self.indicator
        if at is None:
            return table.rows
        texts = {fold(row.cells[at]): row for row in table.rows if row.cells[at] and row.cells[self.name]}
        names = [row.cells[at] for row in texts.values()]
        chosen = named_indicator(table, "value", names)
        if chosen is None and len(names) > 1:
            raise table.refusal(
                list(texts.values())[1].number,
                f"the file has several indicators: {listed(map(shorten, names))}. Name one as indicators.value.",
                *({"indicators": {"value": name}} for name in names if re.search(self.quantity.evidence, fold(name))),
            )
        if names:
            table.note(f"indicator {chosen or names[0]!r}")
        return [row for row in table.rows if not chosen or fold(row.cells[at]) == fold(chosen)]

    def _value(self, key: str, entries: list[_Entry], numbers: Numbers) -> float:
        first, *repeats = entries
        value = numbers.amount(first.row.number, first.cell, first.column)
        for entry in repeats:
            if numbers.amount(entry.row.number, entry.cell, entry.column) != value:
                pairs = zip(self.table.headings, first.row.cells, entry.row.cells, strict=True)
                years = [name for name, one, other in pairs if one != other and _year(one) and _year(other)]
                raise self.table.refusal(
                    entry.row.number,
                    f"{place_name(key)} has {entry.cell} here and {first.cell} in row {first.row.number}. "
                    "Remove one, or name a column of years as columns.year.",
                    *({"columns": {"year": name}} for name in years if name != self.table.headings[first.column]),
                )
        return value

    def _check_found(self, key: str, entry: _Entry | None) -> None:
        table, name = self.table, place_name(key)
        if entry is None and key in self.first_rows:
            raise table.error(self.first_rows[key], f"{name} has no value. Fill it in.")
        # Even if another year has a value, the row of the right year may be misspelt.
        is_missed = (entry is None or entry.year != self.year) and is_country(key)
        if is_missed and (misspelt := nearest(name, self.places.unknown)):
            raise self.places.unknown_error(misspelt)
        if entry is None:
            likely = nearest(name, [*map(place_name, self.first_rows), *self.places.unknown])
            raise table.refusal(
                None,
                f"none of rows {table.rows[0].number} to {table.rows[-1].number} is for {shorten(name)}."
                f"{f' Did you mean {likely!r}?' if likely else ''} Add a row, or say under `rename` which means it.",
                *({"columns": {"country": heading}} for heading in self.places.headings_over(key)),
            )

    def _labels(self, entry: _Entry) -> list[str]:
        """All that may state the unit of a value."""
        headings = self.table.headings
        beside = [self.indicator, *(at for at, name in enumerate(headings) if fold(name) in ("unit", "units"))]
        return [self.table.label(entry.column), *(entry.row.cells[at] for at in beside if at is not None)]

    def _in_own_unit(self, value: float, entry: _Entry) -> tuple[float, str]:
        """The value as the model needs it, and where it came from."""
        table, labels, unit = self.table, self._labels(entry), ""
        place = f"{shorten(str(entry.row.cells[self.name]))} under {self._heading(self.name)}"
        if self.quantity.are_people and (found := stated_unit(table, labels)) not in (None, "ones"):
            value, unit = in_ones(value, found), f", in {found}"
        if per := self.quantity.per:
            if count := next(filter(unit_in, labels), None):
                raise table.error(entry.row.number, f"{shorten(count)} is a count: expected a rate per {per} people.")
            if (base := next(filter(None, map(base_in, labels)), per)) != per:
                value, unit = value * per / base, f", per {base:,}"
        column = self._heading(entry.column)
        return value, f"{table.source.path.name}, row {entry.row.number} ({place}), {entry.cell} under {column}{unit}"

    def _check_people(self, values: dict[str, float], taken: dict[str, _Entry]) -> None:
        """Numbers in thousands or millions that do not say so."""
        table = self.table
        unsaid = {key: values[key] for key, entry in taken.items() if not stated_unit(table, self._labels(entry))}
        countries = [value for key, value in unsaid.items() if is_country(key)]
        are_few = len(countries) >= _MANY_COUNTRIES and statistics.median(countries) < _FEW_PEOPLE
        for key in filter(unsaid.__contains__, self.needed):
            if max(unsaid.values()) < _MOST_PEOPLE / 1000 and (unsaid[key] % 1 or are_few):
                units = ["thousands"] * (max(unsaid.values()) >= 2000 or not are_few)
                units += ["millions"] * (max(unsaid.values()) < _MOST_PEOPLE / 1e6)
                raise table.refusal(
                    taken[key].row.number,
                    f"{place_name(key)} has {unsaid[key]:,.10g}, which looks like thousands or millions of people. "
                    'Say unit = "ones" if it is not.',
                    *({"unit": unit} for unit in units),
                )
            if is_country(key) and unsaid[key] < _FEW_PEOPLE:
                table.note(f'{place_name(key)} has only {unsaid[key]:,.10g} people. If not, give unit = "thousands"')


@lru_cache(maxsize=512)
def _year(cell: str) -> int | None:
    found = _YEAR.fullmatch(ungrouped_year(cell))
    return int(found[1]) if found else None


def _is_remote(cell: str) -> bool:
    """A year of history. One of one or two digits may be a short spelling."""
    return re.fullmatch(r"-\d+|0|[1-9]\d\d|1[0-7]\d\d", cell) is not None


def _is_header(cells: list[str]) -> bool:
    if len(cells) - cells.count("") < 2:
        return False
    if has_heading(cells, f"{COUNTRY}|{CODE}|{PROVINCE}|{REGION}"):
        # The World Bank's sheet of metadata has codes too.
        return not has_heading(cells, "tablename|specialnotes")
    return not cells[0] and all(_year(cell) for cell in cells if cell)

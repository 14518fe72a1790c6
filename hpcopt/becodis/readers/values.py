"""One number per country: populations, and birth and death rates."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

from hpcopt.becodis.readers.value_table import ValueCell, ValueTable
from hpcopt.errors import InputError, shorten
from hpcopt.tables.advice import with_advice
from hpcopt.tables.numbers import Numbers
from hpcopt.tables.options import TableSource
from hpcopt.tables.places.countries import is_country, place_key, place_name
from hpcopt.tables.table import listed
from hpcopt.tables.units import base_in, in_ones, stated_unit, unit_in

_SHARE = "male|men|dens|growth|urban|rural|age[ds]?\\d|infant|child|under|maternal|percent|share|increase|sexratio"
_MOST_PEOPLE = 2e9  # No country has more, so a table in thousands stays under a thousandth of this.
_FEW_PEOPLE, _MANY_COUNTRIES = 100_000, 20


class Quantity(NamedTuple):
    """The kind of value that is wanted. `evidence` is a pattern for the folded headings and indicators that hold it."""

    evidence: str = ""
    are_people: bool = False
    per: int | None = None  # A rate refers to this number of people.


POPULATION = Quantity(rf"^(?!.*({_SHARE}|rate)).*(pop|habit|people|persons|einwohner|poblac)", are_people=True)
BIRTH_RATE = Quantity(rf"^(?!.*({_SHARE}|expect)).*(birth|cbr|natal)", per=1000)
DEATH_RATE = Quantity(rf"^(?!.*({_SHARE})).*(death|cdr|mortal)", per=1000)
_ANY = Quantity()


class CountryValues(NamedTuple):
    """Values by place key, and where each came from. Places without a value are not in `values`."""

    values: dict[str, float]
    origins: dict[str, str]
    notes: list[str]


def read_country_values(
    source: TableSource, year: int, places: Sequence[str] = (), quantity: Quantity = _ANY
) -> CountryValues:
    """Read each country's value for `year`, or the nearest year that has one. Each of `places` is sure to have one."""

    def describe(found: CountryValues) -> str | None:
        shown = {key: found.values[key] for key in list(map(place_key, places)) or found.values}
        low, high = (1, _MOST_PEOPLE) if quantity.are_people else (0, quantity.per or float("inf"))
        if not shown or not all(low <= value <= high for value in shown.values()):
            return None
        return "gives " + listed((f"{shorten(place_name(key))} {value:,.10g}" for key, value in shown.items()), 3)

    return with_advice(lambda given: _read(given[0], year, places, quantity), [source], describe)


def _read(source: TableSource, year: int, places: Sequence[str], quantity: Quantity) -> CountryValues:
    file = ValueTable(source, year, places, quantity.evidence)
    table, entries = file.table, file.entries()
    cells = {key: [(entry.row.number, entry.cell) for entry in found] for key, found in entries.items()}
    try:
        numbers = Numbers(table, (cell for found in cells.values() for cell in found))
    except InputError:
        if not file.needed:
            raise
        numbers = Numbers(table, (cell for key in file.needed for cell in cells.get(key, ())))
    values, taken = {}, {}
    for key in sorted(entries):
        chosen = min({entry.year for entry in entries[key]}, key=lambda other: (abs(other - year), other))
        found = [entry for entry in entries[key] if entry.year == chosen]
        try:
            values[key], taken[key] = file.value(key, found, numbers), found[0]
        except InputError:
            if key in file.needed or not file.needed:
                raise
            file.unreadable.append(found[0].row.number)
    for key in file.needed:
        file.check_found(key, taken.get(key))
    origins = {}
    for key, entry in taken.items():
        values[key], origins[key] = _in_own_unit(file, quantity, values[key], entry)
    if quantity.are_people:
        _check_people(file, values, taken)
    table.note(f"values for {len(values)} countries")
    if others := [key for key in dict.fromkeys([*file.needed, *taken]) if taken[key].year != year]:
        years = listed(f"{place_name(key)} ({taken[key].year})" for key in others)
        table.note(f"no value for {year}, so took the nearest year for {years}")
    table.note_left_out(file.unreadable, "what cannot be read in rows of other places")
    file.places.note_left_out()
    return CountryValues(values, origins, table.notes)


def _in_own_unit(file: ValueTable, quantity: Quantity, value: float, entry: ValueCell) -> tuple[float, str]:
    """Return the value in the model's unit, and a text on where it came from."""
    table, labels, unit = file.table, file.labels(entry), ""
    place = f"{shorten(str(entry.row.cells[file.name]))} under {file.heading(file.name)}"
    if quantity.are_people and (found := stated_unit(table, labels)) not in (None, "ones"):
        value, unit = in_ones(value, found), f", in {found}"
    if per := quantity.per:
        if count := next(filter(unit_in, labels), None):
            raise table.error(entry.row.number, f"{shorten(count)} is a count: expected a rate per {per} people.")
        if (base := next(filter(None, map(base_in, labels)), per)) != per:
            value, unit = value * per / base, f", per {base:,}"
    column = file.heading(entry.column)
    return value, f"{table.source.path.name}, row {entry.row.number} ({place}), {entry.cell} under {column}{unit}"


def _check_people(file: ValueTable, values: dict[str, float], taken: dict[str, ValueCell]) -> None:
    """Refuse populations that look like thousands or millions, though the table does not say so."""
    table = file.table
    unsaid = {key: values[key] for key, entry in taken.items() if not stated_unit(table, file.labels(entry))}
    countries = [value for key, value in unsaid.items() if is_country(key)]
    are_few = len(countries) >= _MANY_COUNTRIES and statistics.median(countries) < _FEW_PEOPLE
    for key in filter(unsaid.__contains__, file.needed):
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

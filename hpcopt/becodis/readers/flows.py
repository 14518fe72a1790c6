"""People who moved between countries."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hpcopt.becodis.readers.value_table import YEAR_HEADING
from hpcopt.errors import shorten
from hpcopt.tables.advice import with_advice
from hpcopt.tables.files.headers import read_table
from hpcopt.tables.numbers import Numbers, is_blank, is_number
from hpcopt.tables.options import TableSource
from hpcopt.tables.places.countries import find_country, place_key, place_name
from hpcopt.tables.places.resolver import Places, did_you_mean, nearest
from hpcopt.tables.table import Table, has_heading
from hpcopt.tables.times.dates import ungrouped_year
from hpcopt.tables.units import in_ones, stated_units
from hpcopt.tables.words import fold

_ENDS = {"origin": r"orig(in)?|origine|from|source", "destination": r"dest(ination)?|to|target"}
_FLOW = r"flows?|value|migrants|people|count"
_PERIOD = re.compile(r"(?<!\d)((?:19|20)\d\d)(?:\D{1,4}((?:19|20)\d\d)|[-–/](\d\d))?(?!\d)")


class Flows(NamedTuple):
    """The people who moved from `places[i]` to `places[j]` in one period, as `matrix[i, j]`. The diagonal is zero."""

    places: tuple[str, ...]  # The place keys are sorted.
    matrix: np.ndarray
    period_years: float | None  # None if the file does not tell
    notes: list[str]


class _Flow(NamedTuple):
    origin: str | None
    destination: str | None
    names: tuple[str, str]
    row: int
    cell: str
    column: int


class _Period(NamedTuple):
    start: int
    years: int | None


def read_flows(source: TableSource, year: int, places: Sequence[str] = ()) -> Flows:
    """Read the flows of the period that holds `year`, or of the nearest. Each of `places` is sure to be there."""

    def describe(flows: Flows) -> str:
        return f"gives {flows.matrix.sum():,.10g} people between {len(flows.places)} countries"

    return with_advice(lambda given: _read(given[0], year, places), [source], describe)


def _read(source: TableSource, year: int, places: Sequence[str]) -> Flows:
    own = {fold(name) for name in (*places, *source.options.rename)}

    def is_header(cells: list[str]) -> bool:
        names = list(filter(None, cells))
        if _has_ends(cells) or any(map(is_number, names)):
            return _has_ends(cells)
        return 2 * sum(fold(name) in own or find_country(name) is not None for name in names) >= max(len(names) - 1, 2)

    expected = "origin, destination and flow, their names under `columns`, or the countries of a square matrix."
    table = read_table(source, is_header, expected)
    table.drop_total()
    resolver = Places(table, places)
    if _has_ends(table.headings) or source.options.columns:
        flows, period_years = _listed_flows(table, resolver, year)
    else:
        flows, period_years = _matrix_flows(table, resolver), None
    for name in resolver.unknown:
        raise resolver.unknown_error(name, may_leave_out=True)
    resolver.note_left_out()
    keys = sorted({key for flow in flows for key in (flow.origin, flow.destination) if key})
    for name in places:
        if place_key(name) not in keys:
            hint = did_you_mean(nearest(name, map(place_name, keys)))
            problem = f"no flows from or to {shorten(name)}.{hint}"
            raise table.error(None, f"{problem} Add a row for it, with a flow of 0 if nobody travels.")
    matrix = _matrix(table, keys, flows)
    table.note(f"flows between {len(keys)} countries")
    return Flows(tuple(keys), matrix, period_years, table.notes)


def _matrix(table: Table, keys: list[str], flows: list[_Flow]) -> np.ndarray:
    numbers = Numbers(table, ((flow.row, flow.cell) for flow in flows), counts=True)
    units = stated_units(table, {at: [table.label(at)] for at in {flow.column for flow in flows}}, "flows")
    position = {key: index for index, key in enumerate(keys)}
    renamed = set(map(fold, table.source.options.rename))
    matrix = np.zeros((len(keys), len(keys)))
    seen: dict[tuple[str, ...], tuple[float, int]] = {}
    missing = []
    for origin, destination, names, row, cell, column in flows:
        if not origin or not destination or origin == destination:
            continue
        if is_blank(cell):
            missing.append(row)
            continue
        value = in_ones(numbers.non_negative(row, cell, column), units[column])
        # Places that the job renames to one country are added up; any other pair may have one value only.
        pair = (origin, destination, *(name for name in names if renamed and fold(name) in renamed))
        if pair not in seen:
            seen[pair] = value, row
            matrix[position[origin], position[destination]] += value
        elif seen[pair][0] != value:
            first, second = (next(one.cells for one in table.rows if one.number == at) for at in (seen[pair][1], row))
            pairs = enumerate(zip(first, second, strict=True))
            years = [at for at, (one, other) in pairs if _period(one) and _period(other) and one != other]
            raise table.refusal(
                row,
                f"the flow from {place_name(origin)} to {place_name(destination)} is {cell} here and "
                f"{seen[pair][0]:.10g} in row {seen[pair][1]}. Keep one, or name a column of years as columns.year.",
                *({"columns": {"year": table.headings[at]}} for at in years if at != column),
            )
    table.note_left_out(missing, "flows without a number, which count as 0")
    return matrix


def _end_patterns(role: str) -> tuple[str, str]:
    """Return the patterns for the headings of the origins' or destinations' names, and of their codes."""
    end = f"(country(of)?)?({_ENDS[role]})(country)?"
    return f"{end}(name)?", f"{end}(id|code|iso[23]?)|iso[23]?({_ENDS[role]})"


def _has_ends(cells: list[str]) -> bool:
    return all(has_heading(cells, "|".join(_end_patterns(role))) for role in _ENDS)


def _end_columns(table: Table, role: str) -> tuple[int, int | None]:
    names, codes = _end_patterns(role)
    name = table.column(role, names, codes)
    code = next(iter(table.matching(codes)), None)
    return table.only(role, [] if name is None else [name]), code


def _listed_flows(table: Table, resolver: Places, year: int) -> tuple[list[_Flow], float | None]:
    ends = [_end_columns(table, role) for role in _ENDS]
    year_column = table.column("year", YEAR_HEADING, r"period|year0")
    column, period = _flow_column(table, {year_column, *ends[0], *ends[1]}, year)
    (origin, _), (destination, _) = ends
    rows = [row for row in table.rows if (row.cells[origin] and row.cells[destination]) or is_number(row.cells[column])]
    if year_column is not None and rows:
        periods = {text: _period(text) for text in {row.cells[year_column] for row in rows}}
        for number, cells in rows:
            if periods[cells[year_column]] is None:
                raise table.error(number, f"{shorten(cells[year_column])} is not a year, or a period such as 2005-2010")
        period = _nearest_period(filter(None, periods.values()), year)
        rows = [row for row in rows if periods[row.cells[year_column]] == period]
        starts = {other.start for other in periods.values() if other}
        if period.years is None and starts & {period.start - 1, period.start + 1}:
            period = _Period(period.start, 1)
    roles = {"origin": origin, "destination": destination, "flow": column}
    table.note("; ".join(f"{role} in {table.headings[at]!r}" for role, at in roles.items()))
    if period:
        span = f"{period.start} to {period.start + period.years}" if period.years else period.start
        holds = period.start <= year < period.start + (period.years or 1)
        table.note(f"flows of {span}" + ("" if holds else f", the nearest to {year}"))
    flows = []
    for number, cells in rows:
        source, target = (resolver.key(number, cells[name], "" if code is None else cells[code]) for name, code in ends)
        flows.append(_Flow(source, target, (cells[origin], cells[destination]), number, cells[column], column))
    return flows, float(period.years) if period and period.years else None


def _flow_column(table: Table, taken: set[int | None], year: int) -> tuple[int, _Period | None]:
    column = table.column("flow", _FLOW)
    if column is None:
        free = list(table.unused({*taken, *table.matching("region.*")}))
        periods = {index: period for index in free if (period := _period(table.headings[index]))}
        if periods:
            chosen = _nearest_period(periods.values(), year)
            column = table.only("flow", [index for index, period in periods.items() if period == chosen])
            if chosen.years is None and {(chosen.start - 1, None), (chosen.start + 1, None)} & set(periods.values()):
                return column, _Period(chosen.start, 1)
        else:
            numeric = [index for index in free if any(is_number(row.cells[index]) for row in table.rows)]
            column = table.only("flow", numeric, "flow|migra|people|count$|travel|passenger")
    return column, _period(table.headings[column])


def _period(text: str) -> _Period | None:
    found = _PERIOD.search(ungrouped_year(text))
    if not found:
        return None
    start = int(found[1])
    if found[2] or found[3]:
        return _Period(start, (int(found[2] or found[3]) - start) % 100 or 1)
    # Abel and Sander name each of their five-year periods by its first year.
    return _Period(start, 5 if fold(text).startswith("countryflow") else None)


def _nearest_period(periods: Iterable[_Period], year: int) -> _Period:
    def distance(period: _Period) -> tuple[int, int, int]:
        years = period.years or 1
        return max(period.start - year, year - (period.start + years - 1), 0), period.start, years

    return min(periods, key=distance)


def _matrix_flows(table: Table, resolver: Places) -> list[_Flow]:
    table.note("a square matrix, with origins as rows and destinations as columns")
    header = table.header
    columns = [[row.cells[index] for row in table.rows] for index in range(len(header.cells))]
    names = [sum(not is_number(cell) and bool(resolver.find(cell)) for cell in cells) for cells in columns]
    labels = names.index(max(names))
    destinations = {
        index: resolver.key(header.number, name)
        for index, name in enumerate(header.cells)
        if name and index != labels and (resolver.find(name) or any(map(is_number, columns[index])))
    }
    flows = []
    for number, cells in table.rows:
        if any(is_number(cells[index]) for index in destinations) or resolver.find(cells[labels]):
            origin = resolver.key(number, cells[labels])
            flows += [
                _Flow(origin, key, (cells[labels], header.cells[index]), number, cells[index], index)
                for index, key in destinations.items()
            ]
    return flows

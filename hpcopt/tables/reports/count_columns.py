"""Telling which columns of a table of reports hold counts, and of which measure and place."""

import re
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass

from hpcopt.errors import shorten
from hpcopt.tables.options import MEASURES
from hpcopt.tables.places.countries import place_name
from hpcopt.tables.places.resolver import Places, nearest
from hpcopt.tables.reports.dates import DATE
from hpcopt.tables.reports.labels import best_labels, measure_of, split_heading
from hpcopt.tables.table import has_heading, listed
from hpcopt.tables.words import fold

_VALUE = r"values?|count|number|total"
_COUNT = r"count(?!r|y)|number|total|value|cum"

# Each measure and place has the rest of each candidate column's heading.
_Groups = dict[tuple[str, str], dict[int, str]]


@dataclass(frozen=True)
class CountColumn:
    """A column of counts. What its heading does not say, each row does."""

    index: int
    measure: str = ""
    place: str = ""
    date: str = ""


def count_columns(places: Places, used: set[int | None], has_places: bool, has_indicators: bool) -> list[CountColumn]:
    """Choose among the columns that are not `used`. The flags say whether some column names places, or indicators."""
    table, is_daily = places.table, places.table.source.options.counts == "daily"
    named = {measure: at for measure in MEASURES if (at := table.named_column(measure)) is not None}
    free = table.unused({*used, *named.values()})
    if (value := table.named_column("value")) is not None and not named:
        return [CountColumn(value)]
    columns = [CountColumn(at, measure) for measure, at in named.items()]
    groups = _by_measure_and_place(places, free, named, may_name_places=not (has_places or named))
    is_wide = any(place for _, place in groups)
    for (measure, place), labels in groups.items():
        if place or not is_wide:  # Beside the countries' columns, one without a country is their total.
            columns.append(CountColumn(table.only(measure, best_labels(labels, is_daily)), measure, place))
    if columns:
        return columns
    if not has_places and any(map(places.knows, free.values())):
        return [CountColumn(at, place=name) for at, name in free.items() if not has_heading([name], "|".join(DATE[2:]))]
    if (value := table.column("value", _VALUE)) is None:
        if not has_indicators and not table.source.options.measure:
            table.only("cases", [])
        likely = best_labels({at: name for at, name in free.items() if re.search(_COUNT, fold(name))}, is_daily)
        value = table.only("value", list(free), "|".join(f"^{fold(free[at])}$" for at in likely) or _COUNT)
    return [CountColumn(value)]


def _by_measure_and_place(
    places: Places, free: dict[int, str], named: Container[str], may_name_places: bool
) -> _Groups:
    """Group the columns whose headings name a measure, unless the job has `named` that measure's column."""
    groups: _Groups = defaultdict(dict)
    for at, heading in free.items():
        if (measure := measure_of(heading)) and measure not in named:
            place, label = split_heading(heading, places.knows) if may_name_places else ("", heading)
            groups[measure, place][at] = label
    without_places = {
        (measure, ""): {at: free[at] for key in groups if key[0] == measure for at in groups[key]}
        for measure, _ in groups
    }
    names = {place for _, place in groups}
    known = list(filter(places.knows, names - {""}))
    if "" in names and not any(len(name) > 3 or name.isupper() or places.may_be_own(name) for name in known):
        return without_places  # The words of "ConfCases" or "cases_ma" qualify the plain column beside them.
    if known or not names:
        return groups
    if places.table.source.options.country:
        return without_places
    own = list(map(place_name, places.own.values()))
    if any(nearest(name, own) for name in names):
        return groups  # A heading seems to misspell one of the job's places, which is reported with its counts.
    columns = {m: next(iter(found.values())) for m in MEASURES if (found := without_places.get((m, "")))}
    raise places.table.refusal(
        places.table.header.number,
        f"{listed(sorted(set(map(shorten, names))))} in the headings is no country, and none of the job's places. "
        "If the counts are of the job's place, name their headings as columns.cases and columns.deaths.",
        *[{"columns": columns}] * (len(own) == 1 and all(len(found) < 2 for found in without_places.values())),
    )

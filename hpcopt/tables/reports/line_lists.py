"""Tables with a row for each person, whose rows are counted."""

import itertools
import re
from collections.abc import Container

from hpcopt.errors import shorten
from hpcopt.tables.numbers import is_blank, is_number
from hpcopt.tables.reports.dates import date_columns
from hpcopt.tables.reports.labels import measure_of
from hpcopt.tables.table import Table, has_heading
from hpcopt.tables.words import fold

_ID = r"(case|patient|person|record)(id|no|number)|id|patient"
_TRAIT = r"age(years?|group)?|sex|gender|outcome|status"
_YES_OR_NO = r"died|dead|death|hospitali[sz]ed"
_STATUS = r".*(status|class|definition|result).*"
_NO_CASE = r"discarded|excluded|nota?case|non?case|negative|ruledout|omit.*"
_DEAD = {"died", "dead", "death", "deceased"}
_DEATH_DATE = r".*(death|died|deces).*"
_ONSET = r"^(?!.*(birth|death|died|deces|outcome|discharge|recover))"


def is_line_list(table: Table, used: Container[int | None]) -> bool:
    """Tell from the job's options, or else from the headings, whether rows are people. `used` columns hold places."""
    options = table.source.options
    if options.counts or options.columns.keys() & {"cases", "deaths", "value"}:
        return options.counts == "rows"
    if not has_heading(table.headings, _TRAIT):
        return False
    named = {at: fold(name) for at, name in enumerate(table.headings) if at not in used}
    numbers = {at: [row.cells[at] for row in table.rows if is_number(row.cells[at])] for at in named}
    identities = [at for at in named if re.fullmatch(_ID, named[at]) and len(set(numbers[at])) == len(numbers[at])]
    personal = {*identities, *(at for at in named if re.fullmatch(_TRAIT, named[at]))}
    personal |= {at for at in named if re.fullmatch(_YES_OR_NO, named[at]) and set(numbers[at]) <= {"0", "1"}}
    if len(personal) < 2:
        return False
    numeric = [at for at in named.keys() - personal - set(date_columns(table)) if numbers[at]]
    if any(measure_of(table.headings[at]) for at in numeric):
        return False
    if numeric and identities:
        message = (
            'there may be a row for each person, which counts = "rows" would count. If instead a column counts '
            "people, name it as columns.cases."
        )
        may_count = any(all(map(str.isdecimal, numbers[at])) for at in numeric)
        raise table.refusal(table.header.number, message, *[{"counts": "rows"}] * (not may_count))
    return not numeric


def line_list_dates(table: Table) -> tuple[int, int | None]:
    """Return the column that dates a case, and the one that dates a death, if any. An outcome does not say when."""
    if (deaths := table.named_column("deaths")) is None:
        deaths = next((at for at in table.matching(_DEATH_DATE) if "date" in fold(table.headings[at])), None)
    if (cases := table.named_column("date")) is None:
        dated = [at for at in date_columns(table) if at != deaths and re.search(_ONSET, fold(table.headings[at]))]
        cases = table.only("date", dated)
    return cases, deaths


def check_people(table: Table, deaths: int | None) -> None:
    """Refuse rows that are no cases, and note deaths without a date."""
    for (number, cells), at in itertools.product(table.rows, table.matching(_STATUS)):
        if re.fullmatch(_NO_CASE, fold(cells[at])):
            found = f"{shorten(cells[at])} under {shorten(table.headings[at])}"
            raise table.error(number, f"every row counts as a case, and this one has {found}. Remove such rows.")
    if deaths is not None:
        undated = [row for row in table.rows if is_blank(row.cells[deaths]) and _DEAD & set(map(fold, row.cells))]
        table.note_left_out((row.number for row in undated), f"{len(undated)} deaths that have no date")

"""Tables with a row for each person, whose rows are counted."""

import re
from collections.abc import Iterable

from hpcopt.tables.countries import fold
from hpcopt.tables.labels import measure_of
from hpcopt.tables.numbers import is_number
from hpcopt.tables.report_dates import date_columns
from hpcopt.tables.table import Table

_ID = r"(case|patient|person|record)?(id|no|number)|case|patient"
_PERSON = rf"{_ID}|age(years?|group)?|sex|gender|outcome|status|died|dead|death|hospitali[sz]ed"
_DEATH_DATE = r".*(death|died|deces).*"
_ONSET = r"^(?!.*(birth|death|died|deces|outcome|discharge|recover))"


def is_line_list(table: Table, used: Iterable[int | None]) -> bool:
    """Said by the job, or plain from the headings. `used` are the columns of places."""
    options = table.source.options
    if options.counts or options.columns.keys() & {"cases", "deaths", "value"}:
        return options.counts == "rows"
    personal = [at for at, name in enumerate(table.headings) if re.fullmatch(_PERSON, fold(name))]
    if len(personal) < 2:
        return False
    others = set(range(len(table.headings))) - {*personal, *used, *date_columns(table)}
    numeric = [at for at in others if any(is_number(row.cells[at]) for row in table.rows[:50])]
    if any(measure_of(table.headings[at]) for at in numeric):
        return False
    identities = [at for at in personal if re.fullmatch(_ID, fold(table.headings[at]))]
    if numeric and any(len({row.cells[at] for row in table.rows}) == len(table.rows) for at in identities):
        message = "there seems to be a row for each person. If one column counts people, name it as columns.cases."
        raise table.refusal(table.header.number, message, {"counts": "rows"})
    return not numeric


def line_list_dates(table: Table) -> tuple[int, int | None]:
    """The column that dates a case, and the one that dates a death, if any. An outcome does not say when."""
    headed = [at for at, name in enumerate(table.headings) if re.fullmatch(_DEATH_DATE, fold(name))]
    deaths = table.named_column("deaths")
    if deaths is None:
        deaths = next((at for at in headed if "date" in fold(table.headings[at])), None)
    if (cases := table.named_column("date")) is None:
        dated = [at for at in date_columns(table) if at != deaths and re.search(_ONSET, fold(table.headings[at]))]
        cases = table.only("date", dated)
    return cases, deaths

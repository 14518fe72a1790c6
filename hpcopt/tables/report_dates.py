"""The date of each row of reports: from a column of dates, of weeks, or of days or weeks by their numbers."""

import re
from collections.abc import Callable
from datetime import date, timedelta
from itertools import pairwise

from hpcopt.errors import shorten
from hpcopt.tables.countries import fold
from hpcopt.tables.dates import WEEK, iso_weeks_under, looks_like_date
from hpcopt.tables.numbers import is_blank, is_number
from hpcopt.tables.table import Table, has_heading

_DAY = r"(epi|outbreak)?(days?|jour|dia|tag)(no|num(ber)?|index)?"
DATE = (
    r"date|datum|fecha",
    r"(?!update).*(?<!up)date|date.*|asof",
    rf"{_DAY}|data|time(stamp)?|(epi|iso|mmwr|year|calendar)?(week(?!ly).*|semaine|semana|woche)|kalenderwoche|wk|kw",
)
_NUMBERED = re.compile(r"(?:[^\W\d]+\.? ?)?(\d{1,4}(?:\.0+)?|\d(?:\.\d+)?[eE]\+0?[0-3])")  # 12, W12, week 12

DateOfRow = Callable[[list[str]], str]  # as a text that `read_dates` can read


def date_columns(table: Table) -> list[int]:
    """Those that hold dates, whatever their headings."""
    sample, date_format = table.rows[:50], table.source.options.date_format
    return [
        index
        for index, heading in enumerate(table.headings)
        if any(looks_like_date(row.cells[index], date_format) for row in sample)
        and (not any(is_number(row.cells[index]) for row in sample) or has_heading([heading], "|".join(DATE)))
    ]


def date_column(table: Table) -> int:
    if (named := table.named_column("date")) is not None:
        return named
    if len(dated := date_columns(table)) == 1:
        return dated[0]
    found = table.column("date", *DATE)
    return table.only("date", dated) if found is None else found


def date_reader(table: Table, at: int, start: date | None) -> tuple[DateOfRow, set[int]]:
    """How to get a row's date from column `at`, and all the columns that it uses. Numbers count from `start`."""
    heading, cells = fold(table.headings[at]), {row.cells[at] for row in table.rows if not is_blank(row.cells[at])}
    is_week, is_day = re.fullmatch(WEEK, heading), re.fullmatch(_DAY, heading)
    if table.source.options.date_format:
        return lambda row: row[at], {at}
    numbers = {cell: round(float(found[1])) for cell in cells if (found := _NUMBERED.fullmatch(cell))}
    if not ((is_week or is_day) and 2 * len(numbers) > len(cells)):
        weeks = iso_weeks_under(heading, cells)
        return lambda row: weeks.get(row[at], row[at]), {at}
    year = table.column("year", r"(epi|iso|mmwr)?year|annee|ano|jahr")
    month = next((index for index, name in enumerate(table.headings) if fold(name) in ("month", "mois", "mes")), None)
    if year is not None and is_week:
        return lambda row: f"{row[year]}-W{numbers[row[at]]}" if row[at] in numbers else row[at], {at, year}
    if year is not None and month is not None:
        return lambda row: f"{row[year]}-{row[month]}-{row[at]}" if row[at] in numbers else row[at], {at, year, month}
    if year is not None or month is not None:
        raise table.error(None, f"{shorten(table.headings[at])} holds only a part of the date. Add a column of dates.")
    dates = _counted_from(table, table.headings[at], numbers, start, "week" if is_week else "day")
    return lambda row: dates.get(row[at], row[at]), {at}


def _counted_from(table: Table, heading: str, numbers: dict[str, int], start: date | None, unit: str) -> dict[str, str]:
    if start is None:
        message = f"{shorten(heading)} holds {unit} numbers. Give the job's `start`, which is the date of {unit} 1."
        raise table.error(table.header.number, message)
    order = sorted(set(numbers.values()))
    if unit == "week" and order[0] <= 2 and order[-1] in (52, 53) and any(b - a > 4 for a, b in pairwise(order)):
        raise table.error(None, f"the weeks under {shorten(heading)} seem to run into a new year. Add a column 'year'.")
    first, days = min(order[0], 1), 7 if unit == "week" else 1
    table.note(f"took {unit} {first} to be {start}, the job's start")
    return {cell: str(start + timedelta(days * (number - first))) for cell, number in numbers.items()}

"""The date of each row of reports: from a column of dates, weeks or months, or of days or weeks by their numbers."""

import re
from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta
from typing import NamedTuple

from hpcopt.errors import shorten
from hpcopt.tables.numbers import is_blank, is_number
from hpcopt.tables.table import Table, has_heading
from hpcopt.tables.times.calendars import calendar_of, is_period
from hpcopt.tables.times.date_parts import DAY, Numbered, numbered, refuse_new_year
from hpcopt.tables.times.dates import DATE_HEADINGS, looks_like_date

_KIND = r"(epi(demiologic(al)?)?|iso|mmwr|cdc|year|yr|calendar|report(ing)?|current)*"
DATE = (
    *DATE_HEADINGS,
    rf"{DAY}|data|time(stamp)?|{_KIND}(week(?!ly).*|semaine|semana.*|woche|wk)|(kalender|melde)woche|kw",
    rf"{_KIND}(month(?!ly).*|mois|mes|monat|quarter|period)",
)

DateOfRow = Callable[[list[str]], str]  # The date comes as a text that `read_dates` can read.


class FitDates(NamedTuple):
    """The first and last day of a fit, where the job gives them."""

    start: date | None = None
    end: date | None = None

    def leaves_out(self, day: date, is_daily: bool = False) -> bool:
        """Tell whether a day has no part in the fit. Earlier daily counts do: they make up the total at the start."""
        return bool((self.end and day > self.end) or (self.start and day < self.start and not is_daily))


def date_columns(table: Table) -> list[int]:
    """Return the columns that hold dates, whatever their headings."""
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


def date_headings(headings: Sequence[str], date_format: str | None) -> list[int]:
    """Return the columns headed by dates. One month alone is not enough: it may only say when the table was made."""
    periods = [at for at, heading in enumerate(headings) if is_period(heading)]
    dates = [at for at, heading in enumerate(headings) if looks_like_date(heading, date_format)]
    return sorted({*dates, *periods}) if len(periods) > 1 else dates


def dated_headings(table: Table, period: FitDates) -> dict[int, str]:
    """Return the date of each column that has one, as a text that `read_dates` can read."""
    options = table.source.options
    if not (dated := date_headings(table.headings, options.date_format)) or "date" in options.columns:
        return {}
    # A heading that begins like a date but is none must be refused as a date, not passed over.
    texts = {
        at: heading
        for at, heading in enumerate(table.headings)
        if heading and (dated[0] <= at <= dated[-1] or re.match(r"\d+[-/.]\d", heading))
    }
    as_date = _as_date(table, "", dict.fromkeys(texts.values(), table.header.number), period)
    return {at: as_date(text) for at, text in texts.items()}


def date_reader(table: Table, at: int, period: FitDates) -> tuple[DateOfRow, set[int]]:
    """Return a function for a row's date in column `at`, and the columns that it uses. Numbers count from the start."""
    rows = [*table.rows, *table.later]
    parts = None if table.source.options.date_format else numbered(table, at, rows)
    if parts and not parts.columns:
        dates = _counted_from(table, parts, period.start)
        return lambda cells: dates.get(cells[at], cells[at]), {at}
    used = parts.columns if parts else [at]

    def text_of(cells: list[str]) -> str:
        return parts.joined(cells) if parts else cells[at]

    texts = {text_of(cells): number for number, cells in reversed(rows) if not is_blank(cells[at])}
    as_date = _as_date(table, " ".join(map(table.label, used)), texts, period)
    return lambda cells: as_date(text_of(cells)), set(used)


def _as_date(table: Table, heading: str, texts: Mapping[str, int], period: FitDates) -> Callable[[str], str]:
    calendar = None if table.source.options.date_format else calendar_of(table, heading, texts, lambda _: period.end)
    dates = {text: calendar.as_date(text) for text in texts} if calendar else {}
    return lambda text: dates.get(text, text)


def _counted_from(table: Table, parts: Numbered, start: date | None) -> dict[str, str]:
    heading, unit = shorten(table.headings[parts.at]), parts.unit
    if parts.year is not None or parts.month is not None or unit in ("month", "quarter") or parts.are_days_of_year:
        raise table.error(None, f"{heading} holds only a part of the date. Add a column of dates.")
    if start is None:
        message = f"{heading} holds {unit} numbers. Give the job's `start`, which is the date of {unit} 1."
        raise table.error(table.header.number, message)
    if unit == "week":
        refuse_new_year(table, parts.at, parts.numbers.values())
    first, days = min(1, *parts.numbers.values()), 7 if unit == "week" else 1
    table.note(f"took {unit} {first} to be {start}, the job's start")
    return {cell: str(start + timedelta(days=days * (number - first))) for cell, number in parts.numbers.items()}

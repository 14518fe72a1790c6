"""Weeks, months and quarters as people write them. Each stands for its last day."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from datetime import date, timedelta
from itertools import islice, pairwise
from typing import NamedTuple

from hpcopt.errors import shorten
from hpcopt.tables.numbers import as_whole
from hpcopt.tables.table import Table
from hpcopt.tables.times.dates import iso_day
from hpcopt.tables.words import fold, month_number, words

# These are patterns for folded headings.
WEEK = (
    r".*(week|semaine|semana|settimana|woche).*|.*wk(no|num)?|(jahr)?kw|mmwr|(mmwr|epi|cdc|iso)?(y+|yr|year|e)?ww?|se"
)
MONTH = r".*(month|monat).*|(annee)?mois|(ano)?mese?|(y|yy|yyyy|yr|year)(m|mm|mo|mon)|mon|mth"
_SAYS = {"mmwr": r"(?<![a-z])mmwr|cdc ?(epi ?)?w", "iso": r"(?<![a-z])iso(?![a-z])|iso(y|w|epi)|kalenderw|\bkw\b"}

_YEAR, _MARK = r"(?P<year>(?:19|20|21)\d\d)", r"[-/_., ]"
_NUMBER, _WEEK_WORD = r"(?P<number>\d\d?)", r"(?:[ekc]?w|wk|(?:mmwr |epi ?)?week|se|semana|semaine)"
_ISO = re.compile(rf"{_YEAR}[- /]?W(?:eek|k)?[- ]?{_NUMBER}", re.IGNORECASE)
_SPELLINGS = {
    "week": [
        rf"{_YEAR}{_MARK}*{_WEEK_WORD}{_MARK}*{_NUMBER}",
        rf"{_WEEK_WORD}{_MARK}*{_NUMBER}{_MARK}+(?:of )?{_YEAR}",
    ],
    "month": [rf"{_YEAR}{_MARK}?m{_NUMBER}", rf"{_YEAR}年{_NUMBER}月"],
    "quarter": [rf"{_YEAR}{_MARK}?q{_NUMBER}", rf"q{_NUMBER}{_MARK}+{_YEAR}"],
    "": [rf"{_YEAR}[-/_ ]{_NUMBER}", rf"{_NUMBER}[-/_ ]{_YEAR}"],  # These are weeks or months, as the heading says.
    "number": [rf"{_YEAR}\.?(?P<number>\d\d)(?:\.0+)?", rf"{_YEAR}(?P<number>[1-9])", rf"(?P<number>\d\d)\.{_YEAR}"],
}
_PATTERNS = [(unit, re.compile(one, re.IGNORECASE)) for unit, patterns in _SPELLINGS.items() for one in patterns]


class _Written(NamedTuple):
    year: int
    number: int
    unit: str  # The unit is a key of _SPELLINGS.


class Calendar(NamedTuple):
    """A way to number the periods of a year."""

    name: str
    unit: str
    days: float  # A period has so many days on average.
    ends: Callable[[int, int], date | None]  # This gives the last day of a year's period, if it has one of that number.
    weekday: str = ""

    def last_day(self, text: str) -> date | None:
        found = self._own(text)
        return found and self.ends(found.year, found.number)

    def as_date(self, text: str) -> str:
        """Turn a period into a text for `read_dates`, which refuses one that the year lacks. Keep other texts."""
        if not (found := self._own(text)):
            return text
        return str(self.ends(found.year, found.number) or f"{self.name} {found.number} of {found.year}")

    def _own(self, text: str) -> _Written | None:
        found = _written(text, self.unit)
        return found if found and found.unit in (self.unit, "", "number") else None


def _mmwr_week(year: int, week: int) -> date | None:
    """Return the last day of an MMWR week, which runs from Sunday to Saturday, in the year of its Wednesday."""
    fourth = date(year, 1, 4)
    saturday = fourth + timedelta(days=(5 - fourth.weekday()) % 7, weeks=week - 1)
    return saturday if (saturday - timedelta(days=3)).year == year else None


def _month(year: int, month: int) -> date | None:
    return date(year + month // 12, month % 12 + 1, 1) - timedelta(days=1) if 1 <= month <= 12 else None


_ByText = Mapping[str, _Written]
_End = Callable[[Calendar], date | None]
_WEEKS = {
    "iso": Calendar("ISO week", "week", 7, iso_day, "Sunday"),
    "mmwr": Calendar("MMWR week", "week", 7, _mmwr_week, "Saturday"),
}
_OTHERS = {
    "month": Calendar("month", "month", 365.25 / 12, _month),
    "quarter": Calendar("quarter", "quarter", 365.25 / 4, lambda year, number: _month(year, 3 * number)),
}


def is_period(cell: str) -> bool:
    """Tell whether the cell names a week, a month or a quarter, and could not be a number."""
    return (found := _written(cell)) is not None and found.unit != "number"


def last_day_alone(text: str) -> date | None:
    """Return the last day of a period that stands outside a table. With no heading to go by, 2031-01 is a month."""
    if (found := _written(text)) is None or found.unit == "number":
        return None
    return _OTHERS.get(found.unit or "month", _WEEKS["iso"]).last_day(text)


def calendar_of(table: Table, heading: str, rows: Mapping[str, int], end: _End) -> Calendar | None:
    """Return the calendar in which most of the texts are periods, if any. `rows` has a row's number for each text.

    `end` gives the job's last day by a calendar. Periods after it raise no doubts.
    """
    units = {"week": WEEK, "month": MONTH}
    stated = next((unit for unit, pattern in units.items() if re.fullmatch(pattern, fold(heading))), "")
    stated = stated or "week" * bool(table.source.options.weeks)
    if not any(_written(text, stated) for text in islice(rows, 100)):  # The first rows are enough to tell.
        return None
    written = {text: found for text in rows if (found := _written(text, stated))}
    if 2 * len(written) <= len(rows):
        return None
    unit = Counter(found.unit for found in written.values()).most_common(1)[0][0]
    if unit == "number" and not _are_numbered(written, 12 if stated == "month" else 53):
        return None
    if unit in ("", "number"):
        unit = stated or _unit_by_numbers(written.values(), unit == "number")
    if not unit:
        return None
    calendar = _OTHERS.get(unit) or _week_calendar(table, heading, written, rows, end)
    table.note(f"took each {calendar.name} as its last day{f', a {calendar.weekday}' * bool(calendar.weekday)}")
    return calendar


def _written(text: str, stated: str = "") -> _Written | None:
    """Parse a period. Jan-31 could be a day and 201,552 any number, so those need the unit to be `stated`."""
    if len(text) > 30:
        return None
    text = as_whole(text) if stated else text
    for unit, pattern in _PATTERNS:
        if found := pattern.fullmatch(text):
            return _Written(int(found["year"]), int(found["number"]), unit)
    if len(parts := sorted(part for part in words(text) if part not in ("de", "of"))) != 2:
        return None
    year, month = parts[0], month_number(parts[1])
    if month and stated == "month" and re.fullmatch(r"\d\d", year):
        return _Written(int(year) + (1900 if int(year) >= 69 else 2000), month, "month")
    return _Written(int(year), month, "month") if month and re.fullmatch(r"(1[5-9]|2[01])\d\d", year) else None


def _are_numbered(written: _ByText, highest: int) -> bool:
    """Tell periods such as 201552 from plain numbers such as 2015.75, allowing for a few typing errors."""
    wrong = [text for text, found in written.items() if not 1 <= found.number <= highest]
    return not any("." in text for text in wrong) and 4 * len(wrong) <= len(written)


def _unit_by_numbers(written: Iterable[_Written], are_numbers: bool) -> str:
    """Guess the unit. 2031-01 is a month by ISO 8601, but 203101 any number, unless the column enters a new year."""
    order = sorted(written)
    if len(order) < 2 or all(found.number == (found.year + 1) % 100 for found in order):
        return ""  # One period shows no pattern, and 2014-15 followed by 2015-16 are seasons.
    turns = {one.number for one, other in pairwise(order) if (other.year, other.number) == (one.year + 1, 1)}
    if len({found.number for found in order if found.number > 12}) > 1 or turns & {52, 53}:
        return "week" if not are_numbers or turns & {52, 53} else ""
    return "month" if not are_numbers or 12 in turns else ""


def _week_calendar(table: Table, heading: str, written: _ByText, rows: Mapping[str, int], end: _End) -> Calendar:
    """Choose ISO or MMWR weeks. They give a 53rd week to different years, so the wrong one makes or hides a gap."""
    if said := table.source.options.weeks or _said(heading):
        return _WEEKS[said]
    iso, mmwr = _WEEKS.values()
    last = end(iso) or date.max
    texts = {(found.year, found.number): text for text, found in written.items()}
    days = {week: (iso.ends(*week), mmwr.ends(*week)) for week in sorted(texts)}
    days = {week: pair for week, pair in days.items() if any(day <= last for day in pair if day)}
    fitting = [calendar for at, calendar in enumerate((iso, mmwr)) if all(pair[at] for pair in days.values())]
    titles = " ".join(cell for row in table.titles for cell in row.cells)
    if len(fitting) != 2:
        return next(iter(fitting), iso)
    if said := _said(titles):
        return _WEEKS[said]
    # The spelling 2015-W52 is ISO's own. It is doubted only if a week is missing just where MMWR has none.
    is_spelt_as_iso = all(map(_ISO.fullmatch, written))
    for before, after in pairwise(days):
        one, other = texts[before], texts[after]
        by_iso, by_mmwr = ((b - a).days for a, b in zip(days[before], days[after], strict=True) if a and b)
        if by_iso == by_mmwr or (is_spelt_as_iso and by_mmwr != 7):
            continue
        doubt = f"from {shorten(one)} to {shorten(other)} is {by_iso} days in ISO weeks and {by_mmwr} in MMWR weeks"
        if by_iso != 7:
            advice = "Put ISO or MMWR in the heading, or give `weeks`."
            message = f"{doubt}, and the file does not say which they are. {advice}"
            raise table.refusal(rows[other], message, *({"weeks": name} for name in _WEEKS))
        table.note(f'{doubt}. Took ISO, which leaves no week out. If that is wrong, give weeks = "mmwr"')
    return iso


def _said(text: str) -> str:
    named = [name for name, pattern in _SAYS.items() if re.search(pattern, " ".join(words(text[:1000])))]
    return named[0] if len(named) == 1 else ""

"""Dates as people write them. The order of day and month is decided once for a whole table."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import lru_cache

from hpcopt.errors import InputError, shorten
from hpcopt.tables.files.grids import Typed
from hpcopt.tables.options import by_format, is_weekly
from hpcopt.tables.table import Table
from hpcopt.tables.words import month_number, words

_FILLER = re.compile(r"st|nd|rd|th|er|of|de|x|[年月日]|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?")
_TIME = re.compile(
    r"(?:T|,? +(?:at )?)\d\d?:[0-5]\d(?::(?:[0-5]\d|60)(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?\s*(?P<utc>Z|UTC|GMT)?"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?$",
    re.IGNORECASE,
)
# These match folded headings, and the surest comes first.
DATE_HEADINGS = (r"date|datum|fecha", r"(?!update).*(?<!up)date|date.*|asof")
_SERIAL = re.compile(r"([2-6]\d{4})([.,]\d+)?")  # Excel's numbers for the days of 1954 to 2091
EXCEL_DAY_ZERO = date(1899, 12, 30)
# These say where the year, the month and the day stand.
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}


def looks_like_date(cell: str, date_format: str | None = None) -> bool:
    return bool(_readings(cell) or (date_format and _formatted(cell, date_format)))


def possible_dates(cell: str, date_format: str | None = None) -> list[date]:
    """Return all dates that the text could mean by itself."""
    return [day] if date_format and (day := _formatted(cell, date_format)) else list(_readings(cell).values())


def ungrouped_year(cell: str) -> str:
    """Turn into 2014 the 2,014 of a sheet in which every number has thousands marks."""
    return cell[0] + cell[2:] if re.fullmatch(r"[12][,.'\s]\d{3}", cell) else cell


def iso_day(year: int, week: int, weekday: int = 7) -> date | None:
    try:
        return date.fromisocalendar(year, week, weekday)
    except ValueError:
        return None


def iso_week(cell: str) -> date | None:
    """Return the last day of a week such as 2020-W05, or the day of 2020-W05-3."""
    found = re.fullmatch(r"(\d{4})[- /]?W(?:eek|k)?[- ]?(\d\d?)(?:-([1-7]))?", cell, re.IGNORECASE)
    return found and iso_day(int(found[1]), int(found[2]), int(found[3] or 7))


def is_serial(cell: str) -> bool:
    return _SERIAL.fullmatch(cell) is not None


def offset_of(cell: str, date_format: str | None = None) -> float:
    """Return how many hours a date's clock is ahead of UTC, or NaN if the text does not say."""
    if (found := _with_time(cell, date_format)) and (offset := found.utcoffset()) is not None:
        return offset / timedelta(hours=1)
    if not (time := _TIME.search(cell)) or not (time["utc"] or time["sign"]):
        return math.nan
    return (int(time["hours"] or 0) + int(time["minutes"] or 0) / 60) * (-1 if time["sign"] == "-" else 1)


def _with_time(cell: str, date_format: str | None) -> datetime | None:
    """Read the cell by a format that has a time of day, if it fits one."""
    if date_format and re.search("%[HI]", date_format):
        with suppress(ValueError):
            return datetime.strptime(cell, date_format)
    return None


def hours_of(cell: str, date_format: str | None = None) -> float:
    """Return a date's time of day, by the clock that it was written in."""
    if read := _with_time(cell, date_format):
        return read.hour + read.minute / 60 + (read.second + read.microsecond / 1e6) / 3600
    if serial := _SERIAL.fullmatch(cell):
        return round(float((serial[2] or "0").replace(",", ".")) * 86_400, 3) / 3600
    found = (time := _TIME.search(cell)) and re.search(r"(\d+):(\d+)(?::([\d.,]+))?\s*([ap])?", time[0].lower())
    if not found:
        return 0.0
    hour = int(found[1]) % 12 + 12 * (found[4] == "p") if found[4] else int(found[1])
    return hour + int(found[2]) / 60 + float((found[3] or "0").replace(",", ".")) / 3600


def read_dates(
    table: Table, cells: Iterable[tuple[int, str]], later: Iterable[tuple[int, str]] = ()
) -> dict[str, date]:
    """Return the date that each text means. `cells` are (row number, text).

    The `later` cells may help to tell the order of day and month, but are left out where they cannot be read.
    """
    cells, date_format = list(cells), table.source.options.date_format
    rows = {text: row for row, text in later}
    possible = {text: days for text in rows if (days := set(possible_dates(text, date_format)))}
    if possible:
        with suppress(InputError):
            return _read_all(table, [*cells, *((rows[text], text) for text in possible)])
    return {text: days.pop() for text, days in possible.items() if len(days) == 1} | _read_all(table, cells)


def dates_after(table: Table, cells: Sequence[tuple[int, str]], end: date) -> list[bool | None]:
    """Tell for each (row number, text) whether its date is after `end`, with None if it has no date."""
    rows = {text: row for row, text in cells}
    possible = {text: days for text in rows if (days := possible_dates(text, table.source.options.date_format))}
    is_after = {text: min(days) > end for text, days in possible.items()}
    doubtful, later = ([(rows[text], text) for text in possible if is_after[text] == side] for side in (False, True))
    try:
        dates = read_dates(replace(table, notes=[]), doubtful, later)
    except InputError:
        dates = {}  # The reader will meet the same fault, and report it.
    is_after |= {text: day > end for text, day in dates.items()}
    return [is_after.get(text) for _, text in cells]


def _read_all(table: Table, cells: Iterable[tuple[int, str]]) -> dict[str, date]:
    rows: dict[str, int] = {}
    for row, cell in cells:
        rows.setdefault(cell, row)
    if date_format := table.source.options.date_format:
        if is_weekly(date_format):
            table.note("took each week as its last day")
        return {cell: _read_formatted(table, row, cell, date_format) for cell, row in rows.items()}
    if any(map(iso_week, rows)):
        table.note("took each ISO week as its last day, a Sunday")
    readings = {cell: _readings(cell) for cell in rows}
    orders, decisive = list(_ORDERS), ""
    for cell, by_order in readings.items():
        if not by_order:
            message = f"{shorten(cell)} is not a date with a day, a month and a year. Correct it, or give date_format."
            raise table.error(rows[cell], message)
        remaining = [order for order in orders if order in by_order]
        if not remaining:
            both = f"{shorten(cell)} and {shorten(decisive)} in row {rows[decisive]}"
            raise table.error(rows[cell], f"{both} put day and month in different orders. Write all dates one way.")
        if remaining != orders:
            orders, decisive = remaining, cell
    choices = {order: {cell: by_order[order] for cell, by_order in readings.items()} for order in orders}
    if "ymd" in choices:  # In dates such as 14/03/25, the year is the outer number that varies less.
        years = {order: len({day.year for day in dates.values()}) for order, dates in choices.items()}
        choices = {order: dates for order, dates in choices.items() if years[order] == min(years.values())}
    (order, dates), *others = choices.items()
    for _, other in others:
        if cell := next((cell for cell in rows if dates[cell] != other[cell]), ""):
            either = f"{dates[cell]:%d %B %Y} or {other[cell]:%d %B %Y}"
            message = f"{cell!r} could be {either}, and no other date decides it."
            remedies = [{"date_format": _format(cell, possible)} for possible in choices]
            raise table.refusal(rows[cell], message, *remedies)
    if decisive and not others:
        _check_not_half_converted(table, rows, dates)
        table.note(f"read dates as {_format(decisive, order)}")
    return dates


def _check_not_half_converted(table: Table, rows: dict[str, int], dates: dict[str, date]) -> None:
    """Refuse a sheet in which Excel, set to the other order, turned 04/05 into a wrong date and left 25/05 as text."""
    converted = [dates[cell].day for cell in rows if isinstance(cell, Typed)]
    texts = [cell for cell in rows if not isinstance(cell, Typed)]
    if converted and max(converted) <= 12 and all(dates[cell].day > 12 for cell in texts):
        raise table.error(
            rows[texts[0]],
            f"{texts[0]!r} is text, while the dates up to the 12th are Excel dates: Excel has probably swapped their "
            "day and month. Use the file that was imported, or import it again with the dates as text.",
        )


def _read_formatted(table: Table, row: int, cell: str, date_format: str) -> date:
    if not isinstance(cell, Typed) and (day := _formatted(cell, date_format)):
        return day
    # A format may be meant for another file of the job, so dates that need none are still read.
    readings = _readings(cell)
    if len(readings) == len(_ORDERS) and len(set(readings.values())) == 1:
        return readings["ymd"]
    message = f'{shorten(cell)} does not fit date_format = "{date_format}". Correct the date or the format.'
    raise table.error(row, message)


def _formatted(cell: str, date_format: str) -> date | None:
    for text in (cell, _TIME.sub("", cell[:60])):
        with suppress(ValueError):
            return by_format(text, date_format)
    return None


def _format(cell: str, order: str) -> str:
    year = "%Y" if re.search(r"\d{4}", cell) else "%y"
    codes = iter({"d": "%d", "m": "%m", "y": year}[letter] for letter in order)
    return re.sub(r"\d+", lambda _: next(codes), _TIME.sub("", cell), count=3)


@lru_cache(maxsize=4096)
def _readings(cell: str) -> dict[str, date]:
    """Return the date under each order of day, month and year that the text allows."""
    if len(cell) > 60:
        return {}
    text = _TIME.sub("", cell)
    if last_day := iso_week(text):
        return dict.fromkeys(_ORDERS, last_day)
    if serial := _SERIAL.fullmatch(text):
        return dict.fromkeys(_ORDERS, EXCEL_DAY_ZERO + timedelta(int(serial[1])))
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text)
    parts = [part for part in (compact.groups() if compact else words(text)) if not _FILLER.fullmatch(part)]
    digits = [part for part in parts if part.isdecimal()]
    if len(parts) != 3 or len(digits) < 2:
        return {}
    if len(digits) == 2:
        name = next(part for part in parts if not part.isdecimal())
        day, year = reversed(digits) if len(digits[0]) == 4 else digits
        certain = _date(year, str(month_number(name) or 0), day)
    elif len(digits[0]) == 4:
        certain = _date(*digits)
    else:
        dates = {order: _date(*(digits[place] for place in places)) for order, places in _ORDERS.items()}
        return {order: found for order, found in dates.items() if found}
    return dict.fromkeys(_ORDERS, certain) if certain else {}


def _date(year: str, month: str, day: str) -> date | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    full_year = int(year) if len(year) == 4 else int(year) + (1900 if int(year) >= 69 else 2000)
    try:
        return date(full_year, int(month), int(day)) if 1500 <= full_year < 2200 else None
    except ValueError:
        return None

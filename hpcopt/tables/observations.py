"""A table of observations: a column of times, and the columns that the job names."""

import datetime
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.tables.advice import with_advice
from hpcopt.tables.countries import fold
from hpcopt.tables.dates import days_and_hours, iso_week, iso_weeks_under, looks_like_date
from hpcopt.tables.grids import Row, Typed
from hpcopt.tables.numbers import Numbers, is_blank, is_number
from hpcopt.tables.options import TableSource
from hpcopt.tables.table import Table, listed, read_table, without_garbage_collection

_OPTIONS = ("file", "encoding", "sheet", "decimal", "date_format")
_TYPED = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?|\d{4}-\d\d-\d\d(T.+)?")  # as Python writes numbers and dates
FRAME = "DataFrame"  # the key under which a job holds one, as a list of rows


class Observations(NamedTuple):
    """With an entry for each row that has a time."""

    table: Table
    rows: np.ndarray  # their numbers in the file
    times: np.ndarray  # dates are counted in days, as by `date.toordinal`
    has_dates: bool
    groups: list[Any]  # empty unless a column names them
    columns: dict[str, np.ndarray]  # NaN where blank
    is_outside: np.ndarray  # before the fit's start, or after its end


class Wanted(NamedTuple):
    """What the job says of its table."""

    time: str
    by: str | None
    columns: Mapping[str, str]  # each column of numbers, and the key of the job that names it
    are_counts: bool
    start: Any = None
    end: Any = None


@without_garbage_collection()
def read_observations(given: Any, folder: Path, wanted: Wanted) -> Observations:
    if isinstance(given, Mapping) and FRAME in given:
        return _observations(_frame(given[FRAME]), wanted)
    if isinstance(given, Mapping) and "reports" in given:
        from hpcopt.tables.report_rows import table_of_reports

        ends = {"fit.start": wanted.start, "fit.end": wanted.end}
        start, end = (day and datetime.date.fromordinal(int(moment(day, True, key))) for key, day in ends.items())
        table = table_of_reports(given, folder, start, end)
        if wanted.by is None and len(places := sorted({row.cells[1] for row in table.rows})) > 1:
            message = f'there are several places: {listed(places)}. Name one in `countries`, or give by = "country".'
            raise table.error(None, message)
        return _observations(table, wanted)
    for name in given.keys() - set(_OPTIONS) if isinstance(given, Mapping) else ():
        raise InputError(f"unknown key fit.data.{name} = {shorten(given[name])}. {suggest(name, _OPTIONS)}")
    source = TableSource.from_job(given, folder, "fit.data")
    return with_advice(lambda tried: _observations(_table(tried[0], wanted), wanted), [source], _described)


def _described(read: Observations) -> str:
    ends = read.times.min(), read.times.max()
    first, last = (datetime.date.fromordinal(int(time)) if read.has_dates else f"{time:g}" for time in ends)
    name, values = next(iter(read.columns.items()))
    return f"gives times from {first} to {last}, and {shorten(name)} up to {np.fmax.reduce(values):,.10g}"


def _observations(table: Table, wanted: Wanted) -> Observations:
    at_time, at_group = table.headed(wanted.time, "fit.time"), None
    if wanted.by is not None:
        at_group = table.headed(wanted.by, "fit.by")
    indices = {name: table.headed(name, key) for name, key in wanted.columns.items()}
    if len({at_time, at_group, *indices.values()}) < len(indices) + 2:
        raise table.error(None, "fit.time, fit.by and fit.observe must name different columns")
    table.drop_total()
    rows = []
    for row in table.rows:
        blank = next((at for at in (at_time, at_group) if at is not None and _is_empty(row, at, at_group)), None)
        if blank is None:
            rows.append(row)
        elif any(not is_blank(row.cells[at]) for at in indices.values()):
            raise table.error(row.number, f"there is an observation, but nothing under {table.headings[blank]!r}")
    if not rows:
        raise table.error(None, f"no row has a time under {wanted.time!r}")
    weeks = iso_weeks_under(wanted.time, {row.cells[at_time] for row in rows}, needs_mark=True)
    texts = [(number, weeks.get(cells[at_time], cells[at_time])) for number, cells in rows]
    has_dates = bool(table.source.options.date_format) or _are_dates([text for _, text in texts])
    numeric = [*indices.values(), *[at_time] * (not has_dates)]
    cells = [(row.number, row.cells[at]) for row in rows for at in numeric]
    is_whole = wanted.are_counts and (has_dates or all(text.isdecimal() for _, text in texts))
    numbers, passed_over = Numbers(table, cells, counts=is_whole), []

    def number(row: Row, at: int, is_outside: bool = False) -> float:
        try:
            return np.nan if is_blank(row.cells[at]) else numbers.number(row.number, row.cells[at], at)
        except InputError:
            if not is_outside:
                raise
            passed_over.append(row.number)
            return np.nan

    times = np.array(days_and_hours(table, texts) if has_dates else [number(row, at_time) for row in rows])
    outside = np.zeros(len(rows), bool)
    for given, key, is_beyond in ((wanted.start, "fit.start", np.less), (wanted.end, "fit.end", np.greater)):
        outside |= given is not None and is_beyond(times, moment(given, has_dates, key))
    groups = [] if at_group is None else _labels(table, rows, at_group)
    marked = list(zip(rows, outside.tolist(), strict=True))
    columns = {name: np.array([number(row, at, beyond) for row, beyond in marked]) for name, at in indices.items()}
    table.note_left_out(passed_over, "what cannot be read, outside the dates")
    return Observations(table, np.array([row.number for row in rows]), times, has_dates, groups, columns, outside)


def moment(given: Any, has_dates: bool, key: str) -> float:
    """A time that the job gives, in the units of the table's."""
    if not has_dates:
        if isinstance(given, int | float) and not isinstance(given, bool) and np.isfinite(given):
            return float(given)
        raise InputError(f"{key} = {shorten(given)}: expected a number, since the table's times are numbers")
    text = given.isoformat() if isinstance(given, datetime.date) else str(given)
    try:
        found = datetime.datetime.fromisoformat(str(iso_week(text) or text)) if not text.isdecimal() else None
    except ValueError:
        found = None
    if found is None:
        raise InputError(f"{key} = {shorten(given)}: expected a date such as 2014-03-25, since the table has dates")
    return found.toordinal() + (3600 * found.hour + 60 * found.minute + found.second) / 86400


def _frame(cells: Sequence[Sequence[str]]) -> Table:
    header, *rows = ([Typed(cell) if _TYPED.fullmatch(cell) else cell for cell in row] for row in cells)
    if not rows:
        raise InputError("the DataFrame has no rows")
    source = TableSource(Path("the DataFrame"), key="fit.data")
    return Table(source, Row(0, list(header)), [Row(number, list(row)) for number, row in enumerate(rows, 1)], ",")


def _table(source: TableSource, wanted: Wanted) -> Table:
    headings = [wanted.time, *wanted.columns]
    folded = set(map(fold, headings))
    return read_table(
        source,
        lambda cells: not folded.isdisjoint(map(fold, filter(None, cells))),
        f"the headings {listed(map(repr, headings))}.",
    )


def _is_empty(row: Row, at: int, at_group: int | None) -> bool:
    """A place may well be called NA."""
    return not row.cells[at] if at == at_group else is_blank(row.cells[at])


def _are_dates(texts: list[str]) -> bool:
    """By the majority, so that a typing error is refused where it stands. Plain numbers are dates only as 20140325."""
    distinct = set(texts)
    if all(re.fullmatch(r"(19|20)\d{6}", text) and looks_like_date(text) for text in distinct):
        return True
    return 2 * sum(not is_number(text) and bool(iso_week(text) or looks_like_date(text)) for text in distinct) >= len(
        distinct
    )


def _likeness(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".,;")


def _labels(table: Table, rows: list[Row], at: int) -> list[Any]:
    texts = [str(row.cells[at]) for row in rows]
    spellings: dict[str, str] = {}
    for text, row in dict(zip(texts[::-1], rows[::-1], strict=True)).items():
        if (other := spellings.setdefault(_likeness(text), text)) != text:
            raise table.error(row.number, f"{shorten(text)} is also spelt {shorten(other)}. Write it one way.")
        table.refuse_guessed_encoding(row.number, text)
    return list(map(int, texts)) if all(re.fullmatch(r"0|[1-9]\d{0,14}", text) for text in spellings) else texts

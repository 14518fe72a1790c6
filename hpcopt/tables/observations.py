"""A table of observations: a column of times, and the columns that the job names."""

import datetime
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.tables.countries import fold
from hpcopt.tables.dates import days_and_hours, iso_week, looks_like_date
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


def read_observations(
    given: Any, folder: Path, time: str, by: str | None, keys: Mapping[str, str], are_counts: bool
) -> Observations:
    """`keys` has each column of numbers, and the key of the job that names it."""
    with without_garbage_collection():
        table = _table(given, folder, [time, *keys])
        at_time, at_group = _index(table, time, "fit.time"), None if by is None else _index(table, by, "fit.by")
        indices = {name: _index(table, name, key) for name, key in keys.items()}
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
            raise table.error(None, f"no row has a time under {time!r}")
        date_format = table.source.options.date_format
        texts = [(number, cells[at_time]) for number, cells in rows]
        has_dates = bool(date_format) or _are_dates([text for _, text in texts])
        numeric = [*indices.values(), *[at_time] * (not has_dates)]
        cells = [(row.number, row.cells[at]) for row in rows for at in numeric]
        is_whole = are_counts and (has_dates or all(text.isdecimal() for _, text in texts))
        numbers = Numbers(table, cells, counts=is_whole)

        def column(at: int) -> np.ndarray:
            return np.array([np.nan if is_blank(c[at]) else numbers.number(row, c[at], at) for row, c in rows])

        times = np.array(days_and_hours(table, texts)) if has_dates else column(at_time)
        groups = [] if at_group is None else _labels(table, rows, at_group)
        columns = {name: column(at) for name, at in indices.items()}
    return Observations(table, np.array([row.number for row in rows]), times, has_dates, groups, columns)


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


def _table(given: Any, folder: Path, headings: Sequence[str]) -> Table:
    if isinstance(given, Mapping) and FRAME in given:
        header, *rows = ([Typed(cell) if _TYPED.fullmatch(cell) else cell for cell in row] for row in given[FRAME])
        if not rows:
            raise InputError("the DataFrame has no rows")
        source = TableSource(Path("the DataFrame"), key="fit.data")
        return Table(source, Row(0, list(header)), [Row(number, list(row)) for number, row in enumerate(rows, 1)], ",")
    for name in given.keys() - set(_OPTIONS) if isinstance(given, Mapping) else ():
        raise InputError(f"unknown key fit.data.{name} = {shorten(given[name])}. {suggest(name, _OPTIONS)}")
    wanted = set(map(fold, headings))
    return read_table(
        TableSource.from_job(given, folder, "fit.data"),
        lambda cells: not wanted.isdisjoint(map(fold, filter(None, cells))),
        f"the headings {listed(map(repr, headings))}.",
    )


def _index(table: Table, wanted: str, key: str) -> int:
    found = [at for at, heading in enumerate(table.headings) if heading == wanted]
    found = found or [at for at, heading in enumerate(table.headings) if heading and fold(heading) == fold(wanted)]
    if len(found) != 1:
        advice = "Give them different headings." if found else suggest(wanted, filter(None, table.headings))
        problem = "several columns are" if found else "no column is"
        raise table.error(table.header.number, f"{key} names {shorten(wanted)}, but {problem} headed so. {advice}")
    return found[0]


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
        if table.guessed_encoding and not text.isascii():
            raise table.error(
                row.number,
                f"the file is not in UTF-8, so {shorten(text)} may be misread. Save it as UTF-8, or name its encoding:",
                f'encoding = "{table.guessed_encoding}"',
            )
    return list(map(int, texts)) if all(re.fullmatch(r"0|[1-9]\d{0,14}", text) for text in spellings) else texts

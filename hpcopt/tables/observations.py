"""A table of observations: a column of times, and the columns that the job names."""

import datetime
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import refuse_unknown
from hpcopt.tables.advice import with_advice, without_garbage_collection
from hpcopt.tables.files.grids import Row, Typed
from hpcopt.tables.files.headers import read_table
from hpcopt.tables.numbers import Numbers, censored, is_blank, is_number
from hpcopt.tables.options import TableSource
from hpcopt.tables.table import Table, has_any, listed
from hpcopt.tables.text import without_joiners
from hpcopt.tables.times.column import TimeColumn, Times, moment
from hpcopt.tables.times.reader import read_times

_OPTIONS = ["file", "encoding", "sheet", "decimal", "date_format", "weeks"]
_TYPED = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?|\d{4}-\d\d-\d\d(T.+)?")  # Python writes numbers and dates like this.
_FRAME = "DataFrame"  # A job holds a DataFrame under this key, as a list of rows.
_IN_MEMORY = TableSource(Path("the DataFrame"), key="fit.data")


class Observations(NamedTuple):
    """The data of a fit. Each array has an entry for each row that has a time."""

    table: Table
    rows: np.ndarray  # This is each row's number in the file.
    times: np.ndarray  # Dates are counted in days, as by `date.toordinal`.
    has_dates: bool
    groups: list[Any]  # This is empty unless a column names the groups.
    columns: dict[str, np.ndarray]  # NaN where blank
    is_outside: np.ndarray  # A row is outside if it is before the fit's start or after its end.
    start: float | None  # This is fit.start, in the unit of `times`.
    end: float | None
    count_from_first: bool  # If this is set, t = 0 is the first row unless the job says otherwise.
    time_label: str  # A figure's axis gets this label.
    # A column with censored values has -1 for each `<` and 1 for each `>`, or twice that if the limit is included.
    sides: Mapping[str, np.ndarray] = {}

    @classmethod
    def by_day(
        cls, start: np.datetime64, days: np.ndarray, last: int, columns: dict[str, np.ndarray]
    ) -> "Observations":
        """Wrap arrays that need no reading. The `days` count from `start`, and the fit ends on day `last`."""
        table, zero = Table(_IN_MEMORY, Row(0, ["date", *columns]), []), moment(start, "fit.start")
        rows = np.arange(1, len(days) + 1)
        return cls(table, rows, zero + days, True, [], columns, days > last, zero, zero + last, True, "date")


class Wanted(NamedTuple):
    """The columns and the span of time that a job asks of its table."""

    time: str
    by: str | None
    columns: Mapping[str, str]  # Each column of numbers comes with the key of the job that names it.
    are_counts: bool
    start: Any = None
    end: Any = None
    has_lead: bool = False
    censorable: Collection[str] = ()  # These of the columns may have cells such as <3.
    if_present: Collection[str] = ()  # These of the columns are left out if the table lacks them.
    covariates: Mapping[str, str] = {}  # These columns of numbers describe the groups, and are no observations.


@without_garbage_collection()
def read_observations(given: Any, folder: Path, wanted: Wanted) -> Observations:
    if isinstance(given, Mapping) and _FRAME in given:
        return _observations(_frame(given[_FRAME]), wanted)
    if isinstance(given, Mapping) and "reports" in given:
        from hpcopt.tables.reports.as_table import table_of_reports

        ends = {"fit.start": wanted.start, "fit.end": wanted.end}
        start, end = (day and datetime.date.fromordinal(int(moment(day, key))) for key, day in ends.items())
        table = table_of_reports(given, folder, start, end)
        places = sorted({place for _, (day, place, *_) in table.rows if not end or day <= str(end)})
        if wanted.by is None and len(places) > 1:
            message = f'there are several places: {listed(places)}. Name one in `countries`, or give by = "country".'
            raise table.error(None, message)
        table.rows = [row for row in table.rows if wanted.by or row.cells[1] in places] or table.rows
        return _observations(table, wanted)
    refuse_unknown(given if isinstance(given, Mapping) else {}, _OPTIONS, "fit.data")
    source = TableSource.from_job(given, folder, "fit.data")
    return with_advice(lambda tried: _observations(_table(tried[0], wanted), wanted), [source], _described)


def _described(read: Observations) -> str:
    ends = read.times.min(), read.times.max()
    first, last = (datetime.date.fromordinal(int(time)) if read.has_dates else f"{time:g}" for time in ends)
    name, values = next(iter(read.columns.items()))
    return f"gives times from {first} to {last}, and {shorten(name)} up to {np.fmax.reduce(values):,.10g}"


def _observations(table: Table, wanted: Wanted) -> Observations:
    at_time = table.headed(wanted.time, "fit.time")
    at_group = None if wanted.by is None else table.headed(wanted.by, "fit.by")
    absent = {name for name in wanted.if_present if not has_any(table.headings, [name])}
    indices = {name: table.headed(name, key) for name, key in wanted.columns.items() if name not in absent}
    if len({at_time, at_group, *indices.values()}) < len(indices) + 2:
        raise table.error(None, "fit.time, fit.by and fit.observe must name different columns")
    table.drop_total()
    table.note_summaries()
    rows, faults = _rows(table, at_time, at_group, list(indices.values()))
    rows, sides = _without_signs(rows, {name: indices[name] for name in wanted.censorable})
    indices |= {name: table.headed(name, key) for name, key in wanted.covariates.items()}
    read = read_times(TimeColumn(table, at_time, at_group, rows, faults, wanted.start, wanted.end, wanted.has_lead))
    numbers = _NumberColumns(table, rows, at_time, list(indices.values()), read, wanted.are_counts)
    times = numbers.column(at_time, read.is_later) if read.values is None else read.values
    is_after = np.array(read.is_later) | (read.end is not None and times > read.end)
    outside = is_after | (read.start is not None and times < read.start)
    columns = {name: numbers.column(at, outside.tolist()) for name, at in indices.items()}
    is_kept = ~np.isnan(times) & np.array([row.number not in faults for row in rows])
    unreadable = [row.number for row in compress(rows, ~is_kept)]
    table.note_left_out(numbers.skipped + unreadable, "what cannot be read, outside the dates")
    groups = [] if at_group is None else _groups(table, rows, at_group, is_after.tolist())
    if groups:
        is_kept &= np.array([group is not None for group in groups])
    kept = np.flatnonzero(is_kept)
    found = Observations(
        table,
        np.array([row.number for row in rows])[kept],
        times[kept],
        read.has_dates,
        list(compress(groups, is_kept)),
        {name: values[kept] for name, values in columns.items()},
        outside[kept],
        read.start,
        read.end,
        read.count_from_first,
        (wanted.time or "time") + f", in {read.unit}" * bool(read.unit) + ", at its last day" * bool(read.months),
        {name: signs[kept] for name, signs in sides.items() if signs[kept].any()},
    )
    has_origin = read.start is not None or wanted.has_lead  # Otherwise the first row is t = 0, and covers no time.
    return _with_periods_before(found, read.months) if read.months and has_origin else found


def _with_periods_before(read: Observations, months: int) -> Observations:
    """Add a blank row before each group's first month, so that its change covers that month's own number of days."""
    firsts = {read.groups[at] if read.groups else None: at for at in np.argsort(-read.times)}
    places = list(firsts.values())
    last_days = [datetime.date.fromordinal(int(time)) for time in read.times[places]]
    before = [day.replace(month=day.month - months + 1, day=1).toordinal() - 1 for day in last_days]
    return read._replace(
        rows=np.append(read.rows, read.rows[places]),
        times=np.append(read.times, before),
        groups=read.groups and [*read.groups, *firsts],
        columns={name: np.append(values, [np.nan] * len(places)) for name, values in read.columns.items()},
        sides={name: np.pad(signs, (0, len(places))) for name, signs in read.sides.items()},
        is_outside=np.append(read.is_outside, read.is_outside[places]),
    )


def _rows(
    table: Table, at_time: int, at_group: int | None, observed: list[int]
) -> tuple[list[Row], dict[int, InputError]]:
    """Return the rows with a time or an observation, and by row number the errors that matter only up to the end."""
    rows, faults = [], {}
    for row in table.rows:
        blank = next((at for at in (at_time, at_group) if at is not None and _is_empty(row, at, at_group)), None)
        if blank is not None and all(is_blank(row.cells[at]) for at in observed):
            continue
        rows.append(row)
        if blank is not None:
            message = f"there is an observation, but nothing under {table.headings[blank]!r}"
            faults[row.number] = table.error(row.number, message)
    for row, faults[row.number] in table.misaligned:
        cells = [*row.cells, *[""] * len(table.headings)]
        if at_time and is_number(cells[at_time]):
            cells[at_time] = ""  # It may be a part of the number before it.
        rows.append(Row(row.number, cells))
    if len(rows) == len(faults):
        raise next(iter(faults.values()), table.error(None, f"no row has a time under {table.headings[at_time]!r}"))
    return sorted(rows), faults


def _without_signs(rows: list[Row], columns: Mapping[str, int]) -> tuple[list[Row], dict[str, np.ndarray]]:
    """Take the sign off each censored cell, and return the codes of the signs as `Observations.sides` has them."""
    rows, sides = list(rows), {name: np.zeros(len(rows), np.int8) for name in columns}
    for name, at in columns.items():
        for index, (number, cells) in enumerate(rows):
            sides[name][index], limit = censored(cells[at])
            if sides[name][index]:
                rows[index] = Row(number, [*cells[:at], limit, *cells[at + 1 :]])
    return rows, sides


class _NumberColumns:
    """A reader of columns of numbers. Rows after the end decide the decimal mark only if the others cannot."""

    def __init__(
        self, table: Table, rows: list[Row], at_time: int, observed: list[int], times: Times, are_counts: bool
    ) -> None:
        self.rows, self.is_later = rows, times.is_later
        self.skipped: list[int] = []
        earlier = [row for row, is_later in zip(rows, times.is_later, strict=True) if not is_later]
        numeric = [*observed, *[at_time] * (times.values is None)]
        are_counts = are_counts and (times.values is not None or all(row.cells[at_time].isdecimal() for row in earlier))

        def decided(by: list[Row]) -> Numbers | InputError:
            try:
                return Numbers(table, ((row.number, row.cells[at]) for row in by for at in numeric), counts=are_counts)
            except InputError as error:
                return error

        own = decided(earlier)
        whole = own if len(earlier) == len(rows) else decided(rows)
        if isinstance(own, InputError):
            if isinstance(whole, InputError):
                raise own
            own = whole
        has_marks = any(not row.cells[at].isdecimal() and is_number(row.cells[at]) for row in earlier for at in numeric)
        self.own, self.later = own, own if has_marks or isinstance(whole, InputError) else whole

    def column(self, at: int, may_fail: list[bool]) -> np.ndarray:
        """Read a column, with NaN where a cell is blank, or where it cannot be read and its row `may_fail`."""
        values = np.full(len(self.rows), np.nan)
        for index, (number, cells) in enumerate(self.rows):
            try:
                if not is_blank(cells[at]):
                    values[index] = (self.later if self.is_later[index] else self.own).number(number, cells[at], at)
            except InputError:
                if not may_fail[index]:
                    raise
                self.skipped.append(number)
        return values


def _frame(cells: Sequence[Sequence[str]]) -> Table:
    header, *rows = ([Typed(cell) if _TYPED.fullmatch(cell) else cell for cell in row] for row in cells)
    if not rows:
        raise InputError("the DataFrame has no rows")
    return Table(_IN_MEMORY, Row(0, list(header)), [Row(number, list(row)) for number, row in enumerate(rows, 1)], ",")


def _table(source: TableSource, wanted: Wanted) -> Table:
    headings = [wanted.time, *(name for name in wanted.columns if name not in wanted.if_present)]
    expected = f"the headings {listed(map(repr, headings))}."
    return read_table(source, lambda cells: has_any(cells, filter(None, headings)), expected, lenient=True)


def _is_empty(row: Row, at: int, at_group: int | None) -> bool:
    """Tell whether a cell is blank. A group's name is so only if empty, since a place may well be called NA."""
    return not row.cells[at] if at == at_group else is_blank(row.cells[at])


def _likeness(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", without_joiners(text)).casefold().split()).rstrip(".,;")


def _groups(table: Table, rows: list[Row], at: int, is_after: list[bool]) -> list[Any]:
    """Return the group of each row, or None if that group has no row up to the end, and so nothing to fit."""
    earlier = [row for row, is_later in zip(rows, is_after, strict=True) if not is_later] or rows
    spellings: dict[str, str] = {}
    for text, row in {str(row.cells[at]): row for row in reversed(earlier)}.items():
        table.refuse_unsaved(row.number, row.cells[at])
        other = spellings.setdefault(_likeness(text), text)
        if without_joiners(other) != without_joiners(text):
            raise table.error(row.number, f"{shorten(text)} is also spelt {shorten(other)}. Write it one way.")
        table.refuse_guessed_encoding(row.number, text)
    kind = int if all(re.fullmatch(r"0|[1-9]\d{0,14}", text) for text in spellings) else str
    texts = {row.cells[at] for row in rows}
    labels = {text: kind(found) for text in texts if (found := spellings.get(_likeness(text)))}
    if lacking := sorted(filter(None, texts - labels.keys())):
        table.note(f"left out {listed(map(shorten, lacking))}, with rows only after fit.end")
    return [labels.get(row.cells[at]) for row in rows]

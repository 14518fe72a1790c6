"""Cutting a table of reports at the job's end, so that later rows have no say in how the earlier ones are read."""

from dataclasses import replace
from operator import itemgetter

from hpcopt.errors import InputError
from hpcopt.tables.files.grids import Row
from hpcopt.tables.places.resolver import ANY_PLACE, INDICATOR
from hpcopt.tables.reports.dates import DateOfRow, FitDates, date_column, date_reader, dated_headings
from hpcopt.tables.reports.line_lists import is_line_list, line_list_dates
from hpcopt.tables.table import Table, by_position
from hpcopt.tables.times.dates import dates_after


def cut_at_end(table: Table, period: FitDates) -> tuple[Table, Table] | None:
    """Return the table up to the end, and the whole without its later undated rows; or None if no row is later."""
    if period.end is None:
        return None
    trial = replace(table, notes=[])
    try:
        if dated := dated_headings(trial, period):
            is_after = dates_after(trial, [(table.header.number, text) for text in dated.values()], period.end)
            is_later = by_position(is_after, [None] * len(dated))
            return _without_columns(table, {at for at, flag in zip(dated, is_later, strict=True) if flag})
        labels = _label_columns(trial)
        if is_line_list(trial, labels):
            date_of: DateOfRow = itemgetter(line_list_dates(trial)[0])
        else:
            date_of, _ = date_reader(trial, date_column(trial), period)
    except InputError:
        return None  # The reader will meet the same fault, and report it.
    width = len(table.headings)
    rows = sorted([*table.rows, *(Row(row.number, [*row.cells, *[""] * width]) for row, _ in table.misaligned)])
    is_after = dates_after(trial, [(number, date_of(cells)) for number, cells in rows], period.end)
    is_later = by_position(is_after, [tuple(row.cells[at] for at in labels) for row in rows])
    if not (later := {row.number: flag for row, flag, is_one in zip(rows, is_after, is_later, strict=True) if is_one}):
        return None
    earlier = _without_rows(table, set(later))
    earlier.later = [row for row in table.rows if row.number in later]
    # Daily counts cannot do without a row, since every later total rests on it.
    undated = set() if table.source.options.counts == "daily" else {row for row, flag in later.items() if flag is None}
    whole = _without_rows(table, undated)
    whole.note_left_out(undated, "what has no date, after the end")
    return earlier, whole


def _label_columns(table: Table) -> list[int]:
    """Return the columns that tell which series a row belongs to."""
    named = {table.named_column(role) for role in ("country", "province", "indicator")}
    return sorted({*table.matching(f"{ANY_PLACE}|{INDICATOR}"), *(at for at in named if at is not None)})


def _without_rows(table: Table, numbers: set[int]) -> Table:
    rows = [row for row in table.rows if row.number not in numbers]
    misaligned = [(row, error) for row, error in table.misaligned if row.number not in numbers]
    return replace(table, rows=rows, misaligned=misaligned, notes=list(table.notes))


def _without_columns(table: Table, later: set[int]) -> tuple[Table, Table] | None:
    if not later:
        return None
    rows = [Row(number, ["" if at in later else cell for at, cell in enumerate(cells)]) for number, cells in table.rows]
    return replace(table, rows=rows, notes=list(table.notes)), table

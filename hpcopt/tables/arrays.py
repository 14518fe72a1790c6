"""A table that is one parameter: a matrix, or a vector in a row or a column. Labels around it are optional."""

import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.parameters.arrays import MOST_NUMBERS, in_words
from hpcopt.tables.advice import with_advice
from hpcopt.tables.files.grids import Grid, Row
from hpcopt.tables.files.headers import read_grids, several_sheets
from hpcopt.tables.files.remarks import ColumnKinds, is_unit
from hpcopt.tables.numbers import Numbers, is_blank, is_number, stands_for_number
from hpcopt.tables.options import TableSource
from hpcopt.tables.table import SUMMARIES, Table, is_count, listed
from hpcopt.tables.words import fold

_HASHES = ("#", "# ", "##")  # These begin a comment, unlike the label #1.
_COMMENT = re.compile(r"//|#(?![A-Z/0]+[!?]$|N/A$)")  # A spreadsheet's error, such as #DIV/0!, is none.


def read_array(folder: Path, given: Any, shape: tuple[int, ...], key: str) -> tuple[str, np.ndarray, str]:
    """Return a label, the numbers and a note. The default's `shape` settles what could be numbers or labels."""
    options = dict(given) if isinstance(given, Mapping) else {"file": given}
    column = options.pop("column", None)
    source = TableSource.from_job(options, folder, key).amended({} if column is None else {"column": column})
    return with_advice(lambda tried: _read(tried[0], shape), [source], lambda found: found[2].partition(": ")[2])


def _read(source: TableSource, shape: tuple[int, ...]) -> tuple[str, np.ndarray, str]:
    key, column = source.key, source.entry.get("column")
    table = _table(source, shape)
    columns = _columns(table, shape, column)
    if len(table.rows) * len(columns) > MOST_NUMBERS:
        raise table.error(None, f"it has over {MOST_NUMBERS:,} numbers, the limit for {key}")
    if len(shape) == 2:
        _check_order(table, columns)
        if shape[0] == shape[1] and len(table.rows) != len(columns):
            raise table.error(None, f"it has {in_words((len(table.rows), len(columns)))}, and {key} is a square matrix")
    for row in table.rows:
        if (index := next((index for index in columns if is_blank(row.cells[index])), None)) is not None:
            raise table.error(row.number, f"column {index + 1} has no number, and {key} cannot have gaps. Fill it in.")
    listing = [table.header] * bool(table.header.number) + table.rows
    gaps = [(row.number - above.number, row.number - 1) for above, row in itertools.pairwise(listing)]
    if len(table.headings) == 1 and len(table.rows) != shape[0] and len({size for size, _ in gaps}) > 1:
        raise table.error(max(gaps)[1], f"it is blank, and may be a gap in {key}. Fill it in, or remove it.")
    numbers = Numbers(table, ((row.number, row.cells[index]) for row in table.rows for index in columns))
    array = np.array([[numbers.number(row.number, row.cells[index], index) for index in columns] for row in table.rows])
    array = array.ravel() if len(shape) == 1 else array
    label = f"{source.entry['file']}" + "".join(f": {part}" for part in (source.options.sheet, column) if part)
    first, last = table.rows[0].number, table.rows[-1].number
    rows = f"rows {first} to {last}" if last > first else f"row {first}"
    note = f"{key}: took {in_words(array.shape)} from {rows} of {label}, from {array.flat[0]:g} to {array.flat[-1]:g}"
    if marked := [row.number for row in table.rows if _COMMENT.match(row.cells[0])]:
        note += f". Rows that begin like comments but have numbers are among them: {listed(marked)}"
    return label, array, note


def _numbers_in(row: Row) -> int:
    return sum(map(stands_for_number, row.cells))


def _grid(source: TableSource) -> Grid:
    grids = [grid for grid in read_grids(source)[0] if any(map(_numbers_in, grid.rows[:200]))]
    if not grids:
        raise InputError(f"{source.path} has no numbers")
    if grids[0].sheet and len(grids) > 1:
        raise several_sheets(source, grids)
    return next((grid for grid in grids if _is_well_split(grid, source.options.decimal)), grids[-1])


def _is_well_split(grid: Grid, decimal: str | None) -> bool:
    """Check a separator. A split at decimal commas gives numbers too, but leaves the true separator in the cells."""
    rows = [row for row in grid.rows[:200] if re.search(r"\d", "".join(row.cells)) and row.cells[0][:2] not in _HASHES]
    inner = (cell for row in rows for cell in row.cells[1:-1])
    is_mixed = any(re.search(r"\d[;\t| ]+[-\d]+$", cell) and not is_number(cell) for cell in inner)
    is_mixed = is_mixed or any(re.search(r"\d[;\t|]|[;\t|]\d", cell) for row in rows[-2:] for cell in row.cells)
    is_split = 2 * sum(len(row.cells) > 1 and bool(_numbers_in(row)) for row in rows) > len(rows)
    is_quoted = any("," in cell and is_number(cell) for row in rows for cell in row.cells)
    return is_split and not is_mixed and (grid.separator != decimal or is_quoted)


def _table(source: TableSource, shape: tuple[int, ...]) -> Table:
    """Take the rows from the first with a number to the last. A header, if there is one, is the row above them."""
    grid = _grid(source)
    rows = _without_comments(grid.rows, shape[0])
    if grid.separator == " ":
        rows = [Row(row.number, list(filter(None, row.cells))) for row in rows]
    most = max(map(_numbers_in, rows), default=0)
    filled = [at for at, row in enumerate(rows) if _numbers_in(row) and (2 * _numbers_in(row) >= most or most < 3)]
    if not filled:
        raise InputError(f"{source.path} has no numbers")
    first, last, is_series = filled[0], filled[-1], len(shape) == 1 and len(filled) > 1
    if first > 1 and _is_row_of_units(rows[first - 2], rows[first - 1], source.entry.get("column")):
        rows[first - 2 : first] = [Row(rows[first - 1].number, rows[first - 2].cells)]
        first, last = first - 1, last - 1
    while first and _has_no_number(rows[first - 1], is_series, is_under_text=first > 1):
        first -= 1
    last = max([last, *(at for at in range(last, len(rows)) if _has_no_number(rows[at], True))])
    above, body = rows[:first], rows[first : last + 1]
    width = max(max(at for at, cell in enumerate(row.cells) if cell or stands_for_number(cell)) for row in body) + 1
    if len(body) > 1 and _is_numbered_header(body, shape):
        above.append(body.pop(0))
    header = above[-1] if above and above[-1].filled >= min(width - 1, 2) else Row(0, [])
    cells = list(filter(None, header.cells))
    # R leaves out the heading of the rows' labels.
    headings = ["", *cells] if len(cells) == len(header.cells) == width - 1 else [*header.cells, *[""] * width][:width]
    body = [Row(row.number, [*row.cells, *[""] * width][:width]) for row in body]
    return Table(source, Row(header.number, headings), body, grid.separator, grid.sheet)


def _without_comments(rows: list[Row], size: int) -> list[Row]:
    """Drop the comments. A label such as #1 begins none, if the rest of its row is like the other rows of numbers."""
    numeric = [row for row in rows if _numbers_in(row)]
    plain = [row for row in numeric if not _COMMENT.match(row.cells[0])] or numeric
    kinds = ColumnKinds(plain, max((len(row.cells) for row in plain), default=0))
    kept = [row for row in rows if not _COMMENT.match(row.cells[0]) or kinds.is_data(row)]
    # A comment at the very top may state a size or a year, so it is data only if the default's size needs it.
    rest = list(itertools.dropwhile(lambda row: row.cells[0][:2] in _HASHES, kept))
    return kept if sum(bool(_numbers_in(row)) for row in kept) == size else rest


def _is_row_of_units(header: Row, row: Row, column: Any) -> bool:
    said = [cell for cell in row.cells if not is_blank(cell)]
    is_header = header.filled >= max(len(row.cells) - 1, len(said)) and column not in said
    return is_header and bool(said) and all(map(is_unit, said))


def _has_no_number(row: Row, may_be_mistyped: bool, is_under_text: bool = False) -> bool:
    """Tell whether a row at the edge is data that lacks its numbers, and so no heading or footnote."""
    cells = row.cells[1:] or row.cells
    is_missing = any(cell and (is_blank(cell) or re.fullmatch(r"(?i)#\S+[!?]|-?inf(inity)?", cell)) for cell in cells)
    mistyped = r"[-+.]?\d|.*\d[.,]\d" if is_under_text else r"[-+.]?\d"
    return is_missing or (may_be_mistyped and bool(re.match(mistyped, row.cells[0])))


def _is_numbered_header(body: list[Row], shape: tuple[int, ...]) -> bool:
    """Tell whether the first row of numbers labels the columns, as pandas's 0, 1, 2 or the ages 0, 5, 10 do."""
    first, second = body[0].cells, body[1].cells
    whole = [int(cell) for cell in first if cell.isdecimal()]
    if len(whole) < _numbers_in(body[0]) or sorted(set(whole)) != whole:
        return False
    if (not first[0] and second[0]) or (len(shape) == 2 and not is_number(first[0]) and is_number(second[0])):
        return True
    labels = [row.cells[0] for row in body[1:]]
    is_spare = len(body) == shape[0] + 1 and is_count(list(filter(is_number, first)))
    return is_spare or (len(shape) == 2 and first[1:] == labels and len(labels) > 1)


def _columns(table: Table, shape: tuple[int, ...], column: Any) -> list[int]:
    """Return the columns that hold the numbers."""
    key = table.source.key
    if column is not None:
        if len(shape) != 1 or not isinstance(column, str):
            raise InputError(f"{key}.column = {shorten(column)}: expected a heading, and only for a vector")
        columns = [table.headed(column, "column")]
    else:
        cells = [[row.cells[index] for row in table.rows] for index in range(len(table.headings))]
        columns = [index for index, own in enumerate(cells) if 2 * sum(map(stands_for_number, own)) >= len(own)]
        if len(columns) > 1 and _labels_rows(table, cells[columns[0]], columns, shape):
            columns.pop(0)
    if len(shape) == 1 and len(columns) > 1 and len(table.rows) > 1:
        names = list(filter(None, (table.headings[index] for index in columns)))
        advice = "Name one as `column`." if names else "Give them headings and name one, or give `decimal`."
        raise table.refusal(
            None,
            f"{key} is a vector, and {len(columns)} columns hold numbers"
            f"{': ' * bool(names)}{listed(map(shorten, names), 12)}. {advice}",
            *([{"column": name} for name in reversed(names)] or [{"decimal": ","}]),
        )
    labels = [*(cell for index, cell in enumerate(table.rows[-1].cells) if index not in columns), table.headings[-1]]
    if not columns or (column is None and any(fold(label) in SUMMARIES for label in labels if len(columns) > 1)):
        raise table.error(None, "expected only the numbers and their labels. Remove any totals.")
    if fold(table.rows[-1].cells[0]) in SUMMARIES:
        raise table.error(table.rows[-1].number, "expected only the numbers and their labels. Remove this total.")
    return columns


def _labels_rows(table: Table, cells: list[str], columns: list[int], shape: tuple[int, ...]) -> bool:
    """Tell whether the first column of numbers labels the rows."""
    others = [table.headings[index] for index in columns[1:]]
    if all(others) and (not table.headings[columns[0]] or others == cells):
        return True
    is_spare = len(columns) == (shape[1] if len(shape) == 2 else 1) + 1 and len(table.rows) == shape[0] > 1
    could_be_decimals = table.separator == "," and not table.header.number and len(shape) == 1
    return is_spare and is_count(cells) and not could_be_decimals


def _check_order(table: Table, columns: list[int]) -> None:
    across = [fold(table.headings[index]) for index in columns]
    for index in set(range(len(table.headings))) - set(columns):
        down = [fold(row.cells[index]) for row in table.rows]
        if across != down and sorted(across) == sorted(down):
            raise table.error(None, "its rows and its columns have the same labels in other orders. Sort them alike.")

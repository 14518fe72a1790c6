"""Splitting a text file into rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NamedTuple

from hpcopt.errors import InputError, shorten
from hpcopt.tables.options import TableSource
from hpcopt.tables.text import without_invisible

MAX_ROWS = 1_000_000  # This limit counts only rows of data.
MAX_COLUMNS = 100_000
MAX_CELLS = 10_000_000
_SPARE_ROWS, _SPARE_CELLS = 1000, 2 * MAX_COLUMNS  # These leave room for the header, titles, remarks and blank lines.

_SEPARATORS = "\t;|,"  # A tie goes to the first, since commas also occur in numbers and headings.
_FORCED_TEXT = re.compile(r'(?<![^\n\t;|,])=("[^"\n]*")')  # ="007", which exports write for Excel's sake


class Typed(str):
    """A workbook's number or date in Python's spelling, to which no decimal mark or date format applies."""


class Unsaved(str):
    """A workbook's formula that has no saved result. Its text is empty, but it is not taken for a blank."""

    address: str  # An address looks like B3.

    def __new__(cls, address: str) -> "Unsaved":
        cell = super().__new__(cls)
        cell.address = address
        return cell

    def message(self) -> str:
        return (
            f"cell {self.address} holds a formula with no saved result. Open the workbook in a spreadsheet program, "
            "recalculate it and save it, or write the value in its place."
        )


class Row(NamedTuple):
    number: int  # Rows are numbered as an editor or a spreadsheet shows them.
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank, of one sheet or of a text split at one separator."""

    rows: list[Row]
    separator: str = ""
    sheet: str | None = None
    row_names_under: int | None = None  # This is the number of a header that was one heading short.


def check_size(source: TableSource, rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"{source.path} is past the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. Remove what is not needed."
        )


def check_file_size(source: TableSource, rows: int, cells: int) -> None:
    """Refuse early what `check_size` would refuse once the header is known."""
    check_size(source, rows - _SPARE_ROWS, cells - _SPARE_CELLS)


def text_grids(source: TableSource, text: str) -> Iterator[Grid]:
    """Yield the ways to split the text, likeliest first. The last is a single column."""
    check_file_size(source, text.count("\n"), max(map(text.count, _SEPARATORS)))
    _check_columns(source, text)
    text = without_invisible(text)
    text = _FORCED_TEXT.sub(r"\1", text) if '="' in text else text
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        text = text[declared.end() - 1 :]
    sample = [line for line in text[:200_000].split("\n", 200)[:200] if line.strip()]
    unquoted = [re.sub(r'"[^"]*"', "x", line) for line in sample]
    lines_with = {mark: sum(mark in line for line in unquoted) for mark in _SEPARATORS}
    separators = sorted(filter(lines_with.__getitem__, _SEPARATORS), key=lambda mark: -lines_with[mark])
    for width, lines in Counter(len(line.split()) for line in unquoted).most_common(1):
        if width > 1 and 2 * lines > len(sample) and not _is_list_of_names(sample):
            separators.append(" ")
    for separator in [*separators, ""]:
        yield _with_row_names(Grid(_split(source, text, separator), separator), text)


def _is_list_of_names(lines: list[str]) -> bool:
    """Tell whether one word heads lines that mostly have no number: a single column, whose names have spaces."""
    with_numbers = sum(bool(re.search(r'(^|\s)[-+."]?\d', line)) for line in lines)
    return lines[0].strip().isidentifier() and 2 * with_numbers < len(lines) - 2


def _check_columns(source: TableSource, text: str) -> None:
    for number, line in enumerate(text.split("\n"), start=1):
        if len(line) > MAX_COLUMNS and (
            max(map(line.count, _SEPARATORS)) >= MAX_COLUMNS or len(line.split(None, MAX_COLUMNS)) > MAX_COLUMNS
        ):
            raise InputError(
                f"{source.path}, row {number}: it is past the limit of {MAX_COLUMNS:,} columns. "
                "Remove what is not needed, or turn the columns into rows."
            )


def _split(source: TableSource, text: str, separator: str) -> list[Row]:
    lines = io.StringIO(text).readlines()
    delimiter = separator or "\x1f"  # No text holds this character, so it gives a single column.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, done = [], 0
    try:
        for cells in reader:
            if reader.line_num > done + 1:  # A stray quotation mark would swallow the rows below it.
                list(csv.reader(lines[done : reader.line_num], delimiter=delimiter, skipinitialspace=True, strict=True))
            if any(cells := list(map(str.strip, cells))):
                rows.append(Row(done + 1, cells))
            done = reader.line_num
    except csv.Error:
        raise InputError(
            f"{source.path}, row {done + 1}: a quotation mark is not closed, or a cell is longer than "
            f"{csv.field_size_limit():,} characters. The row begins {shorten(lines[done].strip(), 40)}."
        ) from None
    return rows


def _with_row_names(grid: Grid, text: str) -> Grid:
    """Give a blank heading to the names of rows, for which R's write.table leaves no place in the header."""
    top = grid.rows[:200]
    width = Counter(len(row.cells) for row in top).most_common(1)[0][0] if top else 0
    widths = [len(row.cells) for row in top]
    first = next((at for at in range(1, len(top)) if widths[at - 1 : at + 1] == [width - 1, width]), 0)
    if not first:
        return grid
    header, body = top[first - 1], [row for row in top[first:] if len(row.cells) == width]
    named = len(list(takewhile(bool, header.cells)))  # Separators may trail on every line.
    if not named or any(header.cells[named:]) or any(cell for row in body for cell in row.cells[named + 1 :]):
        return grid
    lines = text.split("\n", top[-1].number)
    names, ends = [row.cells[0] for row in body], [row.cells[named] for row in body]
    if all(lines[row.number - 1].startswith('"') for row in (header, *body)):
        are_names = len(set(names)) == len(names) and any(ends)
    else:  # Unquoted names must be R's own 1, 2, 3, and the spare cell must not look like a number's decimals.
        may_be_decimals = grid.separator == "," and all(end.isdecimal() for end in ends if end)
        is_filled = 2 * sum(map(bool, ends)) > len(ends)
        are_names = names == [str(at + 1) for at in range(max(len(body), 2))] and is_filled and not may_be_decimals
    if not are_names:
        return grid
    grid.rows[first - 1] = Row(header.number, ["", *header.cells])
    return replace(grid, row_names_under=header.number)

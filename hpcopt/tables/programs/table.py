"""A table in a program's output: a line of headings, and rows of numbers under it."""

import csv
import itertools
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.tables.programs.numbers import is_number_or_word, is_plain_number, number, quoted_number_warning

Line = tuple[int, str]  # A line has a number and a text.

MOST_NAMES = 1000  # Each name becomes a variable of the store.
_SEPARATORS = ("\t", ";", ",", " ")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ROWS = "row"  # The columns lie along this dimension.
_IN_QUOTES = re.compile(r'"((?:[^"]|"")*+)"')
_MARK = "\uffff"  # No text holds this code, so it can mark the quoted cells, whose quotes csv's reader removes.


class _Quoted(str):
    """A cell that stood in quotes."""


def unreadable(line: Line, cause: str) -> InputError:
    return InputError(f"line {line[0]}, {shorten(line[1].strip(), 60)}, {cause}")


def split(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = text.strip().replace("\t", " ")
    if '"' not in text:
        return text.split() if separator == " " else [cell.strip() for cell in text.split(separator)]
    try:
        cells = next(csv.reader([_IN_QUOTES.sub(rf'"{_MARK}\1"', text)], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [text]
    return [(_Quoted if cell.startswith(_MARK) else str)(cell.replace(_MARK, "").strip()) for cell in cells]


def _is_number(cell: str, separator: str) -> bool:
    return number(cell.replace(",", ".") if separator != "," else cell) is not None


def _is_heading(cell: str, separator: str) -> bool:
    return not cell or ((any(map(str.isalpha, cell)) or cell.endswith("%")) and not _is_number(cell, separator))


def _first_with_a_number(lines: list[Line], separator: str, width: int) -> list[str] | None:
    rows = itertools.takewhile(lambda row: len(row) == width, (split(text, separator) for _, text in lines))
    return next((row for row in rows if any(_is_number(cell, separator) for cell in row)), None)


class ProgramTable:
    def __init__(self, header: Line, headings: list[str], separator: str) -> None:
        if len(headings) > MOST_NAMES:
            raise unreadable(header, f"has more than {MOST_NAMES:,} headings")
        self._header, self._headings, self._separator = header, headings, separator
        self._rows: list[Line] = []
        self._columns: list[list[str]] = [[] for _ in headings]

    @classmethod
    def starting(cls, header: Line, rows: list[Line], is_csv: bool) -> "ProgramTable | None":
        """Return any table that begins with these lines. A lone heading must be in quotes or in a CSV file."""
        text = header[1].strip(" ").removeprefix("#")  # numpy writes headings as a comment.
        may_be_single = is_csv or text.startswith('"')
        for separator in _SEPARATORS:
            if separator not in text and not (separator == "," and may_be_single):
                continue
            headings = split(text, separator)
            if not (len(headings) > 1 or may_be_single) or not all(_is_heading(cell, separator) for cell in headings):
                continue
            row = split(rows[0][1], separator)
            if separator != " " and len(row) == len(headings) and not all(_is_heading(cell, separator) for cell in row):
                row = _first_with_a_number(rows, separator, len(row)) or row  # The first rows may have only gaps.
            numbers = [_is_number(cell, separator) for cell in row]
            has_words = not all(is_one or isinstance(cell, _Quoted) for cell, is_one in zip(row, numbers, strict=True))
            if len(row) == len(headings) and any(numbers) and not (separator == " " and has_words):
                return cls(header, headings, separator)
        return None

    def add(self, line: Line) -> bool:
        """Add the line if it has the form of a row, and return whether it has."""
        cells = split(line[1], self._separator)
        is_bare = len(cells) == 1 or (self._separator == " " and not isinstance(cells[0], _Quoted))
        if len(cells) != len(self._columns) or (is_bare and cells[0].strip("*") and number(cells[0]) is None):
            return False
        self._rows.append(line)
        for column, cell in zip(self._columns, cells, strict=True):
            column.append(cell)
        return True

    def refuse_earlier_header(self, line: Line) -> None:
        """Refuse if the line before could be the header, which would make these headings a row without a number."""
        cells = split(line[1], self._separator)
        if self._separator != " " and len(cells) == len(self._columns) and sum(map(bool, cells)) > 1:
            raise unreadable(self._header, f"may be the headings, or a row with no number under line {line[0]}")

    def refuse_damaged_row(self, line: Line) -> None:
        """Refuse a later line that does not fit the table, but has numbers as a row would."""
        cells = split(line[1], self._separator)
        if any(_is_number(cell, self._separator) for cell in (cells[:1] if self._separator == " " else cells)):
            raise unreadable(line, f"does not fit the table that starts in line {self._header[0]}")

    def results(self, warn: Callable[[str], None]) -> list[tuple[str, Any]]:
        """Return each column as an array, or as its one repeated text. A first column of texts labels the rows."""
        import xarray as xr

        # Sheets may end in blank rows.
        while len(self._columns) > 1 and not any(column[-1] for column in self._columns):
            for column in self._columns:
                column.pop()
        has_commas = self._has_decimal_commas()
        headed = zip(map(str, self._headings), self._columns, strict=True)
        columns = [(heading, cells) for heading, cells in headed if heading or any(cells)]
        # Some writers put every cell in quotes, which then say nothing.
        quotes_count = any(cell and not isinstance(cell, _Quoted) for _, cells in columns for cell in cells)
        named = []
        for place, (heading, cells) in enumerate(columns):
            # The row numbers of R are in quotes, and labels of rows are the only texts that may vary.
            may_be_text = bool(heading) and len(set(cells)) == (len(cells) if not place and len(columns) > 1 else 1)
            if not _is_quoted_text(cells, may_be_text, quotes_count, has_commas):
                named.append((heading, self._values(heading, cells, has_commas)))
                continue
            named.append((heading, _texts(cells)))
            if place and all(map(is_plain_number, cells)):
                warn(quoted_number_warning(heading))
        dim, coords, (heading, first) = _ROWS, {}, named[0]
        if first.dtype.kind == "U" and len(named) > 1:
            if len(set(first)) < len(first):
                raise unreadable(self._header, "has text in its first column, which must then differ in every row")
            dim = heading or _ROWS
            coords = {dim: named.pop(0)[1]}
        # The column only numbers the rows.
        elif not heading and first[0] in (0, 1) and np.all(np.diff(first) == 1) and len(named) > 1:
            del named[0]
        if not all(heading for heading, _ in named):
            raise unreadable(self._header, "has a column without a heading")
        for heading, values in named:
            if values.dtype.kind == "U" and len(set(values)) > 1:
                raise unreadable(self._header, f"has varying text under {heading!r}. Only a first column may")
        return [
            (heading, str(values[0]) if values.dtype.kind == "U" else xr.DataArray(values, coords, [dim]))
            for heading, values in named
        ]

    def _has_decimal_commas(self) -> bool:
        """Detect decimal commas between semicolons, as R's write.csv2 writes them."""
        if self._separator != ";":
            return False
        columns = [[cell for cell in column if _is_number(cell, ";")] for column in self._columns]
        commas, points = ([cell for column in columns for cell in column if mark in cell] for mark in ",.")
        may_group = bool(commas or points) and all(map(_THOUSANDS.fullmatch, commas + points))
        # A format with three decimals would give them to every number of its column.
        is_uneven = any(len({"." in cell for cell in column}) > 1 for column in columns)
        if (commas and points) or (may_group and (commas or is_uneven)):
            raise unreadable(self._header, f"heads a table in which {(points or commas)[0]} may have a thousands mark")
        return bool(commas)

    def _values(self, heading: str, cells: list[str], has_commas: bool) -> np.ndarray:
        numbers = [number(cell.replace(",", ".") if has_commas else cell) if cell else math.nan for cell in cells]
        if None not in numbers:
            return np.array(numbers)
        is_text = all(value is None or value != value for value in numbers)
        if is_text and not any(cell.startswith("*") or ("," in cell and _is_number(cell, ";")) for cell in cells):
            return _texts(cells)
        row = numbers.index(None)
        raise unreadable(self._rows[row], f"has {shorten(cells[row], 30)} under {heading!r}, which is not a number")


def _texts(cells: list[str]) -> np.ndarray:
    return np.array([cell[:200] for cell in cells])


def _is_quoted_text(cells: list[str], may_be_text: bool, quotes_count: bool, has_commas: bool) -> bool:
    """Tell whether its quotes make a column one of texts, however much they look like numbers."""
    quoted = [cell.replace(",", ".") if has_commas else cell for cell in cells if cell and isinstance(cell, _Quoted)]
    if not quoted or any(cell not in ("", "NA") and not isinstance(cell, _Quoted) for cell in cells):
        return False
    if any("," in cell and _is_number(cell, ";") for cell in quoted):  # A possible thousands mark is refused later.
        return False
    if not all(map(is_number_or_word, quoted)):
        return True
    return may_be_text and (quotes_count or set(quoted) == {"NA"})

"""Splitting a text file or a workbook into rows of cells."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.tables.options import TableSource

MAX_ROWS = 1_000_000
MAX_COLUMNS = 100_000
MAX_CELLS = 10_000_000
MAX_UNPACKED_BYTES = 128 * 2**20

_SEPARATORS = "\t;|,"  # a tie goes to the first: commas also occur in numbers and headings
_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060\u00ad]")
_FORCED_TEXT = re.compile(r'(?<![^\n\t;|,])=("[^"\n]*")')  # ="007", which exports write for Excel's sake


class Typed(str):
    """A workbook's number or date in Python's spelling, to which no decimal mark or date format applies."""


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank, of one sheet or of a text split at one separator."""

    rows: list[Row]
    separator: str = ""
    sheet: str | None = None


def check_size(source: TableSource, rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"{source.path} is past the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. Remove what is not needed."
        )


def text_grids(source: TableSource, text: str) -> Iterator[Grid]:
    """The ways to split the text, likeliest first. The last is a single column."""
    check_size(source, text.count("\n"), max(map(text.count, _SEPARATORS)))
    _check_columns(source, text)
    text = text if text.isascii() else _INVISIBLE.sub("", text)
    text = _FORCED_TEXT.sub(r"\1", text) if '="' in text else text
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        text = text[declared.end() - 1 :]
    sample = [line for line in text[:200_000].split("\n", 200)[:200] if line.strip()]
    unquoted = [re.sub(r'"[^"]*"', "x", line) for line in sample]
    lines_with = {mark: sum(mark in line for line in unquoted) for mark in _SEPARATORS}
    separators = sorted(filter(lines_with.__getitem__, _SEPARATORS), key=lambda mark: -lines_with[mark])
    for width, lines in Counter(len(line.split()) for line in unquoted).most_common(1):
        if width > 1 and 2 * lines > len(sample):
            separators.append(" ")
    for separator in [*separators, ""]:
        yield Grid(_split(source, text, separator), separator)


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
    delimiter = separator or "\x1f"  # which no text holds
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, done = [], 0
    try:
        for cells in reader:
            if reader.line_num > done + 1:  # a stray quotation mark would swallow the rows below it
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


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_grids(source: TableSource, data: bytes) -> list[Grid]:
    """The sheet that the job names, or else every visible one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not touch the values
            sheets = _xlsx_sheets(source, data) if data.startswith(b"PK") else _xls_sheets(data)
            names = [name for name, sheet in sheets.items() if sheet.visible]
            if wanted := source.options.sheet:
                names = [name for name in sheets if name.strip().casefold() == wanted.strip().casefold()]
                if not names:
                    raise InputError(f"{source.path} has no sheet {shorten(wanted)}. {suggest(wanted, sheets)}")
            return [Grid(_sheet_rows(source, sheets[name].values), sheet=name) for name in names]
    except InputError:
        raise
    except Exception as error:  # the libraries raise all kinds on a damaged file
        raise InputError(
            f"{source.path} cannot be read as an Excel workbook ({shorten(str(error))}). "
            "If it is an archive, unpack it; otherwise save it again as .xlsx or .csv, without a password."
        ) from None


class _Sheet(NamedTuple):
    visible: bool
    values: Iterable[Iterable[Any]]


def _xlsx_sheets(source: TableSource, data: bytes) -> dict[str, _Sheet]:
    import zipfile

    import openpyxl

    if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{source.path} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB. Save it as .csv."
        )
    sheets = {}
    for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
        sheets[sheet.title] = _Sheet(sheet.sheet_state == "visible", sheet.iter_rows(values_only=True))
    return sheets


def _xls_sheets(data: bytes) -> dict[str, _Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return {
        sheet.name: _Sheet(sheet.visibility == 0, (map(value, row) for row in sheet.get_rows()))
        for sheet in book.sheets()
    }


def _sheet_rows(source: TableSource, values: Iterable[Iterable[Any]]) -> list[Row]:
    rows: list[Row] = []
    size = 0
    for number, row in enumerate(values, start=1):
        cells = [_cell(value) for value in row]
        size += len(cells)
        check_size(source, len(rows), size)
        if any(cells):
            rows.append(Row(number, cells))
    return rows


def _cell(value: Any) -> str:
    if isinstance(value, date):
        return Typed(value.isoformat().removesuffix("T00:00:00"))
    if isinstance(value, int | float) and not isinstance(value, bool):
        # Excel shows and saves 15 digits: its 0.1 + 0.2 is the 0.3 of the same sheet saved as text.
        return Typed(int(value) if float(value).is_integer() else f"{value:.15g}")
    return "" if value is None else _INVISIBLE.sub("", str(value)).strip()

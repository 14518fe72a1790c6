"""Turning the sheets of an Excel workbook into rows of cells."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from typing import Any, NamedTuple

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.tables.files.grids import Grid, Row, Typed, Unsaved, check_file_size
from hpcopt.tables.options import TableSource
from hpcopt.tables.text import without_invisible

MAX_UNPACKED_BYTES = 128 * 2**20
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')  # Excel removes this mark when it saves.


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_grids(source: TableSource, data: bytes) -> list[Grid]:
    """Return the sheet that the job names, or else every visible one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The warnings are about styles and extensions, not about values.
            sheets = _xlsx_sheets(source, data) if data.startswith(b"PK") else _xls_sheets(data)
            names = [name for name, sheet in sheets.items() if sheet.visible]
            if wanted := source.options.sheet:
                names = [name for name in sheets if name.strip().casefold() == wanted.strip().casefold()]
                if not names:
                    raise InputError(f"{source.path} has no sheet {shorten(wanted)}. {suggest(wanted, sheets)}")
            return [Grid(_sheet_rows(source, sheets[name].values), sheet=name) for name in names]
    except InputError:
        raise
    except Exception as error:  # The libraries raise all kinds on a damaged file.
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

    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
        limit = MAX_UNPACKED_BYTES // 2**20
        raise InputError(f"{source.path} unpacks to more than the limit of {limit} MiB. Save it as .csv.")

    def worksheets(data_only: bool) -> list[Any]:
        found = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only).worksheets
        for sheet in found:
            sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
        return list(found)

    def has(part: str, pattern: re.Pattern[bytes]) -> bool:
        return any(pattern.search(archive.read(name)) for name in archive.namelist() if part in name)

    sheets = worksheets(data_only=True)
    if has("worksheets/", _FORMULA):  # openpyxl gives either the formulas or their results, so it must read twice.
        is_fresh = has("workbook.xml", _NEVER_CALCULATED)
        rows = [_results(*pair, is_fresh) for pair in zip(sheets, worksheets(data_only=False), strict=True)]
    else:
        rows = [sheet.iter_rows(values_only=True) for sheet in sheets]
    return {one.title: _Sheet(one.sheet_state == "visible", values) for one, values in zip(sheets, rows, strict=True)}


def _results(sheet: Any, formulas: Any, is_fresh: bool) -> Iterator[list[Any]]:
    """Yield the rows of a sheet, with `Unsaved` for each formula that has no result.

    XlsxWriter saves 0 for every formula, so zeros alone are no results in a workbook that `is_fresh` from a program.
    """
    places = {(cell.row, cell.column) for row in formulas.iter_rows() for cell in row if cell.data_type == "f"}
    has_results = not is_fresh or any(
        cell.value and (cell.row, cell.column) in places for row in sheet.iter_rows() for cell in row
    )
    for number, row in enumerate(sheet.iter_rows(), start=1):
        values = [cell.value for cell in row]
        for at, cell in enumerate(row):
            is_saved = has_results and (cell.value is not None or cell.data_type == "str")  # "" is a result too
            if (number, at + 1) in places and not is_saved:
                values[at] = Unsaved(cell.coordinate)
        yield values


def _xls_sheets(data: bytes) -> dict[str, _Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value < 1:
            return timedelta(days=cell.value)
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
        check_file_size(source, len(rows), size)
        if any(cells) or Unsaved in map(type, cells):
            rows.append(Row(number, cells))
    return rows


def _cell(value: Any) -> str:
    if isinstance(value, Unsaved):
        return value
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
        sign = "-" * (value.days < 0)
        return f"{sign}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    if isinstance(value, date):
        return Typed(value.isoformat().removesuffix("T00:00:00"))
    if isinstance(value, int | float) and not isinstance(value, bool):
        # Excel shows and saves 15 digits: its 0.1 + 0.2 is the 0.3 of the same sheet saved as text.
        return Typed(int(value) if float(value).is_integer() else f"{value:.15g}")
    return "" if value is None else without_invisible(str(value)).strip()

"""A table of sweep points: one column per parameter, one row per point."""

import re
from collections.abc import Container
from typing import Any, NamedTuple

from hpcopt.errors import shorten
from hpcopt.parameters import WrittenWhole
from hpcopt.tables.advice import with_advice
from hpcopt.tables.countries import fold
from hpcopt.tables.invisible import without_joiners
from hpcopt.tables.numbers import Numbers, is_number
from hpcopt.tables.options import TableSource
from hpcopt.tables.table import Table, listed, read_table, without_garbage_collection

_REMARKS = (
    r"(my|our|further|other)?(remarks?|notes?|comments?|description|label|explanation|reason|why|source|reference)"
    r"|remarques?|commentaires?|bemerkung(en)?|kommentar|notas?|comentarios?|observaciones"
)
# With the words that Excel writes in French, German and Spanish.
_TRUTH = dict.fromkeys(("true", "vrai", "wahr", "verdadero"), True) | dict.fromkeys(
    ("false", "faux", "falsch", "falso"), False
)


class PointTable(NamedTuple):
    columns: dict[str, list[Any]]  # by heading, each a list of int, of float, of bool or of str
    remarks: list[str]  # the headings of columns that were left out
    notes: list[str]


@without_garbage_collection()
def read_points(source: TableSource, parameters: Container[str] = ()) -> PointTable:
    """A column headed like remarks is left out, unless it is among `parameters`."""

    def describe(found: PointTable) -> str:
        return "gives first " + listed(f"{name} = {shorten(cells[0], 20)}" for name, cells in found.columns.items())

    return with_advice(lambda given: _read(given[0], parameters), [source], describe)


def is_remarks(heading: str) -> bool:
    return re.fullmatch(_REMARKS, fold(heading)) is not None


def _read(source: TableSource, parameters: Container[str]) -> PointTable:
    table = read_table(source, _is_header, "a row of parameter names, such as p_c, p_m.", one_column=True)
    table.header.cells[:] = map(without_joiners, table.headings)  # the name of a parameter has none
    table.note_summaries()
    remarks = [name for name in table.headings if is_remarks(name) and name not in parameters]
    columns = _named_columns(table, remarks)
    numeric = [index for index in columns.values() if _holds_numbers(table, index)]
    numbers = Numbers(table, ((row.number, row.cells[index]) for row in table.rows for index in numeric))
    found = {
        name: _numbers(table, numbers, index) if index in numeric else _texts_or_truths(table, index)
        for name, index in columns.items()
    }
    return PointTable(found, remarks, table.notes)


def _is_header(cells: list[str]) -> bool:
    names = [without_joiners(cell) for cell in cells if cell and not is_remarks(cell)]
    return all(re.fullmatch(r"[^\W\d][\w.]*", name) and name.lower() not in _TRUTH for name in names)


def _named_columns(table: Table, remarks: list[str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    has_row_names = _has_row_names(table)
    for index, name in enumerate(table.headings):
        if name in remarks:
            continue
        if name in columns:
            raise table.error(table.header.number, f"two columns are headed {name!r}. Remove or rename one.")
        if name:
            columns[name] = index
        for number, cells in table.rows:
            if name and not cells[index]:
                table.refuse_unsaved(number, cells[index])
                raise table.error(number, f"no value under {name!r}. Every point needs every parameter.")
            is_row_name = index == 0 and (cells[0].isdecimal() or has_row_names)
            if not name and cells[index] and not is_row_name:
                raise table.error(
                    number, f"{shorten(cells[index])} is in a column without a heading. Name the column or remove it."
                )
    return columns


def _has_row_names(table: Table) -> bool:
    """pandas and R write them first, under a blank heading. Row numbers need no note, but names could be values."""
    names = set() if table.headings[0] else {row.cells[0] for row in table.rows}
    if len(names) < len(table.rows) or not all(names) or any(map(is_number, names)):
        return False
    table.note("left out the first column, which has no heading, as the names of the rows")
    return True


def _holds_numbers(table: Table, index: int) -> bool:
    """Half of the cells are enough, so that a typing error is refused and does not turn the column into text."""
    cells = [row.cells[index] for row in table.rows]
    if all(map(str.isdecimal, cells)) and any(re.match(r"0\d", cell) for cell in cells):
        return False  # labels such as 007
    return 2 * sum(is_number(cell.removesuffix("%").strip()) for cell in cells) >= len(cells)


def _numbers(table: Table, numbers: Numbers, index: int) -> list[Any]:
    values = [numbers.number(row.number, row.cells[index], index) for row in table.rows]
    spellings = [numbers.spelling(row.number, row.cells[index], index) for row in table.rows]
    if all(are_whole := [bool(re.fullmatch(r"[-+]?\d{1,300}", text)) for text in spellings]):
        return list(map(int, spellings))  # from the text: a large seed does not survive a float
    return [
        (WrittenWhole(value) if abs(value) < 2**53 else int(text)) if is_whole else value
        for value, text, is_whole in zip(values, spellings, are_whole, strict=True)
    ]


def _texts_or_truths(table: Table, index: int) -> list[Any]:
    cells = [str(row.cells[index]) for row in table.rows]
    for row, cell in zip(table.rows, cells, strict=True):
        table.refuse_guessed_encoding(row.number, cell)
    return [_TRUTH[cell.lower()] for cell in cells] if all(cell.lower() in _TRUTH for cell in cells) else cells

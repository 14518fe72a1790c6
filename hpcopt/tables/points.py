"""A table of sweep points: one column per parameter, one row per point."""

import re
from collections import Counter
from collections.abc import Container
from dataclasses import replace
from typing import Any, NamedTuple

from hpcopt.errors import shorten
from hpcopt.parameters import WrittenWhole
from hpcopt.tables.advice import with_advice
from hpcopt.tables.files.grids import Row
from hpcopt.tables.files.headers import read_table
from hpcopt.tables.numbers import Numbers, is_number
from hpcopt.tables.options import TableSource
from hpcopt.tables.table import Table, listed, row_numbers
from hpcopt.tables.text import without_joiners
from hpcopt.tables.words import fold

_REMARKS = re.compile(
    r"(my|our|further|other)?(remarks?|notes?|comments?|description|label|explanation|reason|why|source|reference)"
    r"|remarques?|commentaires?|bemerkung(en)?|kommentar|notas?|comentarios?|observaciones"
)
_NO_VALUE = r"(grand|sub)?totals?|notes?|remarks?|comments?|end"
_PROSE = re.compile(r"\s|:$|^[#*(]|^\W+$")
# Excel writes these words in English, French, German and Spanish.
_TRUTH = dict.fromkeys(("true", "vrai", "wahr", "verdadero"), True)
_TRUTH |= dict.fromkeys(("false", "faux", "falsch", "falso"), False)


class PointTable(NamedTuple):
    columns: dict[str, list[Any]]  # Each heading has a list of int, of float, of bool or of str, with None for blanks.
    remarks: list[str]  # The columns with these headings were left out.
    notes: list[str]
    table: Table  # This is the table as it was found in the file.


def read_points(source: TableSource, parameters: Container[str] = (), table: Table | None = None) -> PointTable:
    """Read the points, and leave out any column that is headed like remarks and is not among `parameters`.

    The `table` of an earlier reading saves reading the file again.
    """

    def read(given: list[TableSource]) -> PointTable:
        return _points(table if table and given[0] is source else _table(given[0]), parameters)

    def describe(found: PointTable) -> str:
        return "gives first " + listed(f"{name} = {shorten(cells[0], 20)}" for name, cells in found.columns.items())

    return with_advice(read, [source], describe)


def _table(source: TableSource) -> Table:
    table = read_table(source, _is_header, "a row of parameter names, such as p_c, p_m.", one_column=True)
    table.header.cells[:] = map(without_joiners, table.headings)  # No parameter's name holds a joiner.
    table.note_summaries()
    return table


def _points(as_read: Table, parameters: Container[str]) -> PointTable:
    table = replace(as_read, notes=list(as_read.notes))
    remarks = [name for name in table.headings if _REMARKS.fullmatch(fold(name)) and name not in parameters]
    columns = _named_columns(table, remarks)
    _check_blanks(table, columns)
    filled = {index: [row for row in table.rows if row.cells[index]] for index in columns.values()}
    numeric = [index for index, rows in filled.items() if _holds_numbers(rows, index)]
    cells = ((row.number, row.cells[index]) for row in table.rows for index in numeric if row.cells[index])
    numbers, found = Numbers(table, cells), {}
    for name, index in columns.items():
        rows = filled[index]
        values = iter(_numbers(rows, numbers, index) if index in numeric else _texts_or_truths(table, rows, index))
        found[name] = [next(values) if row.cells[index] else None for row in table.rows]
    return PointTable(found, remarks, table.notes, as_read)


def _is_header(cells: list[str]) -> bool:
    names = [without_joiners(cell) for cell in cells if cell and not _REMARKS.fullmatch(fold(cell))]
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
            is_row_name = index == 0 and (cells[0].isdecimal() or has_row_names)
            if name:
                table.refuse_unsaved(number, cells[index])
            elif cells[index] and not is_row_name:
                message = f"{shorten(cells[index])} is in a column without a heading. Name the column or remove it."
                raise table.error(number, message)
    return columns


def _check_blanks(table: Table, columns: dict[str, int]) -> None:
    """Note the blank cells, which stand for defaults. Refuse a row that may have blanks for another reason."""
    gapped = [row for row in table.rows if not all(row.cells[index] for index in columns.values())]
    if not gapped:
        return
    counts = Counter((index, row.cells[index]) for row in table.rows for index in columns.values())
    doubtful = []
    for number, cells in gapped:
        blank = [name for name, index in columns.items() if not cells[index]]
        given = [index for index in columns.values() if cells[index]]
        lack = f"no value under {listed(map(repr, blank))}"
        if not given:
            raise table.error(number, f"{lack}. Remove the row or, for a point with every default, write one of them.")
        if max(columns.values()) >= table.cut_short.get(number, len(cells)):
            raise table.error(
                number,
                f"{lack}, and the row has fewer cells than the header. If it is a point that keeps a default, give it "
                f"a blank cell there, with its {table.separator!r}.",
            )
        first, is_alone = cells[given[0]], len(given) == 1
        is_new = counts[given[0], first] == 1 and not is_number(first) and first.lower() not in _TRUTH
        if is_new and (re.fullmatch(_NO_VALUE, fold(first)) or first in columns or (is_alone and _PROSE.search(first))):
            raise table.error(
                number,
                f"{lack}, and {shorten(first)} looks like a heading, a remark or a total. Remove the row or, if it is "
                "a point, fill in its other cells.",
            )
        if is_new and is_alone:
            doubtful.append(f"{shorten(first, 30)} in row {number}")
    names = [name for name, index in columns.items() if counts[index, ""]]
    rows = row_numbers([row.number for row in gapped])
    table.note(f"a blank cell keeps the default, not the value above it (under {listed(map(repr, names))}, in {rows})")
    if doubtful:
        table.note(f"read as a point what stands alone in its row ({listed(doubtful)}). If it is a remark, remove it")


def _has_row_names(table: Table) -> bool:
    """Detect the names of rows, which pandas and R write under a blank heading. Note them, as they may be values."""
    names = set() if table.headings[0] else table.distinct(0)
    if len(names) < len(table.rows) or not all(names) or any(map(is_number, names)):
        return False
    table.note("left out the first column, which has no heading, as the names of the rows")
    return True


def _holds_numbers(rows: list[Row], index: int) -> bool:
    """Tell whether half the cells are numbers, so that a typing error is refused and does not make the column text."""
    cells = [row.cells[index] for row in rows]
    if all(map(str.isdecimal, cells)) and any(re.match(r"0\d", cell) for cell in cells):
        return False  # Leading zeros, as in 007, mark labels.
    return 2 * sum(is_number(cell.removesuffix("%").strip()) for cell in cells) >= len(cells)


def _numbers(rows: list[Row], numbers: Numbers, index: int) -> list[Any]:
    values = [numbers.number(row.number, row.cells[index], index) for row in rows]
    spellings = [numbers.spelling(row.number, row.cells[index], index) for row in rows]
    if all(are_whole := [bool(re.fullmatch(r"[-+]?\d{1,300}", text)) for text in spellings]):
        return list(map(int, spellings))  # A large seed would not survive a float.
    return [
        (WrittenWhole(value) if abs(value) < 2**53 else int(text)) if is_whole else value
        for value, text, is_whole in zip(values, spellings, are_whole, strict=True)
    ]


def _texts_or_truths(table: Table, rows: list[Row], index: int) -> list[Any]:
    cells = [str(row.cells[index]) for row in rows]
    for row, cell in zip(rows, cells, strict=True):
        table.refuse_guessed_encoding(row.number, cell)
    return [_TRUTH[cell.lower()] for cell in cells] if all(cell.lower() in _TRUTH for cell in cells) else cells

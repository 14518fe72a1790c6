"""Finding the table in a file: its sheet or separator, and its header."""

import re
from collections.abc import Callable, Iterable, Sequence

from hpcopt.errors import InputError, shorten
from hpcopt.tables.advice import Refusal
from hpcopt.tables.files.grids import Grid, Row, text_grids
from hpcopt.tables.files.remarks import is_figure
from hpcopt.tables.files.rows import HEADER_WITHIN, set_aside_reordered, table_under, unsaved_formulas
from hpcopt.tables.files.workbooks import is_workbook, workbook_grids
from hpcopt.tables.options import TableSource
from hpcopt.tables.table import Table, has_any, listed
from hpcopt.tables.text import decode, read_bytes
from hpcopt.tables.words import fold

_FEWEST_STACKED = 3  # Fewer rows under an earlier header may be a summary above the table.


IsHeader = Callable[[list[str]], bool]


def read_grids(source: TableSource) -> tuple[Iterable[Grid], str | None]:
    """Return the sheets of a workbook or the ways to split a text, and the text's encoding if it was guessed."""
    if is_workbook(data := read_bytes(source.path)):
        return workbook_grids(source, data), None
    text, guess = decode(data, source.path, source.options.encoding)
    if re.match(r"\s*<(!doctype|html|\?xml|table)|version https://git-lfs", text[:200], re.IGNORECASE):
        raise InputError(f"{source.path} is a web page or a link, not a table. Download the raw file, as CSV.")
    return text_grids(source, text), guess


def several_sheets(source: TableSource, grids: Sequence[Grid]) -> Refusal:
    message = f"{source.path}: several sheets hold a table: {listed(repr(grid.sheet) for grid in grids)}. Name one."
    return Refusal(message, source, [{"sheet": grid.sheet} for grid in grids])


def read_table(
    source: TableSource, is_header: IsHeader, expected: str, *, one_column: bool = False, lenient: bool = False
) -> Table:
    """Return the table under the widest row that `is_header` accepts. `expected` tells the user what such a row is.

    With `lenient`, rows that do not fit the columns are kept in `misaligned`, for the reader to refuse or skip.
    """

    def accepts(cells: list[str]) -> bool:
        return has_any(cells, source.options.columns.values()) or is_header(cells)

    grids, guess = read_grids(source)
    found, likeliest = [], None
    for grid in grids:
        likeliest = likeliest or max(grid.rows[:HEADER_WITHIN], key=lambda row: row.filled, default=None)
        if header := _find_header(grid, accepts, 1 if one_column and not grid.separator else 2):
            found.append((grid, header))
            if not grid.sheet:
                break
    if likeliest is None:
        raise InputError(f"{source.path} is empty")
    if not found:
        for cell in unsaved_formulas([likeliest]).values():
            raise InputError(f"{source.path}: found no header, and {cell.message()}")
        cells = listed((shorten(cell, 40) for cell in likeliest.cells if cell), 12)
        raise InputError(f"{source.path}: found no header; row {likeliest.number} has {cells}. Expected {expected}")
    found = [(grid, header) for grid, header in found if grid.rows[-1].number > header.number] or found[:1]
    if len(found) > 1:
        raise several_sheets(source, [grid for grid, _ in found])
    table = table_under(source, *found[0])
    if lenient:
        set_aside_reordered(table)
    if table.misaligned and not (lenient and table.rows):
        raise table.misaligned[0][1]
    if guess:
        table.is_encoding_guessed = True
        table.note(f'guessed the encoding {guess}. If names come out wrong, give encoding = "..."')
    return table


def _find_header(grid: Grid, accepts: IsHeader, fewest: int) -> Row | None:
    top = grid.rows[:HEADER_WITHIN]
    plain = [row for row in top if not row.cells[0].startswith("#") or row.cells[0] == "#"]
    # numpy.savetxt and others write the header as the last comment.
    commented = [
        Row(number, cells[1:] if cells[0] == "#" and grid.separator == " " else [cells[0].lstrip("# "), *cells[1:]])
        for number, cells in reversed(top)
        if cells[0].startswith("#")
    ]
    if grid.separator == " ":
        plain = [row for row in plain if row.cells[0] != "#"]
    for rows in (plain, commented):
        for row in sorted(rows, key=lambda row: -row.filled):
            if len(row.cells) >= fewest and row.filled and accepts(row.cells):
                return _with_group_headings(_first_of_stacked(row, rows, accepts), top)
    return None


def _first_of_stacked(header: Row, rows: list[Row], accepts: IsHeader) -> Row:
    """Return the header of an earlier table with some of the same headings and rows of data, or else `header`."""
    above, headings = [row for row in rows if row.number < header.number], set(map(fold, filter(None, header.cells)))
    for at, row in enumerate(above[:-_FEWEST_STACKED]):
        shared = [column for column, cell in enumerate(row.cells) if cell and fold(cell) in headings]
        below = above[at + 1 : at + 1 + _FEWEST_STACKED]
        figures = (sum(is_figure(one.cells[column]) for column in shared if column < len(one.cells)) for one in below)
        if min(figures) >= 2 and accepts(row.cells):
            return row
    return header


def _with_group_headings(header: Row, top: list[Row]) -> Row:
    """Join a header whose headings repeat to the row above, where merged cells span their columns."""
    above = next((row.cells for row in top if row.number == header.number - 1), [])
    names = list(filter(None, header.cells))
    if len(set(names)) == len(names) or len(above) - above.count("") < 2:
        return header
    cells, group = [], ""
    for index, heading in enumerate(header.cells):
        over = above[index] if index < len(above) else ""
        group = over or group
        cells.append(f"{group} {heading}".strip() if names.count(heading) > 1 else heading or over)
    return Row(header.number, cells)

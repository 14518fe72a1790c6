"""The rows under a header: which hold data, which are remarks or units, and which do not fit the columns."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise

from hpcopt.errors import shorten
from hpcopt.tables.files.grids import Grid, Row, Unsaved, check_file_size, check_size
from hpcopt.tables.files.remarks import ColumnKinds, begins_like_remark, is_figure
from hpcopt.tables.options import TableSource
from hpcopt.tables.table import Table, listed

HEADER_WITHIN = 100  # The header must be among so many rows that are not blank.


def table_under(source: TableSource, grid: Grid, header: Row) -> Table:
    width = len(header.cells)
    below = [row for row in grid.rows if row.number > header.number]
    if grid.sheet:  # A sheet's cells cannot move sideways, so those beyond the header are columns without a heading.
        width = max([width, *(len(row.cells) for row in below)])
    check_file_size(source, len(below), len(below) * width)
    table = Table(source, Row(header.number, _padded(header.cells, width)), [], grid.separator, grid.sheet)
    if grid.sheet:
        table.note(f"sheet {grid.sheet!r}")
        table.unsaved = unsaved_formulas([header, *below])
    if grid.row_names_under == header.number:
        table.note("the header is one heading short, so took the first column for the names of the rows, as R does")
    table.titles = [row for row in grid.rows[:HEADER_WITHIN] if row.number < header.number]
    below = _data_rows(table, below)
    check_size(source, len(below), len(below) * width)
    usual = Counter(len(row.cells) for row in below).most_common(1)
    for row in below:
        if len(row.cells) == width:
            table.rows.append(row)
        elif _is_misaligned(table, row, usual[0][0]):
            message = (
                f"{len(row.cells)} cells under {width} headings: {shorten(table.separator.join(row.cells))}. Give each "
                f"column a heading, and put quotation marks around any cell that holds {table.separator!r}."
            )
            table.misaligned.append((row, table.error(row.number, message)))
        else:
            table.rows.append(Row(row.number, _padded(row.cells, width)))
            if len(row.cells) < width and not grid.sheet:
                table.cut_short[row.number] = len(row.cells)
    if not table.rows and not table.misaligned:
        raise table.error(header.number, "there are no rows under the header")
    return table


def set_aside_reordered(table: Table) -> None:
    """Count as misaligned the rows under a later header that has the same headings in other columns."""
    places = {name: at for at, name in enumerate(table.headings) if name and not is_figure(name)}
    for index, row in enumerate(table.rows):
        if row.cells[0] not in places or len(shared := places.keys() & row.cells) < 2:
            continue
        if any(row.cells[places[name]] != name for name in shared):
            message = f"row {row.number} begins a table with other columns. Put that one in a file of its own."
            table.misaligned += [(one, table.error(one.number, message)) for one in table.rows[index:]]
            del table.rows[index:]
            return


def unsaved_formulas(rows: Iterable[Row]) -> dict[int, Unsaved]:
    cells = ((row.number, cell) for row in rows for cell in reversed(row.cells))
    return {number: cell for number, cell in cells if isinstance(cell, Unsaved)}


def _data_rows(table: Table, below: list[Row]) -> list[Row]:
    """Return the rows without remarks, repeated headers and a row of units, and note which those are."""
    width, remarks = len(table.headings), {row.number for row in table.titles}
    while table.header.filled > 1 and below and _is_sentence(below[-1]):
        remarks.add(below.pop().number)
    remarks.update(row.number for row in below if row.cells == table.headings)
    doubtful = {row.number for row in below if begins_like_remark(row, width)} - remarks
    plain = [row for row in below[:1000] if row.number not in doubtful and row.number not in remarks]
    if plain and ColumnKinds(plain[1:], width).are_units(plain[0]):
        number, cells = plain.pop(0)
        table.units = {at: cell for at, cell in enumerate(cells) if cell}
        table.note(f"took row {number} for the units of the columns: {listed(map(shorten, table.units.values()))}")
        below = [row for row in below if row.cells != cells]
    kinds = ColumnKinds(plain or below, width)
    for above, row in pairwise([table.header, *below]) if doubtful else ():
        if row.number in doubtful and not kinds.is_data(row, is_set_off=row.number > above.number + 1):
            remarks.add(row.number)
    table.note_left_out(remarks, "titles, tags and remarks")
    table.note_kept(sorted(doubtful - remarks), "begins like a remark but has values")
    return [row for row in below if row.number not in remarks]


def _padded(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))


def _is_sentence(row: Row) -> bool:
    is_alone = row.filled == 1 and Unsaved not in map(type, row.cells)
    return is_alone and len(re.findall(r"[^\W\d_]{2,}", row.cells[0])) >= 3 and " " in row.cells[0]


def _is_misaligned(table: Table, row: Row, usual: int) -> bool:
    """Tell whether cells may have moved sideways. Otherwise, blank cells at the end may be missing or spare."""
    if table.separator == " ":
        return row.filled != table.header.filled
    width = len(table.headings)
    splits_number = any(left.isdigit() and re.fullmatch(r"\d{3}", right) for left, right in pairwise(row.cells))
    return any(row.cells[width:]) or (table.separator == "," and len(row.cells) > max(width, usual) and splits_number)

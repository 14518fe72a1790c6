"""Listing the counts in a table of reports one by one, whatever its layout."""

from collections.abc import Iterator
from typing import NamedTuple

from hpcopt.tables.files.grids import Row
from hpcopt.tables.numbers import is_blank, stands_for_number
from hpcopt.tables.places.resolver import is_aggregate
from hpcopt.tables.reports.layout import Layout
from hpcopt.tables.times.dates import looks_like_date
from hpcopt.tables.words import fold


class Count(NamedTuple):
    """A cell that holds a count, with its measure, date and place as the table writes them."""

    row: int
    column: int
    cell: str
    measure: str
    date_row: int
    date: str
    place_row: int
    place: str
    code: str
    parts: tuple[str, ...]  # These are the place's province, its district and so on.


def counts_in(layout: Layout) -> Iterator[Count]:
    return _persons(layout) if layout.is_line_list else _cells(layout)


def _where(layout: Layout, row: Row) -> tuple[int, str, str, tuple[str, ...]]:
    number, cells = row
    for at in layout.parts if layout.table.unsaved else ():
        layout.table.refuse_unsaved(number, cells[at])
    place = layout.file_place if layout.country is None else cells[layout.country]
    return number, place, "" if layout.code is None else cells[layout.code], tuple(cells[at] for at in layout.parts)


def _persons(layout: Layout) -> Iterator[Count]:
    undated, (onset, *death) = [], layout.columns
    for row in layout.table.rows:
        number, where = row.number, _where(layout, row)
        if is_blank(day := row.cells[onset.index]):
            undated.append(number)
            continue
        yield Count(number, onset.index, "1", "cases", number, day, *where)
        for column in death:  # A count of 0 deaths at each onset makes the series of deaths span the cases.
            has_died = not is_blank(died := row.cells[column.index])
            yield Count(number, column.index, "0", "deaths", number, day, *where)
            if has_died:
                yield Count(number, column.index, "1", "deaths", number, died, *where)
    layout.table.note_left_out(undated, f"{len(undated)} of {len(layout.table.rows)} people, who have no date")


def _cells(layout: Layout) -> Iterator[Count]:
    remarks, unused, header = [], 0, layout.table.header.number
    for row in layout.table.rows:
        number, cells = row
        measure = layout.file_measure
        if layout.indicators and layout.indicator is not None:
            measure = layout.indicators.get(fold(cells[layout.indicator]), "")
            if not measure:
                unused += 1
                continue
        if _is_remark(layout, row):
            remarks.append(number)
            continue
        where, day = _where(layout, row), None if layout.date is None else (number, layout.date_of(cells))
        for column in layout.columns:
            if not is_blank(cell := cells[column.index]):
                place = (header, column.place, where[2], where[3]) if column.place else where
                date_row, text = day or (header, column.date)
                yield Count(number, column.index, cell, column.measure or measure, date_row, text, *place)
    layout.table.note_left_out(remarks, "totals and rows without a count")
    if unused:
        layout.table.note(f"left out {unused} rows of other indicators")


def _is_remark(layout: Layout, row: Row) -> bool:
    day = "" if layout.date is None else layout.date_of(row.cells)
    if not day[:1].isdecimal() and layout.date is not None and is_aggregate(day or row.cells[0]):
        return not looks_like_date(day, layout.options.date_format)
    cells = [row.cells[column.index] for column in layout.columns]
    if any(map(stands_for_number, cells)):
        return False
    return all(map(is_blank, cells)) or not (layout.date is None or looks_like_date(day, layout.options.date_format))

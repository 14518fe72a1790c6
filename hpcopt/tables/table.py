"""Finding the table in a file: its sheet or separator, its header, and the rows that hold data."""

import gc
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.tables.advice import Refusal, Remedy
from hpcopt.tables.files.grids import Grid, Row, Unsaved, check_file_size, check_size, text_grids
from hpcopt.tables.files.remarks import ColumnKinds, begins_like_remark, is_figure
from hpcopt.tables.files.workbooks import is_workbook, workbook_grids
from hpcopt.tables.options import TableSource
from hpcopt.tables.text import decode, read_bytes
from hpcopt.tables.words import fold

HEADER_WITHIN = 100  # rows that are not blank

_FEWEST_STACKED = 3  # Fewer rows under an earlier header may be a summary above the table.
_TOTALS = ("total", "totals", "grandtotal", "sum")
SUMMARIES = (*_TOTALS, "mean", "average")

IsHeader = Callable[[list[str]], bool]


@dataclass
class Table:
    """Every row has a cell for each heading. `notes` collects what was understood."""

    source: TableSource
    header: Row
    rows: list[Row]
    separator: str = ""
    sheet: str | None = None
    notes: list[str] = field(default_factory=list)
    guessed_encoding: str | None = None
    titles: list[Row] = field(default_factory=list)  # above the header
    slipped: list[tuple[Row, InputError]] = field(default_factory=list)  # set aside, with `lenient`
    units: dict[int, str] = field(default_factory=dict)  # by column, from a row of units under the header
    unsaved: dict[int, Unsaved] = field(default_factory=dict)  # by row, its first formula without a result
    cut_short: dict[int, int] = field(default_factory=dict)  # by row of a text file, its cells if they were too few
    later: list[Row] = field(default_factory=list)  # after the job's end; they only help to tell how dates are written

    @property
    def headings(self) -> list[str]:
        return self.header.cells

    def label(self, column: int) -> str:
        """A column's heading, with its unit if a row of units gives one."""
        return f"{self.headings[column]} ({self.units[column]})" if column in self.units else self.headings[column]

    def error(self, row: int | None, message: str) -> InputError:
        """An error about a row or the whole table. It names any formula without a result that may be the cause."""
        is_general = row in (None, self.header.number)
        cell = next(iter(self.unsaved.values()), None) if is_general else self.unsaved.get(row or 0)
        if cell is not None and "no saved result" not in message:
            message = f"{message.rstrip('.')}. Note that {cell.complaint()}"
        sheet = f", sheet {self.sheet!r}" if self.sheet else ""
        return InputError(f"{self.source.path}{sheet}{f', row {row}' if row else ''}: {message}")

    def refusal(self, row: int | None, message: str, *remedies: Remedy) -> Refusal:
        """An error that options might mend. The remedies that do are suggested, or else the columns are listed."""
        return Refusal(str(self.error(row, message)), self.source, remedies, self.headings)

    def refuse_unsaved(self, row: int, cell: str) -> None:
        if isinstance(cell, Unsaved):
            raise self.error(row, cell.complaint())

    def refuse_guessed_encoding(self, row: int, text: str) -> None:
        """For text that becomes part of the results."""
        if self.guessed_encoding and not text.isascii():
            # Any code page reads without an error, so trying one would prove nothing.
            remedy = 'Save it as UTF-8, or give its encoding = "..."'
            raise self.error(row, f"the file is not in UTF-8, so {shorten(text)} may be misread. {remedy}")

    def note(self, text: str) -> None:
        if (note := f"{self.source.path.name}: {text}") not in self.notes:
            self.notes.append(note)

    def note_left_out(self, rows: Iterable[int], what: str) -> None:
        if numbers := sorted(set(rows)):
            self.note(f"left out {what} ({_rows(numbers)})")

    def drop_total(self) -> None:
        """Leaves out a last row that holds the word "Total" and only numbers besides."""
        others = "".join(list(filter(None, self.rows[-1].cells))[1:])
        if len(self.rows) > 1 and self._is_labelled(self.rows[-1], _TOTALS) and not re.search(r"[^\W\d]", others):
            self.note_left_out([self.rows.pop().number], "the total")

    def note_summaries(self) -> None:
        """Points out last rows that are read as data, though they are labelled like a total or a mean."""
        if numbers := [row.number for row in self.rows[1:][-3:] if self._is_labelled(row, SUMMARIES)]:
            self.note(
                f"read as data what is labelled like a total or a mean ({_rows(numbers)}). If it is one, remove it"
            )

    def _is_labelled(self, row: Row, labels: Sequence[str]) -> bool:
        """A label that other rows have too names a group, and sums up nothing."""
        at = next((at for at, cell in enumerate(row.cells) if cell), 0)
        return fold(row.cells[at]) in labels and sum(other.cells[at] == row.cells[at] for other in self.rows) == 1

    def named_column(self, role: str) -> int | None:
        """The column that the job names for a role."""
        wanted = self.source.options.columns.get(role)
        return None if wanted is None else self.headed(wanted, f"columns.{role}")

    def headed(self, wanted: str, key: str) -> int:
        """The one column with this heading, which the job gives under `key`."""
        found = [index for index, heading in enumerate(self.headings) if heading == wanted]
        found = found or [index for index, heading in enumerate(self.headings) if fold(heading) == fold(wanted)]
        found = found if wanted else self._unnamed()
        if len(found) != 1:
            problem = "several columns are" if found else "no column is"
            hint = "Give them different headings." if found else suggest(wanted, filter(None, self.headings))
            if key == "fit.time" and not found and len(self._unnamed()) == 1:
                hint += ' For the column without a heading, give time = "".'
            raise self.error(self.header.number, f"{key} names {shorten(wanted)}, but {problem} headed so. {hint}")
        return found[0]

    def _unnamed(self) -> list[int]:
        """The columns without a heading that hold something. Row numbers count only if there is no other."""
        columns = {at: [row.cells[at] for row in self.rows] for at, name in enumerate(self.headings) if not name}
        filled = [at for at, cells in columns.items() if any(cells)]
        return [at for at in filled if not is_count(columns[at])] or filled

    def column(self, role: str, *patterns: str) -> int | None:
        """The column that the job names, or else the one whose folded heading fits the earliest pattern."""
        if (named := self.named_column(role)) is not None:
            return named
        taken = set(map(fold, self.source.options.columns.values()))
        for pattern in patterns:
            names = enumerate(map(fold, self.headings))
            if found := [index for index, name in names if name not in taken and re.fullmatch(pattern, name)]:
                return self.only(role, found)
        return None

    def only(self, role: str, candidates: Sequence[int], evidence: str = "") -> int:
        """The one candidate for a role. Of several, those are suggested whose folded heading has `evidence`."""
        if len(candidates) == 1:
            return candidates[0]
        names = [self.headings[index] for index in candidates]
        problem = f"several columns could hold the {role}: {listed(map(shorten, names), 12)}"
        raise self.refusal(
            self.header.number,
            f"{problem if names else f'no column seems to hold the {role}'}. Name its heading as columns.{role}.",
            *({"columns": {role: name}} for name in names if re.search(evidence, fold(name))),
        )


def listed(items: Iterable[object], most: int = 6) -> str:
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def _rows(numbers: Sequence[int]) -> str:
    return f"row{'s' * (len(numbers) > 1)} {listed(numbers)}"


def is_count(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or from 1."""
    return any(all(cell == str(number) for number, cell in enumerate(cells, first)) for first in (0, 1))


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Rows hold no cycles, yet the collector would scan them again and again as they pile up."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def has_heading(cells: Iterable[str], pattern: str) -> bool:
    return any(re.fullmatch(pattern, fold(cell)) for cell in cells if cell)


def read_grids(source: TableSource) -> tuple[Iterable[Grid], str | None]:
    """The sheets of a workbook, or the ways to split a text; and the text's encoding if that had to be guessed."""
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
    """The table under the widest row that `is_header` accepts. `expected` tells the user what such a row is.

    With `lenient`, rows with the wrong number of cells are kept in `slipped`, for the reader to refuse or pass over.
    """
    named = set(map(fold, source.options.columns.values()))

    def accepts(cells: list[str]) -> bool:
        return not named.isdisjoint(map(fold, filter(None, cells))) or is_header(cells)

    grids, guess = read_grids(source)
    found, likeliest = [], None
    for grid in grids:
        likeliest = likeliest or max(grid.rows[:HEADER_WITHIN], key=_filled, default=None)
        if header := _find_header(grid, accepts, 1 if one_column and not grid.separator else 2):
            found.append((grid, header))
            if not grid.sheet:
                break
    found = [(grid, header) for grid, header in found if grid.rows[-1].number > header.number] or found[:1]
    if len(found) > 1:
        raise several_sheets(source, [grid for grid, _ in found])
    if found:
        table = _table(source, *found[0])
        if lenient:
            _set_aside_reordered(table)
        for _, error in table.slipped if not (lenient and table.rows) else ():
            raise error
        if guess:
            table.guessed_encoding = guess
            table.note(f'guessed the encoding {guess}. If names come out wrong, give encoding = "..."')
        return table
    if likeliest is None:
        raise InputError(f"{source.path} is empty")
    for cell in _unsaved([likeliest]).values():
        raise InputError(f"{source.path}: found no header, and {cell.complaint()}")
    raise InputError(
        f"{source.path}: found no header; row {likeliest.number} has "
        f"{listed((shorten(cell, 40) for cell in likeliest.cells if cell), 12)}. Expected {expected}"
    )


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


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
        for row in sorted(rows, key=lambda row: -_filled(row)):
            if len(row.cells) >= fewest and _filled(row) and accepts(row.cells):
                return _with_group_headings(_first_of_stacked(row, rows, accepts), top)
    return None


def _first_of_stacked(header: Row, rows: list[Row], accepts: IsHeader) -> Row:
    """The header of an earlier table with some of the same headings, whose rows are data and no titles, or `header`."""
    above, headings = [row for row in rows if row.number < header.number], set(map(fold, filter(None, header.cells)))
    for at, row in enumerate(above[:-_FEWEST_STACKED]):
        shared = [column for column, cell in enumerate(row.cells) if cell and fold(cell) in headings]
        below = above[at + 1 : at + 1 + _FEWEST_STACKED]
        figures = (sum(is_figure(one.cells[column]) for column in shared if column < len(one.cells)) for one in below)
        if min(figures) >= 2 and accepts(row.cells):
            return row
    return header


def _with_group_headings(header: Row, top: list[Row]) -> Row:
    """Joins a header whose headings repeat to the row above, where merged cells span their columns."""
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


def _table(source: TableSource, grid: Grid, header: Row) -> Table:
    width = len(header.cells)
    below = [row for row in grid.rows if row.number > header.number]
    if grid.sheet:  # a sheet's cells cannot slip sideways, so those beyond the header are columns without a heading
        width = max([width, *(len(row.cells) for row in below)])
    check_file_size(source, len(below), len(below) * width)
    table = Table(source, Row(header.number, _padded(header.cells, width)), [], grid.separator, grid.sheet)
    if grid.sheet:
        table.note(f"sheet {grid.sheet!r}")
        table.unsaved = _unsaved([header, *below])
    if grid.row_names_under == header.number:
        table.note("the header is one heading short, so took the first column for the names of the rows, as R does")
    table.titles = [row for row in grid.rows[:HEADER_WITHIN] if row.number < header.number]
    below = _data_rows(table, below)
    check_size(source, len(below), len(below) * width)
    usual = Counter(len(row.cells) for row in below).most_common(1)
    for row in below:
        if len(row.cells) == width:
            table.rows.append(row)
        elif error := _slip(table, row, usual[0][0]):
            table.slipped.append((row, error))
        else:
            table.rows.append(Row(row.number, _padded(row.cells, width)))
            if len(row.cells) < width and not grid.sheet:
                table.cut_short[row.number] = len(row.cells)
    if not table.rows and not table.slipped:
        raise table.error(header.number, "there are no rows under the header")
    return table


def _set_aside_reordered(table: Table) -> None:
    """Moves to `slipped` the rows under a later header that has the same headings in other columns."""
    places = {name: at for at, name in enumerate(table.headings) if name and not is_figure(name)}
    for index, row in enumerate(table.rows):
        if row.cells[0] not in places or len(shared := places.keys() & row.cells) < 2:
            continue
        if any(row.cells[places[name]] != name for name in shared):
            message = f"row {row.number} begins a table with other columns. Put that one in a file of its own."
            table.slipped += [(one, table.error(one.number, message)) for one in table.rows[index:]]
            del table.rows[index:]
            return


def _unsaved(rows: Iterable[Row]) -> dict[int, Unsaved]:
    cells = ((row.number, cell) for row in rows for cell in reversed(row.cells))
    return {number: cell for number, cell in cells if isinstance(cell, Unsaved)}


def _data_rows(table: Table, below: list[Row]) -> list[Row]:
    """The rows below the header, without remarks, repeated headers and a row of units. Notes say which those are."""
    width, remarks = len(table.headings), {row.number for row in table.titles}
    while _filled(table.header) > 1 and below and _is_sentence(below[-1]):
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
    if kept := sorted(doubtful - remarks):
        table.note(f"read as data what begins like a remark but has values ({_rows(kept)}). If it is one, remove it")
    return [row for row in below if row.number not in remarks]


def _padded(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))


def _is_sentence(row: Row) -> bool:
    is_alone = _filled(row) == 1 and Unsaved not in map(type, row.cells)
    return is_alone and len(re.findall(r"[^\W\d_]{2,}", row.cells[0])) >= 3 and " " in row.cells[0]


def _slip(table: Table, row: Row, usual: int) -> InputError | None:
    """Blank cells at the end of a row may be missing or spare, unless other cells may have slipped sideways."""
    width = len(table.headings)
    if table.separator == " ":
        slipped = len(list(filter(None, row.cells))) != _filled(table.header)
    else:
        split_number = any(left.isdigit() and re.fullmatch(r"\d{3}", right) for left, right in pairwise(row.cells))
        slipped = any(row.cells[width:]) or (
            table.separator == "," and len(row.cells) > max(width, usual) and split_number
        )
    if slipped:
        return table.error(
            row.number,
            f"{len(row.cells)} cells under {width} headings: {shorten(table.separator.join(row.cells))}. Give each "
            f"column a heading, and put quotation marks around any cell that holds {table.separator!r}.",
        )
    return None

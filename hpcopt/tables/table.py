"""A table as the readers see it: its header and rows, the columns that a job names, and its errors and notes."""

import re
from collections import defaultdict
from collections.abc import Container, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.tables.advice import Refusal, Remedy
from hpcopt.tables.files.grids import Row, Unsaved
from hpcopt.tables.options import TableSource
from hpcopt.tables.words import fold

_TOTALS = ("total", "totals", "grandtotal", "sum")
SUMMARIES = (*_TOTALS, "mean", "average")


@dataclass
class Table:
    """A header, and rows that have a cell for each heading. `notes` tell the user what was understood."""

    source: TableSource
    header: Row
    rows: list[Row]
    separator: str = ""
    sheet: str | None = None
    notes: list[str] = field(default_factory=list)
    is_encoding_guessed: bool = False
    titles: list[Row] = field(default_factory=list)  # These rows stand above the header.
    misaligned: list[tuple[Row, InputError]] = field(default_factory=list)  # These rows do not fit the columns.
    units: dict[int, str] = field(default_factory=dict)  # A row under the header gives the columns these units.
    unsaved: dict[int, Unsaved] = field(default_factory=dict)  # This has each row's first formula without a result.
    cut_short: dict[int, int] = field(default_factory=dict)  # This counts the cells of each row that has too few.
    later: list[Row] = field(default_factory=list)  # Rows after the job's end only show how dates are written.

    @property
    def headings(self) -> list[str]:
        return self.header.cells

    def label(self, column: int) -> str:
        """Return a column's heading, with its unit if a row of units gives one."""
        return f"{self.headings[column]} ({self.units[column]})" if column in self.units else self.headings[column]

    def distinct(self, column: int) -> set[str]:
        return {row.cells[column] for row in self.rows}

    def matching(self, pattern: str) -> list[int]:
        """Return the columns whose folded heading fits a pattern."""
        return [at for at, heading in enumerate(self.headings) if re.fullmatch(pattern, fold(heading))]

    def unused(self, taken: Container[int | None]) -> dict[int, str]:
        """Return the heading of each column that has one and is not `taken`."""
        return {at: heading for at, heading in enumerate(self.headings) if heading and at not in taken}

    def error(self, row: int | None, message: str) -> InputError:
        """Make an error about a row or the whole table. It names any formula without a result that may be the cause."""
        is_general = row in (None, self.header.number)
        cell = next(iter(self.unsaved.values()), None) if is_general else self.unsaved.get(row or 0)
        if cell is not None and "no saved result" not in message:
            message = f"{message.rstrip('.')}. Note that {cell.message()}"
        sheet = f", sheet {self.sheet!r}" if self.sheet else ""
        return InputError(f"{self.source.path}{sheet}{f', row {row}' if row else ''}: {message}")

    def refusal(self, row: int | None, message: str, *remedies: Remedy) -> Refusal:
        """Make an error that options might mend. The remedies that do are suggested, or else the columns are listed."""
        return Refusal(str(self.error(row, message)), self.source, remedies, self.headings)

    def refuse_unsaved(self, row: int, cell: str) -> None:
        if isinstance(cell, Unsaved):
            raise self.error(row, cell.message())

    def refuse_guessed_encoding(self, row: int, text: str) -> None:
        """Refuse a text that will be part of the results, if a wrong guess of the encoding may have garbled it."""
        if self.is_encoding_guessed and not text.isascii():
            # Any code page reads without an error, so trying one would prove nothing.
            remedy = 'Save it as UTF-8, or give its encoding = "..."'
            raise self.error(row, f"the file is not in UTF-8, so {shorten(text)} may be misread. {remedy}")

    def note(self, text: str) -> None:
        if (note := f"{self.source.path.name}: {text}") not in self.notes:
            self.notes.append(note)

    def note_left_out(self, rows: Iterable[int], what: str) -> None:
        if numbers := sorted(set(rows)):
            self.note(f"left out {what} ({row_numbers(numbers)})")

    def note_kept(self, rows: Sequence[int], doubt: str) -> None:
        if rows:
            self.note(f"read as data what {doubt} ({row_numbers(rows)}). If it is one, remove it")

    def drop_total(self) -> None:
        """Leave out a last row that holds the word "Total" and only numbers besides."""
        others = "".join(list(filter(None, self.rows[-1].cells))[1:])
        if len(self.rows) > 1 and self._is_labelled(self.rows[-1], _TOTALS) and not re.search(r"[^\W\d]", others):
            self.note_left_out([self.rows.pop().number], "the total")

    def note_summaries(self) -> None:
        """Point out last rows that are read as data, though they are labelled like a total or a mean."""
        numbers = [row.number for row in self.rows[1:][-3:] if self._is_labelled(row, SUMMARIES)]
        self.note_kept(numbers, "is labelled like a total or a mean")

    def _is_labelled(self, row: Row, labels: Sequence[str]) -> bool:
        """Tell whether only this row begins with one of the labels. A label that others share names a group."""
        at = next((at for at, cell in enumerate(row.cells) if cell), 0)
        return fold(row.cells[at]) in labels and sum(other.cells[at] == row.cells[at] for other in self.rows) == 1

    def named_column(self, role: str) -> int | None:
        """Return the column that the job's `columns` name for a role."""
        wanted = self.source.options.columns.get(role)
        return None if wanted is None else self.headed(wanted, f"columns.{role}")

    def headed(self, wanted: str, key: str) -> int:
        """Return the one column with this heading, which the job gives under `key`."""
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
        """Return the filled columns that have no heading. Row numbers count only if there is no other."""
        columns = {at: [row.cells[at] for row in self.rows] for at, name in enumerate(self.headings) if not name}
        filled = [at for at, cells in columns.items() if any(cells)]
        return [at for at in filled if not is_count(columns[at])] or filled

    def column(self, role: str, *patterns: str) -> int | None:
        """Return the column that the job names, or else the one whose folded heading fits the earliest pattern."""
        if (named := self.named_column(role)) is not None:
            return named
        taken = set(map(fold, self.source.options.columns.values()))
        for pattern in patterns:
            if found := [at for at in self.matching(pattern) if fold(self.headings[at]) not in taken]:
                return self.only(role, found)
        return None

    def only(self, role: str, candidates: Sequence[int], evidence: str = "") -> int:
        """Return the one candidate for a role, or refuse, and suggest those whose folded heading has `evidence`."""
        if len(candidates) == 1:
            return candidates[0]
        names = [self.headings[index] for index in candidates]
        several = f"several columns could hold the {role}: {listed(map(shorten, names), 12)}"
        problem = several if names else f"no column seems to hold the {role}"
        remedies = [{"columns": {role: name}} for name in names if re.search(evidence, fold(name))]
        raise self.refusal(self.header.number, f"{problem}. Name its heading as columns.{role}.", *remedies)


def listed(items: Iterable[object], most: int = 6) -> str:
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def row_numbers(numbers: Sequence[int]) -> str:
    return f"row{'s' * (len(numbers) > 1)} {listed(numbers)}"


def is_count(cells: Sequence[str]) -> bool:
    """Tell whether the cells count up from 0 or from 1."""
    return any(all(cell == str(number) for number, cell in enumerate(cells, first)) for first in (0, 1))


def has_heading(cells: Iterable[str], pattern: str) -> bool:
    return any(re.fullmatch(pattern, fold(cell)) for cell in cells if cell)


def has_any(cells: Iterable[str], headings: Iterable[str]) -> bool:
    return not set(map(fold, headings)).isdisjoint(map(fold, filter(None, cells)))


def positions_of(keys: Iterable[Any]) -> dict[Any, np.ndarray]:
    """Return the positions at which each distinct key stands."""
    found = defaultdict(list)
    for at, key in enumerate(keys):
        found[key].append(at)
    return {key: np.array(positions) for key, positions in found.items()}


def by_position(is_after: Sequence[bool | None], series: Sequence[Hashable]) -> list[bool]:
    """Settle each None: a row without a time is after the end if its series is in order and has passed the end."""
    settled = list(map(bool, is_after))
    for rows in positions_of(series).values() if None in is_after else ():
        known = [settled[at] for at in rows if is_after[at] is not None]
        if known != sorted(known):
            rows, known = rows[::-1], known[::-1]
        has_passed = False
        for at in rows if known == sorted(known) else ():
            settled[at] = has_passed = has_passed or settled[at]
    return settled

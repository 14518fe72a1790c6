"""A line of a summary or a note on a figure, with a level that says how it is to be shown."""

import enum
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from hpcopt.analysis.wording import in_columns


class Level(enum.Enum):
    NOTE = enum.auto()
    RECOMMENDATION = enum.auto()  # A job prints these last, where a terminal leaves them in view.
    WARNING = enum.auto()  # Even a quiet job prints these.


@dataclass(frozen=True)
class Finding:
    level: Level
    text: str
    where: str = ""  # This names the point that a warning is about, as in " at x=1".
    cells: tuple[str, ...] = ()  # A line that is a row of a table has its cells here, so that a page can set it as one.

    def __str__(self) -> str:
        return f"Warning{self.where}: {self.text}" if self.level is Level.WARNING else self.text


Line = Finding | str  # A plain text is a note.


def warning(text: str, where: str = "") -> Finding:
    return Finding(Level.WARNING, text, where)


def table_lines(rows: list[list[str]]) -> list[Finding]:
    """Return the rows of a table as aligned lines. The first has the headings."""
    return [
        Finding(Level.NOTE, f"  {text}", cells=tuple(row)) for text, row in zip(in_columns(rows), rows, strict=True)
    ]


def as_findings(lines: Iterable[Line]) -> list[Finding]:
    return [Finding(Level.NOTE, line) if isinstance(line, str) else line for line in lines]


def warn(findings: Iterable[Finding], stacklevel: int) -> None:
    """Issue the findings as Python warnings. `stacklevel` counts from the caller, as for `warnings.warn`."""
    for found in findings:
        warnings.warn(str(found) if found.where else found.text, stacklevel=stacklevel + 1)

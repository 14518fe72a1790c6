"""The parts of a report's page. Their text is plain, and the template escapes it."""

import base64
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from hpcopt.analysis.findings import Finding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS = 200


@dataclass(frozen=True)
class Picture:
    png: str  # in base 64
    width: int  # in CSS pixels, so that type is the same size in every figure

    @classmethod
    def of(cls, figure: "Figure") -> "Picture":
        from hpcopt.analysis.figures.style import DPI

        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=DPI)
        return cls(base64.b64encode(buffer.getvalue()).decode(), round(100 * figure.get_figwidth()))


@dataclass(frozen=True)
class PageTable:
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, frame: Any) -> "PageTable":
        rows = [_cells(row) for row in frame.head(MOST_ROWS).itertuples(index=False)]
        notes = [f"The first {MOST_ROWS} of {len(frame):,} rows."] if len(frame) > MOST_ROWS else []
        return cls([str(name) for name in frame.columns], rows, notes)


def _cells(values: Iterable[Any]) -> list[str]:
    return [("" if value != value else f"{value:.5g}") if isinstance(value, float) else str(value) for value in values]


@dataclass(frozen=True)
class Fault:
    """Failed runs that gave the same message."""

    message: str
    count: int
    first: str
    traceback: str


@dataclass
class Section:
    """The part of a report that is about one store."""

    title: str
    file: str
    answer: list[Finding]
    aligned: bool  # whether the answer's lines form a table
    parts: list[tuple[str, Picture | PageTable]]  # each with its heading
    failed: int = 0
    faults: list[Fault] = field(default_factory=list)
    command: str = ""
    job: str = ""
    facts: dict[str, str] = field(default_factory=dict)

"""A table on a report's page. Its text is plain, and the template escapes it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

MOST_ROWS = 200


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

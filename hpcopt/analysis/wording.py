"""How numbers, points and users' text appear in sentences."""

import itertools
import math
from collections.abc import Callable, Container, Sequence
from typing import Any

import numpy as np

from hpcopt.store import Store, Study


def printable(text: object, limit: int = 200) -> str:
    """Make a text one line of bounded length, with nothing in it that a terminal or an XML parser would act on."""
    joiners = "\u200c\u200d"  # Persian and other scripts spell with these.
    line = "".join(letter if letter.isprintable() or letter in joiners else " " for letter in str(text)[: limit + 1])
    return line if len(line) <= limit else line[: limit - 1] + "…"


def free_name(name: str, taken: Container[str]) -> str:
    """Add underscores to one of our names until it clashes with none of the user's."""
    while name in taken:
        name += "_"
    return name


def setting(value: Any) -> str:
    """A parameter's value as a job file spells it; long decimals, such as sampled ones, are rounded."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        exact = repr(value).removesuffix(".0")
        return exact if len(exact) <= 12 else f"{value:.6g}"
    return printable(value, 60)


def settings(values: dict[str, Any]) -> str:
    return ", ".join(f"{printable(name, 60)}={setting(value)}" for name, value in values.items())


def common_settings(study: Study, points: np.ndarray) -> dict[str, Any]:
    """Return the coordinates that the first and the last of some points have in common."""
    first, last = study.coordinates(points[0]), study.coordinates(points[-1])
    return {name: value for name, value in first.items() if len(points) == 1 or value == last[name]}


def place(study: Study, point: int) -> str:
    """Return ' at x=1, y=2', or nothing where the grid is one point."""
    return f" at {settings(study.coordinates(point))}" if study.points > 1 else ""


def title_of(study: Study) -> str:
    return study.title or study.name


def listed(items: Sequence[str], joint: str = "and") -> str:
    """Join the items as in "a, b and c"."""
    return f"{', '.join(items[:-1])} {joint} {items[-1]}" if len(items) > 1 else "".join(items)


def in_columns(grid: list[list[str]]) -> list[str]:
    """Align the cells of the rows. A row of one cell is a heading, and sets no width."""
    rows = [row for row in grid if len(row) > 1]
    widths = [max(map(len, column)) for column in itertools.zip_longest(*rows, fillvalue="")]
    return ["   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=False)).rstrip() for row in grid]


def with_interval(rate: float, lower: float | np.ndarray, upper: float | np.ndarray) -> str:
    return f"{percent(rate)} ({100 * lower:.1f} to {100 * upper:.1f})"


def percent(share: float, *, down: bool = False) -> str:
    """Format a share, so that only exactly 0 or 1 reads as such. Lower bounds are rounded `down`."""
    tenths = math.floor(1000 * share + 1e-9) if down else round(1000 * share)
    if 0 < share < 1:
        tenths = min(max(tenths, 0 if down else 1), 999)
    return f"{tenths / 10:g} %"


def number(value: float, digits: int = 6) -> str:
    return "missing" if math.isnan(value) else f"{value:.{digits}g}"


def dates_after(start: str, days: int | np.ndarray) -> np.ndarray:
    return np.datetime64(start) + np.asarray(days, "timedelta64[D]")


def extremes(study: Study, values: np.ndarray, show: Callable[[float], str] = number) -> str:
    return span_of(study, values, int(np.nanargmin(values)), int(np.nanargmax(values)), show)


def span_of(study: Study, values: Any, low: int, high: int, show: Callable[[float], str] = number) -> str:
    """Name the points that have the lowest and the highest of the values, which are looked up by point."""
    if values[low] == values[high]:
        return f"{show(values[low])} at every point with a result"
    return f"lowest {show(values[low])}{place(study, low)}; highest {show(values[high])}{place(study, high)}"


def whole(value: float) -> str:
    return "missing" if math.isnan(value) else "infinite" if math.isinf(value) else f"{value:,.0f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def left_out(failed: int, without_value: int) -> str:
    """Say which runs a statistic does not include, or return ""."""
    parts = [counted(failed, "failed run")] * bool(failed)
    parts += [f"{counted(without_value, 'run')} with no value for it"] * bool(without_value)
    return f"This leaves out {' and '.join(parts)}." if parts else ""


def skip_lines(store: Store) -> list[str]:
    study = store.study
    if not study.skips:
        return []
    line = f"Skipped by runs.skip: {study.points - study.kept_points:,} of {study.points:,} points."
    if earlier := store.set_aside():
        line += f" The store keeps {counted(earlier, 'finished run')} of theirs aside, in case the rule is loosened."
    return [line]


def duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:,.0f} {unit}" if seconds >= 100 * size else f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"

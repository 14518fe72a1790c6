"""Adding up the parts of a place: provinces, and the districts within them."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from hpcopt.errors import shorten
from hpcopt.tables.reports.series import Series, add, until
from hpcopt.tables.table import Table, listed

_WHOLE = ("all", "national", "nationwide", "total")
_LARGEST_FALL = 0.1  # If a total falls by a larger share as provinces are replaced, they had no successors.


class Province(NamedTuple):
    name: str  # The name is spelt as in the table.
    row: int  # The province's last report is in this row.
    series: Series


def added_up(
    table: Table, what: str, parts: Mapping[tuple[str, ...], Province], end: date | None, are_daily: bool
) -> Series:
    """Add up `parts`, which are keyed by their folded names, widest first. Nothing after `end` causes an error."""
    if len(parts) == 1:
        return next(iter(parts.values())).series
    leaves = _without_subtotals(parts)
    if len(leaves) == 1:
        table.note(f"{what}: took the country's total, and left out its provinces")
        return leaves[0].series
    table.note(f"{what}: added up {len(leaves)} provinces")
    total = add([part.series for part in leaves])
    is_new = np.isin(total.dates, [part.series.dates[0] for part in leaves]) & (total.dates > total.dates[0])
    if are_daily:  # Daily counts cannot be counted again by a successor.
        return total
    if table.source.options.provinces == "replaced":
        return _with_successors(table, what, leaves, total.dates, is_new)
    ended = [part for part in leaves if part.series.dates[-1] < total.dates[-1] and part.series.values[-1] > 0]
    if not table.source.options.provinces:
        _refuse_successors(table, what, ended, leaves, until(total, end).dates)
    if ended:
        names = (f"{shorten(part.name)} ({part.series.values[-1]:.10g} on {part.series.dates[-1]})" for part in ended)
        table.note(f"{what}: these stop reporting, and go on counting with their last report: {listed(names, 4)}")
    return total


def _without_subtotals(parts: Mapping[tuple[str, ...], Province]) -> list[Province]:
    """Choose the parts that count everybody once. At each level, a row of totals stands for its neighbours."""
    if len(parts) == 1:
        return list(parts.values())
    nested: dict[str, dict[tuple[str, ...], Province]] = defaultdict(dict)
    for names, part in parts.items():
        nested[names[0]][names[1:]] = part
    groups = {name: _without_subtotals(inner) for name, inner in nested.items()}
    whole = next((name for name in _WHOLE if name in groups), None)
    if whole is None and "" in groups and len(groups) > 1:  # An unnamed row is the mainland or the total.
        blank = add([part.series for part in groups[""]])
        rest = add([part.series for name, group in groups.items() if name for part in group])
        _, here, there = np.intersect1d(blank.dates, rest.dates, return_indices=True)
        agree = (blank.values[here] == rest.values[there])[rest.values[there] > 0]
        whole = "" if 2 * agree.sum() > len(agree) else None
    return [part for group in groups.values() for part in group] if whole is None else groups[whole]


def _refuse_successors(
    table: Table, what: str, ended: list[Province], parts: list[Province], dates: np.ndarray
) -> None:
    """Refuse provinces that begin as others end, with about as many people: they may be the same under new names."""
    by_day: dict[int, list[Province]] = defaultdict(list)
    for part in ended:
        by_day[int(np.searchsorted(dates, part.series.dates[-1]))].append(part)
    firsts = np.searchsorted(dates, [part.series.dates[0] for part in parts])
    for day, gone in sorted(by_day.items()):
        is_next = (firsts >= max(day, 1)) & (firsts <= day + 3) & (firsts < len(dates))
        begun = [parts[at] for at in np.flatnonzero(is_next) if parts[at].series.dates[-1] > dates[day]]
        smallest = min(part.series.values[-1] for part in gone)
        if begun and 2 * sum(part.series.values[0] for part in begun) >= smallest:
            raise table.refusal(
                gone[0].row,
                f"{what}: reports of {listed((shorten(part.name) for part in gone), 3)} end on {dates[day]}, as those "
                f"of {listed((shorten(part.name) for part in begun), 3)} begin. If these are new names for the same "
                'people, they must not be counted twice. If they are other people, say provinces = "carried".',
                {"provinces": "replaced"},
            )


def _with_successors(table: Table, what: str, parts: list[Province], dates: np.ndarray, is_new: np.ndarray) -> Series:
    """Add up provinces, of which one without a report counts with its latest only until a new province appears."""
    newcomers, counts, replaced = np.cumsum(is_new), [], []
    for part in parts:
        own = np.searchsorted(dates, part.series.dates)
        latest = np.searchsorted(own, np.arange(len(dates)), side="right") - 1
        is_current = (latest >= 0) & (newcomers == newcomers[own[latest]])
        counts.append(np.where(is_current, part.series.values[latest], 0))
        replaced += [part.name] * (not is_current[-1])
    values = np.sort(counts, axis=0).sum(axis=0)
    for at in np.flatnonzero(values[1:] < (1 - _LARGEST_FALL) * values[:-1] - 1):
        if is_new[at + 1]:
            raise table.error(
                None,
                f'with provinces = "replaced", {what} fall from {values[at]:.10g} to {values[at + 1]:.10g} on '
                f"{dates[at + 1]}. Give each province one name throughout.",
            )
    lost = np.diff(counts, axis=1).min(axis=0) < 0
    for part in parts:  # A successor that overlaps, and so takes nobody's place, would be counted twice.
        last = int(np.searchsorted(dates, part.series.dates[-1]))
        if last + 1 < len(dates) and is_new[last] and not lost[last - 1] and part.series.values[-1] > 0:
            raise table.error(part.row, f"{shorten(part.name)} ends on the day that others begin. Remove one of them.")
    if replaced:
        table.note(f"{what}: no longer counted once new provinces appear: {listed(map(shorten, replaced), 4)}")
    return Series(dates, values)

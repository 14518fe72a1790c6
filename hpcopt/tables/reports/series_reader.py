"""Turning the cells of one place's reports into its cumulative series."""

import re
from collections import defaultdict
from collections.abc import Iterable
from datetime import date, timedelta

import numpy as np

from hpcopt.errors import InputError
from hpcopt.tables.advice import Remedy
from hpcopt.tables.numbers import Numbers
from hpcopt.tables.places.resolver import PARTS
from hpcopt.tables.reports.counts import Count
from hpcopt.tables.reports.dates import FitDates
from hpcopt.tables.reports.layout import Layout
from hpcopt.tables.reports.provinces import Province, added_up
from hpcopt.tables.reports.series import Series, add, after, falls_often, looks_daily, restart, until
from hpcopt.tables.times.dates import possible_dates, read_dates
from hpcopt.tables.units import in_ones, stated_units
from hpcopt.tables.words import fold

Parts = dict[tuple[int, tuple[str, ...]], list[Count]]  # A key is the outbreak's number and the parts' folded names.
_ByDate = dict[date, list[tuple[float, int]]]  # Each date has its values, with their rows.


class SeriesReader:
    def __init__(self, layout: Layout, counts: list[Count], wanted: Iterable[Parts], period: FitDates) -> None:
        """Decide from all `counts` how dates and numbers are written. Only the `wanted` ones must be right."""
        self.layout, self.table, self.period = layout, layout.table, period
        self.repeated: list[int] = []
        self.skipped: list[int] = []
        self.last_days: dict[str, date] = {}  # Each series ends on this day, before another outbreak.
        table, own = self.table, [count for parts in wanted for part in parts.values() for count in part]
        try:
            self.dates = read_dates(table, ((count.date_row, count.date) for count in counts), layout.later_dates())
        except InputError:
            self.dates = self._own_dates(counts, own)
        try:
            self.numbers = Numbers(table, ((count.row, count.cell) for count in counts), counts=True)
        except InputError:
            inside = [count for count in own if not period.leaves_out(self.dates[count.date], layout.is_daily)]
            self.numbers = Numbers(table, ((count.row, count.cell) for count in inside), counts=True)
        columns = dict.fromkeys((count.column, count.measure) for count in own if not layout.is_line_list)
        labels = {(at, measure): [table.label(at), layout.indicator_texts.get(measure, "")] for at, measure in columns}
        self.units = stated_units(table, labels, "counts")

    def _own_dates(self, counts: list[Count], own: list[Count]) -> dict[str, date]:
        """Read the wanted dates with the readable dates of other places or, failing that, by themselves."""
        cells = [(count.date_row, count.date) for count in own]
        texts = {count.date: count.date_row for count in reversed(counts)}
        others = [(row, text) for text, row in texts.items() if possible_dates(text)]
        try:
            return read_dates(self.table, cells + others, self.layout.later_dates())
        except InputError:
            return read_dates(self.table, cells, self.layout.later_dates())

    def series(self, what: str, parts: Parts) -> Series | None:
        """Return one place's series of one measure, or None if no count can be read and none is needed."""
        outbreaks: dict[int, dict[tuple[str, ...], Province]] = defaultdict(dict)
        ends: list[date] = []
        if self.layout.is_line_list:  # Every row is a person, so none is a subtotal.
            parts = {(1, ()): [count for part in parts.values() for count in part]}
        for (outbreak, names), counts in sorted(parts.items()):
            if (found := self._part(what, counts, ends)) is not None:
                last = max(counts, key=lambda count: self.dates[count.date])
                name = ", ".join(filter(None, last.parts)) or last.place
                outbreaks[outbreak][names] = Province(name, last.row, found)
        if not outbreaks:
            return None
        if len(outbreaks) > 1:
            self.table.note(f"{what}: added up {len(outbreaks)} outbreaks")
        end, is_daily = self.period.end, self.layout.is_daily
        series = add([added_up(self.table, what, provinces, end, is_daily) for provinces in outbreaks.values()])
        if ends:  # After an unreadable daily count, the totals are not known.
            series = series.at(series.dates < min(ends))
        series = self._one_outbreak(what, series)
        self._check_falls(what, series, parts)
        return series if len(series.dates) else None

    def _one_outbreak(self, what: str, series: Series) -> Series:
        """Leave out the reports after the end that count from the beginning again, since no forecast could match."""
        end = self.period.end
        if end is None or self.layout.is_daily or (at := restart(series, end)) is None:
            return series
        self.table.note(
            f"{what} fall from {series.values[at - 1]:.10g} to {series.values[at]:.10g} on {series.dates[at]}, "
            f"after the end, as if another outbreak began. Left out the reports from there on{self._if_daily(series)}"
        )
        self.last_days[what] = series.dates[at].item() - timedelta(days=1)
        return until(series, self.last_days[what])

    def _check_falls(self, what: str, series: Series, parts: Parts) -> None:
        if not len(down := np.flatnonzero(np.diff(series.values) < 0) + 1):
            return
        at = max(down, key=lambda index: series.values[index - 1] - series.values[index])
        day = series.dates[at].item()
        row = next(count.row for part in parts.values() for count in part if self.dates[count.date] == day)
        times = "once" if len(down) == 1 else f"{len(down)} times"
        largest = f"from {series.values[at - 1]:.10g} to {series.values[at]:.10g} on {day}"
        inside = np.array([not self.period.leaves_out(day) for day in series.dates.tolist()])
        is_daily = looks_daily(series.at(inside)) or falls_often(until(series, self.period.end))
        if is_daily and not (self.table.source.options.counts or self.layout.is_line_list):
            raise self.table.refusal(
                row,
                f"{what} look daily rather than cumulative: they fall {times}, here {largest}. "
                'Say counts = "cumulative" if these are revisions.',
                {"counts": "daily"},
            )
        kept = f"kept as reported{self._if_daily(series)}"
        self.table.note(f"{what} are revised downwards {times}, most {largest} (row {row}); {kept}")

    def _if_daily(self, series: Series) -> str:
        """Return a hint for daily counts that rose until the end, and show what they are only by falling after it."""
        steps = np.diff(after(series, self.period.end).values)
        if self.table.source.options.counts or not falls_often(series) or np.sum(steps < 0) <= max(2, len(steps) / 2):
            return ""
        return '. If the counts were never cumulative, give counts = "daily"'

    def _part(self, what: str, counts: list[Count], ends: list[date]) -> Series | None:
        by_date, is_daily = self._values(counts, ends), self.layout.is_daily
        if not (days := sorted(by_date)):
            return None
        if self.layout.is_line_list:
            values = np.array([sum(value for value, _ in by_date[day]) for day in days])
        else:
            self._check_repeats(what, by_date, ends)
            values = np.array([max(by_date[day])[0] for day in days])
        if is_daily:
            values = values.cumsum()
        for day in (days[at] for at in np.flatnonzero(values < 0)):
            if not self.period.leaves_out(day, is_daily):
                raise self._negative(what, by_date, day)
            self.skipped.append(by_date[day][0][1])
            ends += [day] * is_daily
        return Series(np.array(days, "datetime64[D]"), values).at(values >= 0) if values.max() >= 0 else None

    def _values(self, counts: list[Count], ends: list[date]) -> _ByDate:
        by_date: _ByDate = defaultdict(list)
        for count in counts:
            day = self.dates[count.date]
            try:
                value = self.numbers.number(count.row, count.cell, count.column)
            except InputError:
                if not self.period.leaves_out(day, self.layout.is_daily):
                    raise
                self.skipped.append(count.row)
                ends += [day] * self.layout.is_daily
                continue
            by_date[day].append((in_ones(value, self.units.get((count.column, count.measure))), count.row))
        return by_date

    def _negative(self, what: str, by_date: _ByDate, day: date) -> InputError:
        value, row = max(by_date[day])
        if self.layout.is_daily:
            return self.table.error(row, f"{what} add up to less than zero on {day}. Correct the count.")
        others = [found for other in sorted(by_date) if (found := max(by_date[other])[0]) >= 0]
        is_daily = others != sorted(others) and not self.table.source.options.counts
        message = f"{value:.10g} is negative, which cumulative {what} cannot be."
        if is_daily:
            return self.table.refusal(row, f"{message} It may be a correction to daily counts.", {"counts": "daily"})
        return self.table.error(row, f"{message} Correct the cell or leave it blank.")

    def _check_repeats(self, what: str, by_date: _ByDate, ends: list[date]) -> None:
        is_daily = self.layout.is_daily
        repeated = [day for day, reports in by_date.items() if len(reports) > 1]
        differing = [day for day in repeated if min(by_date[day])[0] != max(by_date[day])[0]]
        disputed = [day for day in differing if not self.period.leaves_out(day, is_daily)]
        ends += [day for day in differing if is_daily and day not in disputed]
        inside = [day for day in repeated if not self.period.leaves_out(day, is_daily)]
        remedies = self._parts_that_differ(by_date, inside) if inside else []
        are_most = len(disputed) > 1 and 2 * len(disputed) > sum(not self.period.leaves_out(day) for day in by_date)
        if remedies or (disputed and is_daily) or are_most:
            day = (disputed or inside)[0]
            (_, first_row), *_, (_, row) = by_date[day]
            raise self.table.refusal(
                row,
                f"{what} on {day} {'differ from' if disputed else 'repeat'} those in row {first_row}; dates with "
                f"several counts: {len(inside)}. Keep one count for each date, or name a column of parts that add up "
                "as columns.province.",
                *remedies,
            )
        self.repeated += [row for reports in by_date.values() for _, row in sorted(reports)[:-1]]

    def _parts_that_differ(self, by_date: _ByDate, repeated: list[date]) -> list[Remedy]:
        """Suggest the unused columns, headed like parts of a place, that tell apart the rows of each repeated date."""
        unused = {at: name for at, name in self.table.unused(self.layout.used).items() if re.search(PARTS, fold(name))}
        if not unused:
            return []
        cells = {row.number: row.cells for row in self.table.rows}
        groups = [[cells[row] for _, row in by_date[day]] for day in repeated]
        telling = [at for at in unused if 2 * sum(len({row[at] for row in rows}) > 1 for rows in groups) > len(groups)]
        return [{"columns": {"province": unused[at]}} for at in telling]

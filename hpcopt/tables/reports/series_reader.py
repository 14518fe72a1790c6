"""From the cells of one place's reports to its cumulative series."""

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
from hpcopt.tables.reports.dates import Period
from hpcopt.tables.reports.layout import Layout
from hpcopt.tables.reports.provinces import Province, added_up
from hpcopt.tables.reports.series import Series, add, after, falls, falls_often, looks_daily, restart, until
from hpcopt.tables.times.dates import possible_dates, read_dates
from hpcopt.tables.units import in_ones, stated_unit
from hpcopt.tables.words import fold

Parts = dict[tuple[int, tuple[str, ...]], list[Count]]  # by the number of the outbreak, and the folded names of parts
_ByDate = dict[date, list[tuple[float, int]]]  # values, and their rows


class SeriesReader:
    def __init__(self, layout: Layout, counts: list[Count], wanted: Iterable[Parts], period: Period) -> None:
        """All `counts` may help to tell how dates and numbers are written, but only the `wanted` must be right."""
        self.layout, self.table, self.period = layout, layout.table, period
        self.repeated: list[int] = []
        self.passed_over: list[int] = []
        self.last_days: dict[str, date] = {}  # of the series in which another outbreak follows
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
        self.units = {} if layout.is_line_list else self._units(own)

    def _own_dates(self, counts: list[Count], own: list[Count]) -> dict[str, date]:
        """Without the others' dates that are none, or else without theirs at all."""
        cells = [(count.date_row, count.date) for count in own]
        texts = {count.date: count.date_row for count in reversed(counts)}
        others = [(row, text) for text, row in texts.items() if possible_dates(text)]
        try:
            return read_dates(self.table, cells + others, self.layout.later_dates())
        except InputError:
            return read_dates(self.table, cells, self.layout.later_dates())

    def _units(self, own: list[Count]) -> dict[tuple[int, str], str | None]:
        units = {}
        for column, measure in dict.fromkeys((count.column, count.measure) for count in own):
            labels = [self.table.label(column), self.layout.indicator_texts.get(measure, "")]
            units[column, measure] = stated_unit(self.table, labels)
        for unit in sorted(set(filter(None, units.values())) - {"ones"}):
            self.table.note(f"counts are in {unit}")
        return units

    def series(self, what: str, parts: Parts) -> Series | None:
        """None if nothing can be read, and nothing has to be."""
        outbreaks: dict[int, dict[tuple[str, ...], Province]] = defaultdict(dict)
        ends: list[date] = []
        if self.layout.is_line_list:  # no person is a subtotal
            parts = {(1, ()): [count for part in parts.values() for count in part]}
        for (outbreak, names), counts in sorted(parts.items()):
            if (found := self._part(what, counts, ends)) is not None:
                last = max(counts, key=lambda count: self.dates[count.date])
                outbreaks[outbreak][names] = Province(
                    ", ".join(filter(None, last.parts)) or last.place, last.row, found
                )
        if not outbreaks:
            return None
        if len(outbreaks) > 1:
            self.table.note(f"{what}: added up {len(outbreaks)} outbreaks")
        end, is_daily = self.period.end, self.layout.is_daily
        series = add([added_up(self.table, what, provinces, end, is_daily) for provinces in outbreaks.values()])
        if ends:  # without a daily count, the totals after it are not known
            series = Series(*(array[series.dates < min(ends)] for array in (series.dates, series.values)))
        series = self._one_outbreak(what, series)
        self._check_falls(what, series, parts)
        return series if len(series.dates) else None

    def _one_outbreak(self, what: str, series: Series) -> Series:
        """Leaves out the reports after the end that count from the beginning again, since no forecast could match."""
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
        if not len(down := falls(series)):
            return
        at = max(down, key=lambda index: series.values[index - 1] - series.values[index])
        day = series.dates[at].item()
        row = next(count.row for part in parts.values() for count in part if self.dates[count.date] == day)
        times = "once" if len(down) == 1 else f"{len(down)} times"
        largest = f"from {series.values[at - 1]:.10g} to {series.values[at]:.10g} on {day}"
        inside = np.array([not self.period.leaves_out(day) for day in series.dates.tolist()])
        is_daily = looks_daily(Series(series.dates[inside], series.values[inside])) or falls_often(
            until(series, self.period.end)
        )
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
        """Daily counts that rise until the end show what they are only after it, by falling again and again."""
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
            self.passed_over.append(by_date[day][0][1])
            ends += [day] * is_daily
        return Series(np.array(days, "datetime64[D]")[values >= 0], values[values >= 0]) if values.max() >= 0 else None

    def _values(self, counts: list[Count], ends: list[date]) -> _ByDate:
        by_date: _ByDate = defaultdict(list)
        for count in counts:
            day = self.dates[count.date]
            try:
                value = self.numbers.number(count.row, count.cell, count.column)
            except InputError:
                if not self.period.leaves_out(day, self.layout.is_daily):
                    raise
                self.passed_over.append(count.row)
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
        if remedies or (disputed and (is_daily or (len(disputed) > 1 and 2 * len(disputed) > self._days(by_date)))):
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

    def _days(self, by_date: _ByDate) -> int:
        return sum(not self.period.leaves_out(day) for day in by_date)

    def _parts_that_differ(self, by_date: _ByDate, repeated: list[date]) -> list[Remedy]:
        """The unused columns, headed like parts of a place, that tell apart the rows of each repeated date."""
        headings = self.table.headings
        unused = [at for at, name in enumerate(headings) if at not in self.layout.used and re.search(PARTS, fold(name))]
        if not unused:
            return []
        cells = {row.number: row.cells for row in self.table.rows}
        groups = [[cells[row] for _, row in by_date[day]] for day in repeated]
        telling = [at for at in unused if 2 * sum(len({row[at] for row in rows}) > 1 for rows in groups) > len(groups)]
        return [{"columns": {"province": headings[at]}} for at in telling]

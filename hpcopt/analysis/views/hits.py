"""Runs that hit or miss a reference cost, where the question is which setting hits most often."""

import itertools
from collections.abc import Sequence

import numpy as np

from hpcopt.analysis import solutions, trajectories
from hpcopt.analysis.access import is_number
from hpcopt.analysis.answers.advice import COUNTS
from hpcopt.analysis.answers.progress import progress_lines
from hpcopt.analysis.cautions import negative_warnings, tolerance_warnings
from hpcopt.analysis.findings import Finding, Line
from hpcopt.analysis.reports.parts import PageTable
from hpcopt.analysis.statistics import RISK, binomial, run_lengths
from hpcopt.analysis.statistics.reductions import per_point
from hpcopt.analysis.statistics.standing import Standing
from hpcopt.analysis.statistics.success import LOWEST, Success
from hpcopt.analysis.views.base import Parts
from hpcopt.analysis.views.values import MOST_GROUPS, SURFACE_HEADING, ValuesView, text_lines
from hpcopt.analysis.wording import counted, extremes, number, percent, place, setting, whole, with_interval
from hpcopt.store import Store
from hpcopt.store.study import CONSTRAINTS

MOST_SETTINGS = 12


class HitsView(ValuesView):
    counts_hits = True

    @property
    def hits_are_telling(self) -> bool:
        return True

    def summary(self) -> Sequence[Line]:
        if not self.store.tally()[0] or not (standing := self.advice.standing):
            return super().summary()
        store, advice, lines = self.store, self.advice, list[Line]()
        if self.hits_are_telling:
            nothing_to_choose = standing.groups.kept == advice.instances.settings.kept_points > 1
            lines += [*advice.own_reference(), *tolerance_warnings(store, standing.success)]
            lines += [*(_hit_range(standing) if nothing_to_choose else advice.text(MOST_GROUPS)), standing.success.text]
        lines += solutions.stop_lines(store)
        lines += [] if advice.instances.is_pooled else _lowest(store, self.lowest_costs(), standing.success)
        lines += [*text_lines(store), *filter(None, [self.study.details.get("advice")])]
        return [*lines, *progress_lines(store, "counted as misses")]

    def warnings(self) -> list[Finding]:
        return tolerance_warnings(self.store, self.success) if self.hits_are_telling else []

    def lowest_costs(self) -> np.ndarray:
        return per_point(self.store, "cost", "min")

    def default_subject(self) -> tuple[str | None, str | None]:
        return None, "hit_rate"

    def parts(self) -> Parts:
        yield from self.leading_figures()
        yield from self.setting_parts()
        yield from self.text_figures()
        yield from self.value_figures()

    def leading_figures(self) -> Parts:
        if self.is_searched:
            yield SURFACE_HEADING, self.draw()
            return
        if self.advice.is_noisy:
            yield "Smoothed hit rate", self.draw()
        yield "Hit rate", self.draw(statistic="hit_rate")

    def setting_parts(self, with_median: bool = False) -> Parts:
        """Yield the figures and the table that compare the settings."""
        store, study, advice, standing = self.store, self.study, self.advice, self.standing
        if study.points == 1:
            return
        if study.declares(CONSTRAINTS):
            yield "Least violation", self.draw("violation", "min")
        picks = advice.picks(advice.answered[:MOST_SETTINGS])
        if standing.groups.count < standing.instances.settings.points and standing.tally.runs.any():
            yield "Leading settings", _leaders(store, standing, picks, advice.way)
        if is_number(store, "evaluations") and standing.tally.hits.any() and not self.is_searched:
            yield "Expected evaluations to a hit", self.draw(statistic="ert")
        if with_median:
            yield "Median cost", self.draw(statistic="median")
        if standing.looks > 1 and "racing" in study.job:
            yield "Where racing spent its runs", self.draw(statistic="runs")
        if standing.groups.count == 1 and not standing.instances.is_pooled:
            point = int((picks if len(picks) else standing.best)[0])
            indices = zip(study.axes, study.indices(np.array(point)), strict=True)
            select = {axis.name: axis.columns[0][index] if axis.is_plain else int(index) for axis, index in indices}
            title = f"Runs at the {'recommended' if len(picks) else 'best'} setting"
            yield title, self.draw(statistic="hit_rate", select=select)


def _hit_range(standing: Standing) -> list[str]:
    """Give the range of the hit rates. A point whose runs are their own reference is not called reliable."""
    study, success, rates = standing.instances.settings, standing.success, standing.tally.rate
    if np.isnan(rates).all():
        return ["No point has runs on every instance yet."]
    sources = success.source[success.groups.of_point[standing.instances.training_points()]]
    is_judged = (sources != LOWEST).all(axis=1) & standing.instances.is_kept
    lines, remark = [f"Hit rate: {extremes(study, rates, percent)}."], standing.too_few_runs(1)
    if judged := int(is_judged.sum()):
        which = counted(judged, "point") + " whose best cost is known" * (judged < study.kept_points)
        count = f"{standing.reliable[is_judged].sum():,} of {which}{remark or ' (95 % confidence for each)'}"
        lines.append(f"It is reliably above {100 * standing.level:g} % at {count}.")
    return lines


def _lowest(store: Store, costs: np.ndarray, success: Success) -> list[Line]:
    if np.isnan(costs).all():
        return []
    if success.groups.count > 1:
        lowest = -success.groups.highest(-costs)[success.groups.of_point]
        winners = np.where(costs == lowest, costs, np.nan)
        lines: list[Line] = [f"Best cost of each problem: {extremes(store.study, winners)}."]
        best = success.groups.first(~np.isnan(costs), costs)
        for point in best[best >= 0][:MOST_GROUPS].tolist() if solutions.has_names(store) else ():
            lines.append(f"Best values{place(store.study, point)}: {solutions.values_line(store, point)}.")
        return [*lines, *negative_warnings(store, np.unique([np.nanargmin(winners), np.nanargmax(winners)]))]
    point = int(np.nanargmin(costs))
    line = f"Lowest cost: {number(costs[point], 15)}{place(store.study, point)}"
    # Where only the solver's settings vary, nobody has asked what happens without a control.
    with_baseline = store.study.kept_points == 1
    if with_baseline and "baseline_cost" in store.variables:
        line += f"; with no control, {number(store.read('baseline_cost', point, point + 1)[0], 10)}"
        if "baseline_violation" in store.variables and (broken := store.read("baseline_violation")[point]):
            line += f", which breaks a constraint by {broken:.3g}"
    lines = [line + "."]
    if "best_violation" in store.variables:
        lines.append(f"It is feasible, with a violation of {store.read('best_violation', point, point + 1)[0]:.2g}.")
    if solutions.has_names(store):
        lines.append(f"Best values: {solutions.values_line(store, point)}.")
    if costs[point] < success.reference[0] - max(success.tolerance, 1e-9 * abs(costs[point])):
        lines.append("That is below the reference by more than the tolerance: consider a lower [success] reference.")
    shown = [name for name in trajectories.TRAJECTORIES if with_baseline or name != "baseline_trajectory"]
    return [*lines, *negative_warnings(store, np.array([point]), names=shown)]


def _leaders(store: Store, standing: Standing, picks: np.ndarray, way: str) -> PageTable:
    """The recommended and best settings, and as many of those closest to them as there is room for."""
    counts, roles, instances = standing.tally, {"recommended": picks, "best seen": standing.best}, standing.instances
    in_turn = itertools.chain(*itertools.zip_longest(picks, standing.best[:MOST_SETTINGS], fillvalue=-1))
    named = [one for one in in_turn if one >= 0 and counts.runs[one]]
    others = np.lexsort((counts.evaluations, -standing.at_least))[:MOST_SETTINGS]
    points = list(dict.fromkeys(map(int, [*named, *others[counts.runs[others] > 0]])))[:MOST_SETTINGS]
    rows, timed = [], is_number(store, "evaluations")
    for point in points:
        lower, upper = binomial.wilson(counts.hits[point], counts.runs[point], RISK / standing.looks)
        row = list(map(setting, instances.settings.coordinates(point).values()))
        row += [f"{counts.hits[point]:,} of {counts.runs[point]:,}"]
        row += [with_interval(counts.hits[point] / counts.runs[point], lower, upper)]
        row += [percent(standing.at_least[point], down=True)]
        if timed:
            spent = run_lengths.mean_spent(store, standing.success, instances.training_points(point)).mean()
            ert = spent / counts.rate[point] if counts.hits[point] else np.inf
            row += [whole(counts.evaluations[point]), whole(ert)]
        rows.append([*row, ", ".join(role for role, chosen in roles.items() if point in chosen)])
    columns = [*instances.settings.coordinates(0), "hits", "hit rate (95 % interval)", "at least"]
    columns += ["evaluations a run", "evaluations to a hit", ""] if timed else [""]
    notes = ['An interval is for its setting alone; "at least" allows for having picked the setting from all of them.']
    notes += [run_lengths.whole_runs_note(store, standing.success, instances.points[points].ravel())] if timed else []
    if way != COUNTS:
        notes.append("This table gives each setting's own runs. The recommendation also draws on its neighbours.")
    return PageTable(columns, rows, notes)

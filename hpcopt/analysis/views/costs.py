"""A solver's searches for the least cost. Beside the hits, each point has a best solution."""

import numpy as np

from hpcopt.analysis import solutions
from hpcopt.analysis.access import blocks
from hpcopt.analysis.answers.progress import progress_lines
from hpcopt.analysis.cautions import is_all_infeasible
from hpcopt.analysis.findings import Line
from hpcopt.analysis.reports.parts import MOST_ROWS, PageTable
from hpcopt.analysis.statistics.success import Groups
from hpcopt.analysis.views.base import Parts
from hpcopt.analysis.views.hits import MOST_SETTINGS, HitsView
from hpcopt.analysis.wording import number, place
from hpcopt.store import Store

MOST_BEST_RUNS = 4


class CostView(HitsView):
    averages_arrays = False  # A mean of times would pass over the misses, and a mean of solutions need not be one.

    @property
    def compares_problems(self) -> bool:
        """Whether the question is what each problem costs, as where no solver setting is swept and no hit defined."""
        keys = [key for axis in self.study.axes for key in axis.parameters]
        asks_for_hits = "success" in self.study.job or self.is_searched
        return bool(keys) and all(key.startswith("problem.") for key in keys) and not asks_for_hits

    @property
    def hits_are_telling(self) -> bool:
        # A problem's only run is its own reference.
        return not (self.study.count == 1 and self.compares_problems)

    def findings(self) -> list[Line]:
        if is_all_infeasible(self.store):
            return [*solutions.stop_lines(self.store), *progress_lines(self.store, "left out")]
        return super().findings()

    def lowest_costs(self) -> np.ndarray:
        if "best_cost" not in self.store.variables:
            return super().lowest_costs()
        return np.concatenate([block.read("best_cost") for block in blocks(self.store)])

    def default_subject(self) -> tuple[str | None, str | None]:
        return ("cost", "min") if self.compares_problems else super().default_subject()

    def parts(self) -> Parts:
        yield from [("Lowest cost", self.draw())] if self.compares_problems else self.leading_figures()
        yield from self.setting_parts(with_median=not self.is_searched)
        if solutions.has_names(self.store):
            yield "Best values", _best_values(self.store, self.standing.success.groups)
        if "best_controls" in self.store.variables and not self.study.details.get("named"):
            yield from _best_runs(self.store, self.standing.success.groups)
        yield from self.text_figures()


def _best_runs(store: Store, groups: Groups) -> Parts:
    from hpcopt.analysis.figures.replay import best_run, replay_figure

    costs, winners = solutions.winners(store, groups)
    for rank, point in enumerate(winners[winners >= 0][:MOST_BEST_RUNS].tolist(), 1):
        run = store.read("best_run", point, point + 1)[0]
        title = f"Cost {number(costs[point], 12)}, from run {run:.0f}{place(store.study, point)}"
        dataset = best_run(store, point)
        heading = "Best controls and trajectory" if "trajectory" in dataset else "Best solution"
        heading += f" (problem {rank} of {len(winners):,})" if len(winners) > 1 else ""
        yield heading, replay_figure(dataset, title)


def _best_values(store: Store, groups: Groups) -> PageTable:
    """A row for each variable, and a column for each of the first few sets of problem parameters."""
    costs, winners = solutions.winners(store, groups)
    points, names = winners[winners >= 0][:MOST_SETTINGS].tolist(), store.study.labels["parameter"]
    columns = np.array([[costs[point], *solutions.best_values(store, point, point + 1)[0]] for point in points])
    pairs = zip(["(cost)", *names], columns.T, strict=True)
    rows = [[name, *(number(value, 10) for value in row)] for name, row in pairs]
    if "best_violation" in store.variables:
        broken = np.where(store.read("best_feasible") == 1, "", ": not feasible")
        rows.insert(1, ["(violation)", *(f"{store.read('best_violation')[at]:.3g}{broken[at]}" for at in points)])
    is_cut = len(points) < groups.count or len(rows) > MOST_ROWS
    headings = ["variable", *(f"value{place(store.study, point)}" for point in points)]
    return PageTable(headings, rows[:MOST_ROWS], ["`hpcopt export --per point` has all."] * is_cut)

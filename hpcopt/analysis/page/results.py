"""The figures and tables of a report."""

import itertools
from collections.abc import Iterator

import numpy as np

from hpcopt.analysis import benchmarking, binomial, run_lengths, sensitivities, solutions
from hpcopt.analysis.access import is_number, measures
from hpcopt.analysis.answers.advice import COUNTS, Advice
from hpcopt.analysis.page.parts import MOST_ROWS, PageTable, Picture
from hpcopt.analysis.plotting import figure, figure_of_values
from hpcopt.analysis.replay_figure import best_run, replay_figure
from hpcopt.analysis.standing import Standing
from hpcopt.analysis.success import Groups, compares_problems, find_success, has_hits
from hpcopt.analysis.views import view_of
from hpcopt.analysis.wording import number, percent, place, setting, whole
from hpcopt.store import Store, ranking
from hpcopt.store.searches import is_searched
from hpcopt.store.study import CONSTRAINTS, SEARCHES

MOST_VARIABLES, MOST_BEST_RUNS, MOST_SETTINGS = 8, 4, 12


def results(store: Store) -> Iterator[Picture | PageTable]:
    yield from (Picture.of(title, drawn) for title, drawn in sensitivities.figures(store).items())
    yield from (PageTable.of(title, frame) for title, frame in sensitivities.summary_tables(store).items())
    yield from (Picture.of(title, drawn) for title, drawn in benchmarking.figures(store).items())
    yield from (PageTable.of(title, frame) for title, frame in benchmarking.summary_tables(store).items())
    if view := view_of(store.study):
        yield from (Picture.of(title, drawn) for title, drawn in view.figures(store).items())
        yield from (PageTable.of(title, frame) for title, frame in view.summary_tables(store).items())
    elif store.tally()[0]:
        if is_searched(store.study):
            yield Picture.of("The surface, and where the search made its runs", figure_of_values(store))
        if has_hits(store):
            yield from _of_hits(store)
        for name in sorted(store.study.texts)[:MOST_VARIABLES]:
            yield Picture.of(name, figure(store, variable=name))
        for name in measures(store)[:MOST_VARIABLES] if not store.study.declares(SEARCHES) else ():
            if 0 not in store.row_shape(name) and not (store.study.total == 1 and is_number(store, name)):
                yield Picture.of(name, figure_of_values(store, name))


def _of_hits(store: Store) -> Iterator[Picture | PageTable]:
    study, advice = store.study, Advice(store)
    standing = advice.standing or Standing(store, find_success(store))
    if compares_problems(store):
        yield Picture.of("Lowest cost", figure_of_values(store))
    elif not is_searched(study):
        yield from [Picture.of("Smoothed hit rate", figure_of_values(store))] if advice.is_noisy else ()
        yield Picture.of("Hit rate", figure(store, statistic="hit_rate"))
    if study.declares(CONSTRAINTS) and study.points > 1:
        yield Picture.of("Least violation", figure(store, variable="violation", statistic="min"))
    if study.points > 1:
        picks = advice.picks(advice.answered[:MOST_SETTINGS])
        if standing.groups.count < standing.instances.settings.points and standing.tally.runs.any():
            yield _leaders(store, standing, picks, advice.way)
        if is_number(store, "evaluations") and standing.tally.hits.any() and not is_searched(study):
            yield Picture.of("Expected evaluations to a hit", figure(store, statistic="ert"))
        if study.declares(SEARCHES) and not is_searched(study):
            yield Picture.of("Median cost", figure(store, statistic="median"))
        if standing.looks > 1 and "racing" in study.job:
            yield Picture.of("Where racing spent its runs", figure(store, statistic="runs"))
        if standing.groups.count == 1 and not standing.instances.is_pooled:
            point = int((picks if len(picks) else standing.best)[0])
            indices = zip(study.axes, study.indices(np.array(point)), strict=True)
            select = {axis.name: axis.columns[0][index] if axis.is_plain else int(index) for axis, index in indices}
            title = f"Runs at the {'recommended' if len(picks) else 'best'} setting"
            yield Picture.of(title, figure(store, statistic="hit_rate", select=select))
    if solutions.has_names(store):
        yield _best_values(store, standing.success.groups)
    if "best_controls" in store.variables and not study.details.get("named"):
        costs, winners = _winners(store, standing.success.groups)
        for rank, point in enumerate(winners[winners >= 0][:MOST_BEST_RUNS].tolist(), 1):
            run = store.read("best_run", point, point + 1)[0]
            title = f"Cost {number(costs[point], 12)}, from run {run:.0f}{place(study, point)}"
            dataset = best_run(store, point)
            heading = "Best controls and trajectory" if "trajectory" in dataset else "Best solution"
            heading += f" (problem {rank} of {len(winners):,})" if len(winners) > 1 else ""
            yield Picture.of(heading, replay_figure(dataset, title))


def _winners(store: Store, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Each point's best cost, and the best point of each problem."""
    excess, costs, _ = ranking.standing(
        lambda name: store.read(name) if name in store.variables else None, store.read("best_run")
    )
    return costs, groups.first(~np.isnan(costs), excess, costs)


def _best_values(store: Store, groups: Groups) -> PageTable:
    """A row for each variable, and a column for each of the first few sets of problem parameters."""
    costs, winners = _winners(store, groups)
    points, names = winners[winners >= 0][:MOST_SETTINGS].tolist(), store.study.labels["parameter"]
    columns = np.array([[costs[point], *solutions.best_values(store, point, point + 1)[0]] for point in points])
    rows = [
        [name, *(number(value, 10) for value in row)] for name, row in zip(["(cost)", *names], columns.T, strict=True)
    ]
    if "best_violation" in store.variables:
        broken = np.where(store.read("best_feasible") == 1, "", ": not feasible")
        rows.insert(1, ["(violation)", *(f"{store.read('best_violation')[at]:.3g}{broken[at]}" for at in points)])
    is_cut = len(points) < groups.count or len(rows) > MOST_ROWS
    headings = ["variable", *(f"value{place(store.study, point)}" for point in points)]
    return PageTable("Best values", headings, rows[:MOST_ROWS], ["`hpcopt export --per point` has all."] * is_cut)


def _leaders(store: Store, standing: Standing, picks: np.ndarray, way: str) -> PageTable:
    """The recommended and best settings, and as many of those closest to them as there is room for."""
    counts, roles, instances = standing.tally, {"recommended": picks, "best seen": standing.best}, standing.instances
    named = [
        one
        for pair in itertools.zip_longest(picks, standing.best[:MOST_SETTINGS], fillvalue=-1)
        for one in pair
        if one >= 0
    ]
    named = [one for one in named if counts.runs[one]]
    others = np.lexsort((counts.evaluations, -standing.at_least))[:MOST_SETTINGS]
    points = list(dict.fromkeys(map(int, [*named, *others[counts.runs[others] > 0]])))[:MOST_SETTINGS]
    rows, timed = [], is_number(store, "evaluations")
    for point in points:
        lower, upper = binomial.wilson(counts.hits[point], counts.runs[point], 0.05 / standing.looks)
        row = [
            *map(setting, instances.settings.coordinates(point).values()),
            f"{counts.hits[point]:,} of {counts.runs[point]:,}",
        ]
        row += [with_interval(counts.hits[point] / counts.runs[point], lower, upper)]
        row += [percent(standing.at_least[point], down=True)]
        if timed:
            spent = run_lengths.mean_spent(store, standing.success, instances.points[point, instances.training]).mean()
            ert = spent / counts.rate[point] if counts.hits[point] else np.inf
            row += [whole(counts.evaluations[point]), whole(ert)]
        rows.append([*row, ", ".join(role for role, chosen in roles.items() if point in chosen)])
    columns = [*instances.settings.coordinates(0), "hits", "hit rate (95 % interval)", "at least"]
    columns += ["evaluations a run", "evaluations to a hit", ""] if timed else [""]
    notes = ['An interval is for its setting alone; "at least" allows for having picked the setting from all of them.']
    notes += [run_lengths.whole_runs_note(store, standing.success, instances.points[points].ravel())] if timed else []
    notes += ["This table gives each setting's own runs. The recommendation also draws on its neighbours."] * (
        way != COUNTS
    )
    return PageTable("Leading settings", columns, rows, notes)


def with_interval(rate: float, lower: float | np.ndarray, upper: float | np.ndarray) -> str:
    return f"{percent(rate)} ({100 * lower:.1f} to {100 * upper:.1f})"

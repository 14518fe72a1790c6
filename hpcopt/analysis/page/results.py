"""The figures and tables of a report."""

from collections.abc import Iterator

import numpy as np

from hpcopt.analysis import benchmarking, binomial, run_lengths, sensitivities, smoothing, solutions
from hpcopt.analysis.access import is_number, measures
from hpcopt.analysis.page.parts import MOST_ROWS, PageTable, Picture
from hpcopt.analysis.plotting import figure, figure_of_values
from hpcopt.analysis.recommendation import Standing
from hpcopt.analysis.replay_figure import best_run, replay_figure
from hpcopt.analysis.success import compares_problems, find_success, has_hits
from hpcopt.analysis.views import view_of
from hpcopt.analysis.wording import number, percent, place, setting, whole
from hpcopt.store import Store, ranking
from hpcopt.store.study import CONSTRAINTS, SEARCHES

MOST_VARIABLES, MOST_BEST_RUNS, MOST_SETTINGS = 8, 4, 12
_FEWEST_SMOOTHED, _MOST_NOISY_RUNS = 50, 100  # points, and runs at each


def results(store: Store) -> Iterator[Picture | PageTable]:
    yield from (Picture.of(title, drawn) for title, drawn in sensitivities.figures(store).items())
    yield from (PageTable.of(title, frame) for title, frame in sensitivities.summary_tables(store).items())
    yield from (Picture.of(title, drawn) for title, drawn in benchmarking.figures(store).items())
    yield from (PageTable.of(title, frame) for title, frame in benchmarking.summary_tables(store).items())
    if view := view_of(store.study):
        yield from (Picture.of(title, drawn) for title, drawn in view.figures(store).items())
        yield from (PageTable.of(title, frame) for title, frame in view.summary_tables(store).items())
    elif store.tally()[0]:
        if has_hits(store):
            yield from _of_hits(store)
        for name in sorted(store.study.texts)[:MOST_VARIABLES]:
            yield Picture.of(name, figure(store, variable=name))
        for name in measures(store)[:MOST_VARIABLES] if not store.study.declares(SEARCHES) else ():
            if 0 not in store.row_shape(name) and not (store.study.total == 1 and is_number(store, name)):
                yield Picture.of(name, figure_of_values(store, name))


def _of_hits(store: Store) -> Iterator[Picture | PageTable]:
    study, standing = store.study, Standing(store, find_success(store))
    yield Picture.of("Lowest cost" if compares_problems(store) else "Hit rate", figure_of_values(store))
    is_noisy = study.points >= _FEWEST_SMOOTHED and 1 < study.count <= _MOST_NOISY_RUNS and standing.tally.hits.any()
    if is_noisy and not compares_problems(store) and not smoothing.obstacle(study):
        yield Picture.of("Smoothed hit rate", figure(store, statistic="smoothed"))
    if store.study.declares(CONSTRAINTS) and study.points > 1:
        yield Picture.of("Least violation", figure(store, variable="violation", statistic="min"))
    if study.points > 1:
        if standing.groups.count < study.points:
            yield _leaders(store, standing)
        if is_number(store, "evaluations") and standing.tally.hits.any():
            yield Picture.of("Expected evaluations to a hit", figure(store, statistic="ert"))
        if study.declares(SEARCHES):
            yield Picture.of("Median cost", figure(store, statistic="median"))
        if standing.looks > 1:
            yield Picture.of("Where racing spent its runs", figure(store, statistic="runs"))
        if standing.groups.count == 1:
            chosen = standing.cheapest[0] >= 0
            point = int((standing.cheapest if chosen else standing.best)[0])
            indices = zip(study.axes, study.indices(np.array(point)), strict=True)
            select = {axis.name: axis.columns[0][index] if axis.is_plain else int(index) for axis, index in indices}
            yield Picture.of(f"Runs at the {'recommended' if chosen else 'best'} setting", figure(store, select=select))
    if solutions.has_names(store):
        yield _best_values(store, standing)
    if "best_controls" in store.variables and not study.details.get("named"):
        costs, winners = _winners(store, standing)
        for rank, point in enumerate(winners[winners >= 0][:MOST_BEST_RUNS].tolist(), 1):
            run = store.read("best_run", point, point + 1)[0]
            title = f"Cost {number(costs[point], 12)}, from run {run:.0f}{place(study, point)}"
            dataset = best_run(store, point)
            heading = "Best controls and trajectory" if "trajectory" in dataset else "Best solution"
            heading += f" (problem {rank} of {len(winners):,})" if len(winners) > 1 else ""
            yield Picture.of(heading, replay_figure(dataset, title))


def _winners(store: Store, standing: Standing) -> tuple[np.ndarray, np.ndarray]:
    """Each point's best cost, and the best point of each problem."""
    excess, costs, _ = ranking.standing(
        lambda name: store.read(name) if name in store.variables else None, store.read("best_run")
    )
    return costs, standing.groups.first(~np.isnan(costs), excess, costs)


def _best_values(store: Store, standing: Standing) -> PageTable:
    """A row for each variable, and a column for each of the first few sets of problem parameters."""
    costs, winners = _winners(store, standing)
    points, names = winners[winners >= 0][:MOST_SETTINGS].tolist(), store.study.labels["parameter"]
    columns = np.array([[costs[point], *solutions.best_values(store, point, point + 1)[0]] for point in points])
    rows = [
        [name, *(number(value, 10) for value in row)] for name, row in zip(["(cost)", *names], columns.T, strict=True)
    ]
    if "best_violation" in store.variables:
        broken = np.where(store.read("best_feasible") == 1, "", ": not feasible")
        rows.insert(1, ["(violation)", *(f"{store.read('best_violation')[at]:.3g}{broken[at]}" for at in points)])
    is_cut = len(points) < standing.groups.count or len(rows) > MOST_ROWS
    headings = ["variable", *(f"value{place(store.study, point)}" for point in points)]
    return PageTable("Best values", headings, rows[:MOST_ROWS], ["`hpcopt export --per point` has all."] * is_cut)


def _leaders(store: Store, standing: Standing) -> PageTable:
    """The recommended and best points, and as many of those closest to them as there is room for."""
    counts, roles = standing.tally, {"recommended": standing.cheapest, "best seen": standing.best}
    named = [point for pair in zip(*roles.values(), strict=True) for point in pair if point >= 0][:MOST_SETTINGS]
    others = np.lexsort((counts.evaluations, -standing.at_least))[:MOST_SETTINGS]
    points = list(dict.fromkeys(map(int, [*named, *others[counts.runs[others] > 0]])))[:MOST_SETTINGS]
    rows, timed = [], is_number(store, "evaluations")
    for point in points:
        lower, upper = binomial.wilson(counts.hits[point], counts.runs[point], 0.05 / standing.looks)
        row = [
            *map(setting, store.study.coordinates(point).values()),
            f"{counts.hits[point]:,} of {counts.runs[point]:,}",
        ]
        row += [with_interval(counts.hits[point] / counts.runs[point], lower, upper)]
        row += [percent(standing.at_least[point], down=True)]
        if timed:
            ert = run_lengths.ert_of(store, standing.success, np.array([point]))[0, 0]
            row += [whole(counts.evaluations[point]), whole(ert)]
        rows.append([*row, ", ".join(role for role, chosen in roles.items() if point in chosen)])
    columns = [*store.study.coordinates(0), "hits", "hit rate (95 % interval)", "at least"]
    columns += ["evaluations a run", "evaluations to a hit", ""] if timed else [""]
    notes = ['An interval is for its setting alone; "at least" allows for having picked the setting from all of them.']
    notes += [run_lengths.whole_runs_note(store, standing.success, np.array(points))] if timed else []
    return PageTable("Leading settings", columns, rows, notes)


def with_interval(rate: float, lower: float | np.ndarray, upper: float | np.ndarray) -> str:
    return f"{percent(rate)} ({100 * lower:.1f} to {100 * upper:.1f})"

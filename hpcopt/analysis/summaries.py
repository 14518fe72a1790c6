"""The few lines that end `hpcopt run` and head a report. No plotting or table library is imported for them."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from hpcopt.analysis import benchmarking, sensitivities, solutions, trajectories
from hpcopt.analysis.access import Source, best_costs, blocks, measures, opened
from hpcopt.analysis.answers.advice import Advice
from hpcopt.analysis.answers.progress import progress_lines
from hpcopt.analysis.cautions import cautions, feasibility_lines, integration_lines, is_all_infeasible
from hpcopt.analysis.reductions import per_point, reduce
from hpcopt.analysis.standing import Standing
from hpcopt.analysis.success import (
    LOWEST,
    Success,
    Tally,
    compares_problems,
    find_success,
    has_hits,
    lowest_costs,
    tally,
)
from hpcopt.analysis.tolerances import tolerance_warning
from hpcopt.analysis.views import view_of
from hpcopt.analysis.wording import counted, left_out, number, percent, place, printable, skip_lines
from hpcopt.store import Store, Study
from hpcopt.store.searches import is_searched
from hpcopt.store.study import SEARCHES

MOST_GROUPS, MOST_VARIABLES, MOST_TEXTS = 4, 6, 8
MOST_SCANNED = 20_000_000  # numbers in trajectories
_PAIRED = "Runs are paired, so the points' errors are not independent: compare points with hpcopt.analysis.difference."


def summary(store: Source) -> list[str]:
    """What the store says, in the few lines that end `hpcopt run`.

    Args:
        store: The path of a store, or an open `Store`.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> [line[:20] for line in hpcopt.analysis.summary(store) if line.startswith("Lowest")]
        ['Lowest cost: 144.660']
    """
    with opened(store) as source:
        (headline, count), inexact = feasibility_lines(source), integration_lines(source)
        if is_all_infeasible(source) and source.study.declares(SEARCHES):
            lines = [*solutions.stop_lines(source), *progress_lines(source, tally(source), "left out")]
        else:
            lines = [*_results(source), *count, *sensitivities.summary_lines(source)]
            lines += benchmarking.summary_lines(source)
        is_paired = source.study.is_paired and min(source.study.kept_points, source.study.count) > 1
        return [*headline, *inexact, *lines, *skip_lines(source), *[_PAIRED] * is_paired]


def closing_lines(store: Store) -> list[str]:
    """The summary with its recommendation last, where a terminal leaves it in view."""
    lines = summary(store)
    first = next((at for at, line in enumerate(lines) if line.startswith("Use ")), len(lines))
    end = first + 2 + any(line.startswith("On the ") for line in lines[first + 2 : first + 3])
    return [*lines[:first], *lines[end:], *lines[first:end]]


def _results(store: Store) -> list[str]:
    if view := view_of(store.study):
        return list(view.summary_lines(store))
    if not (has_hits(store) or is_searched(store.study)) or not store.tally()[0]:
        counts = tally(store)
        return _values(store, counts) + progress_lines(store, counts, "left out")
    advice, lines = Advice(store), []
    if not (standing := advice.standing):
        picks = advice.instances.points[advice.picks(advice.answered)][:, advice.instances.training]
        lines = advice.text(MOST_GROUPS) + (
            negative_warnings(store, np.unique(picks), " at a pick") if picks.size else []
        )
        return lines + progress_lines(store, advice.counts, "left out")
    if not _is_a_map(store):
        nothing_to_choose = standing.groups.kept == advice.instances.settings.kept_points > 1
        lines = [*advice.own_reference(), *filter(None, [tolerance_warning(store, standing.success)])]
        lines += [*(_hit_range(standing) if nothing_to_choose else advice.text(MOST_GROUPS)), standing.success.text]
    lines += [
        *solutions.stop_lines(store),
        *([] if advice.instances.is_pooled else _lowest(store, standing.success)),
        *_text_lines(store),
        *filter(None, [store.study.details.get("advice")]),
    ]
    return lines + progress_lines(store, advice.counts, "counted as misses")


def warnings_of(store: Store) -> list[str]:
    """The part of the summary that even a quiet job prints."""
    if view_of(store.study):
        return [line for line in summary(store) if line.startswith("Warning")]
    tolerance = tolerance_warning(store, find_success(store)) if has_hits(store) and not _is_a_map(store) else ""
    return [*cautions(store), *filter(None, [tolerance])]


def _is_a_map(store: Store) -> bool:
    """With one run for each problem, that run is its own reference, so hits say nothing."""
    return store.study.count == 1 and compares_problems(store)


def _hit_range(standing: Standing) -> list[str]:
    """Points whose runs are their own reference are not called reliable."""
    study, success, rates = standing.instances.settings, standing.success, standing.tally.rate
    if np.isnan(rates).all():
        return ["No point has runs on every instance yet."]
    points = standing.instances.points[:, standing.instances.training]
    is_judged = (success.source[success.groups.of_point[points]] != LOWEST).all(axis=1)
    is_judged &= ~study.is_skipped(np.arange(study.points))
    lines, remark = [f"Hit rate: {_extremes(study, rates, percent)}."], standing.too_few_runs(1)
    if judged := int(is_judged.sum()):
        which = counted(judged, "point") + " whose best cost is known" * (judged < study.kept_points)
        count = f"{standing.reliable[is_judged].sum():,} of {which}{remark or ' (95 % confidence for each)'}"
        lines.append(f"It is reliably above {100 * standing.level:g} % at {count}.")
    return lines


def _extremes(study: Study, values: np.ndarray, show: Callable[[float], str] = number) -> str:
    low, high = int(np.nanargmin(values)), int(np.nanargmax(values))
    if values[low] == values[high]:
        return f"{show(values[low])} at every point with a result"
    return f"lowest {show(values[low])}{place(study, low)}; highest {show(values[high])}{place(study, high)}"


def _lowest(store: Store, success: Success) -> list[str]:
    costs = (
        best_costs(store) if store.study.declares(SEARCHES) and "best_cost" in store.variables else lowest_costs(store)
    )
    if np.isnan(costs).all():
        return []
    if success.groups.count > 1:
        lowest = -success.groups.highest(-costs)[success.groups.of_point]
        winners = np.where(costs == lowest, costs, np.nan)
        lines = [f"Best cost of each problem: {_extremes(store.study, winners)}."]
        best = success.groups.first(~np.isnan(costs), costs)
        for point in best[best >= 0][:MOST_GROUPS].tolist() if solutions.has_names(store) else ():
            lines.append(f"Best values{place(store.study, point)}: {solutions.values_line(store, point)}.")
        return lines + negative_warnings(store, np.unique([np.nanargmin(winners), np.nanargmax(winners)]))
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
    return lines + negative_warnings(store, np.array([point]), names=shown)


def negative_warnings(
    store: Store, points: np.ndarray | None, where: str = "", names: Iterable[str] = trajectories.TRAJECTORIES
) -> list[str]:
    lines = []
    for name in names:
        if trajectories.is_trajectory(store, name):
            states, outputs = trajectories.labels(store, "state"), store.study.details.get("outputs")
            states, error = (states, 1e-12) if outputs is None else (states[: len(states) - outputs], 1e-7)  # adaptive
            arrays = (block.read(name)[..., : len(states), :] for block in blocks(store, points, name))
            found = [trajectories.negative_states(array, error) for array in arrays]
            lines += trajectories.negative_warning(name, np.any(found, axis=0), states, where)
    return lines


def _values(store: Store, counts: Tally) -> list[str]:
    if (counts.runs == counts.failed).all():
        return ["No run has succeeded." if counts.runs.any() else "No run has finished yet."]
    names, lines, reported = measures(store), [], list[int]()
    for name in names[:MOST_VARIABLES]:
        if dims := store.variables[name].dims:
            shape = " and ".join(f"{printable(dim)} ({store.sizes[dim]:,})" for dim in dims)
            lines.append(f"{printable(name)}: for each run, an array over {shape}.")
        else:
            lines += _range(store, name, reported, counts)
    if len(names) > MOST_VARIABLES:
        lines.append(f"Also stored: {printable(', '.join(names[MOST_VARIABLES:]))}.")
    lines += _text_lines(store)
    if trajectories.is_trajectory(store, "trajectory"):
        small = store.study.total * math.prod(store.row_shape("trajectory")) <= MOST_SCANNED
        if small or reported:
            where = " of at least one point" if store.study.points > 1 else ""
            lines += negative_warnings(store, None if small else np.unique(reported), where)
    return lines


def _text_lines(store: Store) -> list[str]:
    """How often each text was returned, over all points."""
    names, lines = sorted(store.study.texts), []
    for name in names[:MOST_VARIABLES]:
        texts = store.study.texts[name]
        counts = np.zeros(len(texts), np.int64)
        for block in blocks(store):
            codes = block.as_stored(name)
            counts += np.bincount(codes[~np.isnan(codes)].astype(np.int64), minlength=len(texts))
        order, done = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)], store.tally()[0]
        parts = [(printable(texts[code], 60), int(counts[code])) for code in order[:MOST_TEXTS]]
        parts.append((counted(len(order[MOST_TEXTS:]), "other text"), int(counts[order[MOST_TEXTS:]].sum())))
        parts.append(("no text", done - int(counts.sum())))
        said = [f"{text} in {counted(runs, 'run')} ({percent(runs / done)})" for text, runs in parts if runs]
        lines += [f"{printable(name)}: {'; '.join(said)}."] * bool(said)
    return lines + [f"Also stored: {printable(', '.join(names[MOST_VARIABLES:]))}."] * (len(names) > MOST_VARIABLES)


def _range(store: Store, name: str, reported: list[int], counts: Tally) -> Iterator[str]:
    study, means = store.study, per_point(store, name, "mean")
    label = printable(name if study.count == 1 else f"Mean {name}")
    if np.isnan(means).all():
        yield f"{label}: {'nothing feasible' if is_all_infeasible(store) else 'not a number'} at any point."
        return
    reported += [int(np.nanargmin(means)), int(np.nanargmax(means))]
    without = ""
    if study.count > 1:
        valued = sum(int(np.count_nonzero(~np.isnan(block.read(name)))) for block in blocks(store))
        without = left_out(0, int((counts.runs - counts.failed).sum()) - valued)  # failed runs have their own line
    if study.points > 1:
        yield f"{label}: {_extremes(study, means)}. {without}".rstrip()
    else:
        error = reduce(store.read_points(name, 0, 1), "error")[0]
        spread = f" (standard error {error:.2g})" if np.isfinite(error) else ""
        yield f"{label}: {number(means[0], 10)}{spread}. {without}".rstrip()

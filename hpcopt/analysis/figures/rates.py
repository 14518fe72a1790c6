"""The fields that carry a recommendation: plain hit rates, and smooth surfaces of a hit rate or a mean."""

import numpy as np

from hpcopt.analysis.answers.advice import COUNTS, SEARCH, SURFACE, Advice
from hpcopt.analysis.answers.by_surface import SUPERLATIVES
from hpcopt.analysis.answers.progress import unfinished_lines
from hpcopt.analysis.cautions import cautions, tolerance_warnings
from hpcopt.analysis.figures.fields import BEST, CONTENDER, RECOMMENDED, RUNS, Field
from hpcopt.analysis.findings import Line
from hpcopt.analysis.instances import Instances
from hpcopt.analysis.selection import Dimension, points_of
from hpcopt.analysis.statistics import RISK, binomial
from hpcopt.analysis.statistics.goals import Goal
from hpcopt.analysis.statistics.success import Success, Tally, tally
from hpcopt.analysis.surfaces.smoothing import Smoothing
from hpcopt.analysis.views.contents import Contents
from hpcopt.analysis.wording import counted, left_out
from hpcopt.store import Store


def hit_rates(view: Contents, dims: list[Dimension], pooled: bool) -> Field:
    """Return the plain hit rates. Where instances are `pooled`, `dims` holds any one of them, which stands for all."""
    store, advice, standing, points = view.store, view.advice, view.standing, points_of(view.store, dims)
    at = standing.instances.setting_of(points)
    counts, shown = (standing.tally, at) if pooled else (standing.of_points, points)
    lower, upper = binomial.wilson(counts.hits[shown], counts.runs[shown], RISK / standing.looks)
    layers = {"value": 100 * counts.rate[shown], "lower": 100 * lower, "upper": 100 * upper}
    groups = standing.groups
    marked = ((groups.sizes > 1) & (groups.highest(standing.tally.hits) > 0))[groups.of_point[at]]
    layers |= {CONTENDER: standing.contender[at] & marked, BEST: np.isin(at, standing.best) & marked}
    layers[RECOMMENDED], said = _recommended(advice, points)
    notes = [*_notes_on_hits(store, view.success, counts, shown), *_notes_on_pooling(advice.instances, pooled), *said]
    return Field(dims, layers, "hit rate (%)", notes, "95 % Wilson interval", is_rate=True)


def surface(view: Contents, dims: list[Dimension], variable: str, success: Success | None, pooled: bool) -> Field:
    """The smoothed mean of the variable, or the smoothed hit rate if there is a `success`."""
    store = view.store
    goal, points, asked = Goal.mean_of(variable or None), points_of(store, dims), Goal.of(store.study)
    if store.tally()[0]:
        goal.check(store, "a surface")
    advice = view.advice if asked.variable == goal.variable else None
    is_whole = advice is not None and (pooled or not advice.instances.is_pooled)
    smoothing = advice.smoothing if advice and is_whole else Smoothing(store, goal, success, pooled)
    at, unit = smoothing.instances.setting_of(points), 100 if success else 1
    found = smoothing.where_run(RISK, np.unique(smoothing.groups.of_point[at]))
    layers = {name: unit * layer[at] for name, layer in zip(("value", "lower", "upper"), found[:3], strict=True)}
    counts, note = advice.counts if advice else tally(store), found.note
    if (widths := (layers["upper"] - layers["lower"])[~np.isnan(layers["value"])]).size:
        width = f"{np.median(widths):.2g}{' points' * bool(success)} wide at the median, and {widths.max():.2g} at most"
        note += f" Its 95 % interval is {width}."
    if success:
        notes = _notes_on_hits(store, success, counts, points)
    else:
        notes = [left_out(int(counts.failed.sum()), 0), *cautions(store)]
    notes += unfinished_lines(store)
    if view.is_searched:
        layers[RUNS] = smoothing.runs[at]
    if advice:
        layers[RECOMMENDED], said = _recommended(advice, points)
        notes += said
    notes += [*_notes_on_pooling(smoothing.instances, pooled), note]
    level = unit * asked.level if advice and asked.kind in ("cheapest", "contour") else None
    label = f"smoothed {goal.subject}{' (%)' * bool(success)}"
    return Field(dims, layers, label, notes, "95 % interval", is_rate=bool(success), level=level)


def _notes_on_hits(store: Store, success: Success, counts: Tally, shown: np.ndarray) -> list[Line]:
    study, first = store.study, success.text
    if (runs := counts.runs[shown][counts.runs[shown] > 0]).size:
        spread = f"{runs.min():,} to {runs.max():,}" if runs.min() < runs.max() else f"{runs.max():,}"
        failed = "; failed runs are misses" if counts.failed[shown].any() else ""
        is_raced = "racing" in study.job and sum(store.tally()) < study.kept_runs
        first += f" Runs a point: {spread}{' (raced)' * is_raced}{failed}."
    return [first, *cautions(store), *tolerance_warnings(store, success)]


def _notes_on_pooling(instances: Instances, pooled: bool) -> list[str]:
    if not (pooled and instances.is_pooled):
        return []
    held_out = f", without the {len(instances.held_out):,} that are held out" * bool(len(instances.held_out))
    return [f"Pooled over {counted(len(instances.training), 'instance')}{held_out}."]


def _recommended(advice: Advice, points: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Flag the recommended points, and return the notes that explain the mark."""
    at, groups, goal = advice.instances.setting_of(points), advice.groups, advice.goal
    contested = np.intersect1d(groups.of_point[at], np.flatnonzero(groups.sizes > 1))
    if not (is_pick := np.isin(at, advice.picks(contested))).any():
        return is_pick, []
    if goal.kind == "cheapest":
        how = "" if advice.way == SEARCH else "reliably "
        which = f"the cheapest setting whose {goal.subject} is {how}above {goal.shown_level}"
    else:
        which = f"the setting with {SUPERLATIVES[goal.kind].format(goal.subject)}"
    basis = {COUNTS: "", SEARCH: ", as far as the search can tell", SURFACE: ", on the smooth surface"}[advice.way]
    return is_pick, [*advice.own_reference(), f"Recommended: {which}{basis}."]

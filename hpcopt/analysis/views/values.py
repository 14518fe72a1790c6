"""Simulations, functions and programs: runs that return values, of which no hit is asked."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hpcopt.analysis import trajectories
from hpcopt.analysis.access import blocks, is_number, measures
from hpcopt.analysis.answers.progress import progress_lines
from hpcopt.analysis.cautions import is_all_infeasible, negative_warnings
from hpcopt.analysis.findings import Line
from hpcopt.analysis.statistics.reductions import reduce
from hpcopt.analysis.views.base import Parts, ResultView
from hpcopt.analysis.wording import counted, left_out, number, percent, printable, span_of
from hpcopt.store import Store

SURFACE_HEADING = "The surface, and where the search made its runs"
MOST_GROUPS, MOST_VARIABLES, MOST_TEXTS, MOST_FIGURES = 4, 6, 8, 8
MOST_SCANNED = 20_000_000  # Trajectories of more numbers than this are checked only at the points reported.


class ValuesView(ResultView):
    """Plain values, or a [search] for the settings at which the mean of one meets a goal."""

    described: frozenset[str] = frozenset()  # A subclass has its own lines on these variables.

    def summary(self) -> Sequence[Line]:
        store = self.store
        if not (self.is_searched and store.tally()[0]):
            return [*_values(store, self.described), *progress_lines(store, "left out")]
        advice = self.advice
        picks = advice.instances.training_points(advice.picks(advice.answered))
        negative = negative_warnings(store, np.unique(picks), " at a pick") if picks.size else []
        return [*advice.text(MOST_GROUPS), *negative, *progress_lines(store, "left out")]

    def parts(self) -> Parts:
        if self.is_searched:
            yield SURFACE_HEADING, self.draw()
        yield from self.text_figures()
        yield from self.value_figures()

    def text_figures(self) -> Parts:
        for name in sorted(self.study.texts)[:MOST_FIGURES]:
            yield name, self.draw(name)

    def value_figures(self) -> Parts:
        # A subclass draws the whole spread of its variables at a few points, which says more than their means.
        drawn = self.described if self.study.kept_points <= MOST_GROUPS and self.study.count > 1 else ()
        for name in [name for name in measures(self.store) if name not in drawn][:MOST_FIGURES]:
            if 0 not in self.store.row_shape(name) and not (self.study.total == 1 and is_number(self.store, name)):
                yield name, self.draw(name)


def _values(store: Store, described: frozenset[str]) -> list[Line]:
    done, failed = store.tally()
    if not done:
        return ["No run has succeeded." if failed else "No run has finished yet."]
    names, lines, reported = [name for name in measures(store) if name not in described], list[Line](), list[int]()
    for name in names[:MOST_VARIABLES]:
        if dims := store.variables[name].dims:
            shape = " and ".join(f"{printable(dim)} ({store.sizes[dim]:,})" for dim in dims)
            lines.append(f"{printable(name)}: for each run, an array over {shape}.")
        else:
            lines += _range(store, name, reported, done)
    if len(names) > MOST_VARIABLES:
        lines.append(f"Also stored: {printable(', '.join(names[MOST_VARIABLES:]))}.")
    lines += text_lines(store)
    if trajectories.is_trajectory(store, "trajectory"):
        small = store.study.total * math.prod(store.row_shape("trajectory")) <= MOST_SCANNED
        if small or reported:
            where = " of at least one point" if store.study.points > 1 else ""
            lines += negative_warnings(store, None if small else np.unique(reported), where)
    return lines


def text_lines(store: Store) -> list[str]:
    """Say how often each text was returned, over all points."""
    names, lines = sorted(store.study.texts), []
    for name in names[:MOST_VARIABLES]:
        texts = store.study.texts[name]
        counts = np.sum([block.text_counts(name).sum(axis=0) for block in blocks(store)], axis=0)
        order, done = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)], store.tally()[0]
        parts = [(printable(texts[code], 60), int(counts[code])) for code in order[:MOST_TEXTS]]
        parts.append((counted(len(order[MOST_TEXTS:]), "other text"), int(counts[order[MOST_TEXTS:]].sum())))
        parts.append(("no text", done - int(counts.sum())))
        said = [f"{text} in {counted(runs, 'run')} ({percent(runs / done)})" for text, runs in parts if runs]
        lines += [f"{printable(name)}: {'; '.join(said)}."] * bool(said)
    return lines + [f"Also stored: {printable(', '.join(names[MOST_VARIABLES:]))}."] * (len(names) > MOST_VARIABLES)


def _range(store: Store, name: str, reported: list[int], done: int) -> Iterator[str]:
    """Only each block's extremes are kept, so that a summary's memory does not grow with the points."""
    study, ends, valued = store.study, dict[int, float](), 0
    for block in blocks(store, sized_for=name):
        means = reduce(rows := block.read(name), "mean")
        valued += int(np.count_nonzero(~np.isnan(rows)))
        for row in () if np.isnan(means).all() else sorted((np.nanargmin(means), np.nanargmax(means))):
            ends[int(block.points[row])] = means[row]
    label = printable(name if study.count == 1 else f"Mean {name}")
    if not ends:
        yield f"{label}: {'nothing feasible' if is_all_infeasible(store) else 'not a number'} at any point."
        return
    reported += [low := min(ends, key=ends.__getitem__), high := max(ends, key=ends.__getitem__)]
    without = left_out(0, done - valued) if study.count > 1 else ""  # Failed runs have their own line.
    if study.points > 1:
        yield f"{label}: {span_of(study, ends, low, high)}. {without}".rstrip()
    else:
        error = reduce(store.read_points(name, 0, 1), "error")[0]
        spread = f" (standard error {error:.2g})" if np.isfinite(error) else ""
        yield f"{label}: {number(ends[0], 10)}{spread}. {without}".rstrip()

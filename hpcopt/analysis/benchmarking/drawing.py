"""The two figures of a benchmark: pooled run-length curves, and mean ranks."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hpcopt.analysis.access import is_number
from hpcopt.analysis.benchmarking import MOST_SETTINGS, curves, significance, verdicts
from hpcopt.analysis.benchmarking.contests import Benchmark
from hpcopt.analysis.benchmarking.ranking import MeanRanks, Rankings
from hpcopt.analysis.cautions import tolerance_warnings
from hpcopt.analysis.figures.style import COLOURS, DASHES, GREY, literal, new_figure, tidy
from hpcopt.analysis.findings import Line
from hpcopt.analysis.selection import Select
from hpcopt.analysis.statistics import run_lengths
from hpcopt.analysis.wording import counted, printable, settings, title_of
from hpcopt.errors import InputError
from hpcopt.store import Store

MOST_PANELS, MOST_ROWS = 6, 24
_WIDTH = 8.4


def figure(store: Store, statistic: str | None, select: Select, has_options: bool) -> Figure:
    if has_options:
        raise InputError("a figure of ranks takes no variable, x or y, since it shows one rank for each setting")
    if select and "run" in select:
        raise InputError(f"{statistic} is a statistic of all of a point's runs; it takes no run")
    benchmark = Benchmark(store, select=select)
    title = title_of(store.study) + (f" ({settings(dict(select))})" if select else "")
    return _draw_ranks(Rankings(benchmark), title) if statistic == "ranks" else _draw_curves(benchmark, title)


def report_figures(rankings: Rankings) -> dict[str, Figure]:
    benchmark, title, drawn = rankings.benchmark, title_of(rankings.benchmark.store.study), {}
    if benchmark.contests and is_number(benchmark.store, "evaluations"):
        drawn["Targets reached over all instances"] = _draw_curves(benchmark, title)
    if rankings.outcomes:
        drawn["Mean ranks"] = _draw_ranks(rankings, title)
    return drawn


def _draw_curves(benchmark: Benchmark, title: str) -> Figure:
    store, contests = benchmark.store, benchmark.contests[:MOST_PANELS]
    run_lengths.require_evaluations(store)
    if not contests:
        cause = "no instance has the same runs of all the settings"
        raise InputError(f"{store.path} has no curves to draw: {cause}. {' '.join(benchmark.notes())}".rstrip(". "))
    targets = curves.OwnTargets(store, benchmark.success)
    budgets = curves.default_budgets(benchmark, targets, 300)
    shares = 100 * curves.pooled_shares(benchmark, targets, budgets)
    notes: list[Line] = [benchmark.success.text, targets.text, *curves.notes_on(benchmark, targets)]
    notes += _cuts(benchmark, len(benchmark.contests), MOST_SETTINGS, "with the most area under their curves")
    drawn = new_figure(_WIDTH, (4.4 if len(contests) == 1 else 3.2) * len(contests), title, notes)
    styles: dict[str, int] = {}  # A setting keeps its colour from panel to panel.
    for axes, contest in zip(drawn.subplots(len(contests), squeeze=False)[:, 0], contests, strict=True):
        shown = contest.settings[np.argsort(-shares[contest.settings].sum(axis=1), kind="stable")[:MOST_SETTINGS]]
        names = {setting: benchmark.name(setting) for setting in sorted(shown.tolist())}
        for name in names.values():
            styles.setdefault(name, len(styles))
        lines, labels = [], []
        # The legend lists the curves in the order in which they end.
        for setting in shown[np.argsort(-shares[shown, -1], kind="stable")].tolist():
            lap, colour = divmod(styles[names[setting]], len(COLOURS))
            style = {"color": COLOURS[colour], "linestyle": DASHES[lap % len(DASHES)]}
            marker = "o" if len(budgets) < 2 else ""
            lines += axes.plot(budgets, shares[setting], drawstyle="steps-post", marker=marker, **style)
            labels.append(literal(printable(names[setting], 90), 32))
        axes.legend(lines, labels, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        axes.set(xscale="log", xlabel="evaluations", ylabel="targets reached (%)", ylim=(-2, 102))
        axes.set_title(_heading(contest.problem, counted(contest.points.shape[1], "instance")), fontsize=10)
        tidy(axes)
    return drawn


def _draw_ranks(rankings: Rankings, title: str) -> Figure:
    benchmark, outcomes = rankings.benchmark, rankings.required()[:MOST_PANELS]
    notes: list[Line] = [verdicts.verdict(benchmark, outcomes[0])] if len(outcomes) == 1 else []
    notes += [rankings.rule, benchmark.success.text, *rankings.notes]
    notes += _cuts(benchmark, len(rankings.outcomes), MOST_ROWS, "that rank first")
    heights = [1.1 + 0.34 * min(len(outcome.order), MOST_ROWS) for outcome in outcomes]
    drawn = new_figure(_WIDTH, sum(heights) + 0.3, title, notes)
    panels = drawn.subplots(len(outcomes), squeeze=False, height_ratios=heights)[:, 0]
    for axes, outcome in zip(panels, outcomes, strict=True):
        _draw_outcome(axes, benchmark, outcome)
    keys = [
        Line2D([], [], linestyle="", marker="D", color=COLOURS[0], label="mean: may be the best"),
        Line2D([], [], linestyle="", marker="D", color=GREY, markerfacecolor="white", label="mean: trails the best"),
        Line2D([], [], linestyle="", marker="o", color="#d0d0d0", label="instances, by area"),
    ]
    panels[0].legend(handles=keys, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return drawn


def _draw_outcome(axes: Axes, benchmark: Benchmark, outcome: MeanRanks) -> None:
    shown, (count, size) = outcome.order[:MOST_ROWS], outcome.ranks.shape
    for row, at in enumerate(shown):
        ranks, times = np.unique(outcome.ranks[:, at], return_counts=True)
        axes.scatter(ranks, np.full(len(ranks), row), 380 * times / count, color="#d0d0d0", linewidths=0)
    is_worse, rows = outcome.is_worse[shown], np.arange(len(shown))
    faces, edges = np.where(is_worse, "white", COLOURS[0]), np.where(is_worse, GREY, COLOURS[0])
    axes.scatter(outcome.means[shown], rows, 42, marker="D", facecolors=faces, edgecolors=list(edges), zorder=3)
    names = [literal(printable(benchmark.name(setting), 76), 40) for setting in outcome.contest.settings[shown]]
    axes.set_yticks(rows, names, fontsize=8)
    margin = 0.06 * size
    axes.set(xlabel="rank (1 is the best)", xlim=(1 - margin, size + margin), ylim=(len(shown) - 0.4, -0.6))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    test = f"Friedman's {verdicts.p_text(outcome.friedman.p_value)}"
    instances = counted(count, "instance") + ", too few" * (count < significance.instances_for_a_pair(size))
    axes.set_title(_heading(outcome.contest.problem, instances, test), fontsize=10)
    tidy(axes)


def _heading(*parts: str) -> str:
    return literal("; ".join(filter(None, parts)), 70)


def _cuts(benchmark: Benchmark, panels: int, most: int, which: str) -> list[Line]:
    """Return notes on what the figure has no room for, and any warning about the tolerance."""
    notes, size = [], max(len(contest.settings) for contest in benchmark.contests)
    if size > most:
        notes.append(f"Showing the {most} of {size:,} settings {which}; select others to see them.")
    if panels > MOST_PANELS:
        notes.append(f"Showing {MOST_PANELS} of {panels:,} sets of problem parameters; select others to see them.")
    return [*notes, *tolerance_warnings(benchmark.store, benchmark.success)]

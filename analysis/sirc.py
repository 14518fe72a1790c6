"""The SIRC controls that cross-entropy and a gradient solver find, their epidemics, and their costs."""

import numpy as np
from common import Script, print_table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcopt.analysis.cautions import negative_warnings
from hpcopt.analysis.figures.replay import best_run
from hpcopt.analysis.figures.style import ACCENT, COLOURS, new_figure, tidy
from hpcopt.analysis.wording import whole

# Table 1 of the paper, with its sequential quadratic programming under lbfgs. Its costs are on another scale than its
# equations give, so only their ratios to no control carry over.
PUBLISHED = {
    "start": {"no control": 0.00799, "ce, joint": 0.003044, "ce, separate": 0.003086, "lbfgs": 0.003308},
    "developed": {"no control": 0.00789, "ce, joint": 0.006451, "ce, separate": 0.006443, "lbfgs": 0.006489},
}
STYLES = {
    "no control": {"color": ACCENT, "linestyle": "--"},
    "ce, joint": {"color": COLOURS[0]},
    "ce, separate": {"color": COLOURS[1], "linestyle": "-."},
    "lbfgs": {"color": "black", "linestyle": ":"},
}
STATES = {"S": "susceptible", "I": "infected", "R": "recovered", "C": "cross-immune"}

script = Script(__doc__, ["sirc_ce", "sirc_lbfgs"])
runs, rows = {stage: {} for stage in PUBLISHED}, []
for store in script.stores.values():
    results = store.dataset(["cost", "evaluations", "best_cost", "baseline_cost"])
    for point in np.flatnonzero(~np.isnan(store.read("best_cost"))).tolist():
        at = store.study.coordinates(point)
        stage, method, found = at["stage"], f"ce, {at['mode']}" if "mode" in at else "lbfgs", results.sel(at)
        runs[stage][method] = best_run(store, point)
        best, baseline = found.best_cost.item(), found.baseline_cost.item()
        costs = [f"{cost:.7g}" for cost in (best, found.cost.median().item(), baseline)]
        ratios = [f"{best / baseline:.3f}", f"{PUBLISHED[stage][method] / PUBLISHED[stage]['no control']:.3f}"]
        rows.append([stage, method, found.cost.count().item(), *costs, *ratios, whole(found.evaluations.mean().item())])
warnings = [warning for store in script.stores.values() for warning in negative_warnings(store, None)]


def draw_state(axes: Axes, stage: str, state: str) -> None:
    for method, run in runs[stage].items():
        if not axes.lines:
            axes.plot(run.time, run.baseline_trajectory.sel(state=state), label="no control", **STYLES["no control"])
        axes.plot(run.time, run.trajectory.sel(state=state), label=method, **STYLES[method])


def finish(figure: Figure, panels: np.ndarray, name: str) -> None:
    for axes in figure.axes:
        tidy(axes)
    for axes in panels[-1]:
        axes.set_xlabel("years")
    panels[0, -1].legend()
    script.save(figure, name)


figure = new_figure(10.5, 5.6, "sirc: the best controls found by cross-entropy and by a gradient solver", warnings)
panels = figure.subplots(2, 3, sharex=True)
for stage, (*controls, infected) in zip(runs, panels, strict=True):
    for axes, name in zip(controls, ("u", "v"), strict=True):
        for method, run in runs[stage].items():
            axes.plot(run.step, run.controls.sel(control=name), marker="o", markersize=3, **STYLES[method])
        axes.set(title=f"{stage}: control {name}", ylim=(-0.04, 0.94))
    draw_state(infected, stage, "I")
    infected.set_title(f"{stage}: infected share")
finish(figure, panels, "sirc")

figure = new_figure(9, 5.6, "sirc from the start of an epidemic: each compartment under each method", warnings)
panels = figure.subplots(2, 2, sharex=True)
for axes, (state, name) in zip(panels.ravel(), STATES.items(), strict=True):
    draw_state(axes, "start", state)
    axes.set_title(f"{name} share, {state}")
finish(figure, panels, "sirc_states")

columns = ["Best cost", "Median cost", "No control", "Best over no control", "Published", "Evaluations"]
print_table(["Stage", "Method", "Runs", *columns], sorted(rows, key=lambda row: list(PUBLISHED).index(row[0])))

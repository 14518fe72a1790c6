"""The SIRC controls that cross-entropy finds, jointly and separately, and their cost against no control."""

import numpy as np
from common import Script, print_table

from hpcopt.analysis.drawing.style import ACCENT, COLOURS, new_figure, tidy
from hpcopt.analysis.replay_figure import best_run
from hpcopt.analysis.summaries import negative_warnings
from hpcopt.analysis.wording import whole

# The paper's costs are on another scale than its equations give, so only its best cost over no control carries over.
PUBLISHED_RATIO = {"start": 0.381, "developed": 0.817}
STYLES = {"joint": {"color": COLOURS[0]}, "separate": {"color": COLOURS[1], "linestyle": "-."}}

script = Script(__doc__, ["sirc_ce"])
store = script.stores["sirc_ce"]
results = store.dataset(["cost", "evaluations", "best_cost", "baseline_cost"])
figure = new_figure(10.5, 5.6, "sirc: the best controls found by cross-entropy", negative_warnings(store, None))
panels, rows = dict(zip(PUBLISHED_RATIO, figure.subplots(2, 3, sharex=True), strict=True)), []
for point in np.flatnonzero(~np.isnan(store.read("best_cost"))).tolist():
    at, run = store.study.coordinates(point), best_run(store, point)
    stage, mode, found = at["stage"], at["mode"], results.sel(at)
    *controls, infected = panels[stage]
    for axes, name in zip(controls, ("u", "v"), strict=True):
        axes.plot(run.step, run.controls.sel(control=name), marker="o", markersize=3, **STYLES[mode])
        axes.set(title=f"{stage}: control {name}", ylim=(-0.04, 0.94))
    if not infected.lines:
        infected.plot(run.time, run.baseline_trajectory.sel(state="I"), "--", color=ACCENT, label="no control")
    infected.plot(run.time, run.trajectory.sel(state="I"), label=mode, **STYLES[mode])
    infected.set_title(f"{stage}: infected share")
    best, baseline = found.best_cost.item(), found.baseline_cost.item()
    costs = [f"{cost:.7g}" for cost in (best, found.cost.median().item(), baseline)]
    ratios = [f"{best / baseline:.3f}", PUBLISHED_RATIO[stage]]
    rows.append([stage, mode, found.cost.count().item(), *costs, *ratios, whole(found.evaluations.mean().item())])
for axes in figure.axes:
    tidy(axes)
for axes in panels["developed"]:
    axes.set_xlabel("years")
panels["start"][-1].legend()
script.save(figure, "sirc")
columns = ["Best cost", "Median cost", "No control", "Best over no control", "The paper's best", "Evaluations"]
print_table(["Stage", "Mode", "Runs", *columns], rows)

"""Figure 3 of the 2013 paper: sis2p from 100 infected, with the best controls and with none."""

import numpy as np
from common import Script, print_table

from hpcopt.analysis.cautions import negative_warnings
from hpcopt.analysis.figures.replay import best_run
from hpcopt.analysis.figures.style import ACCENT, COLOURS, new_figure, tidy

PATHS = {
    "baseline_trajectory": {"color": ACCENT, "linestyle": "--", "label": "no control"},
    "trajectory": {"color": COLOURS[0], "label": "best controls"},
}
GROUPS = {
    "susceptible in x": ["S_x"],
    "infected in x": ["I_x"],
    "susceptible in y": ["S_y"],
    "infected in y": ["I_y"],
    "infected in both patches": ["I_x", "I_y"],
}
MEASURES = {"d": "travel of the infected, d", "tau": "share left untreated, tau", "f": "distancing, f"}
PATCHES = {"x": {"color": COLOURS[2], "linewidth": 3}, "y": {"color": "black", "linewidth": 1.2, "linestyle": "--"}}

script = Script(__doc__, ["sis2p_strategy"])
store = script.stores["sis2p_strategy"]
run = best_run(store, 0)
best, baseline = (store.read(name).item() for name in ("best_cost", "baseline_cost"))
title = f"sis2p from 100 infected: cost {best:.6g} with the best controls, {baseline:.6g} with none"
figure = new_figure(11, 5.2, title, negative_warnings(store, None))
panels, rows = figure.subplots(2, 4, sharex=True).ravel(), []
for axes, (group, states) in zip(panels, GROUPS.items(), strict=False):
    for path, style in PATHS.items():
        people = run[path].sel(state=states).sum("state", skipna=False)
        axes.plot(run.time, people, **style)
        if group.startswith("infected"):
            half_way = people.time[people >= people.max() / 2][0].item()
            rows.append([group, style["label"], f"{people.max().item():.0f}", f"{half_way:g}", f"{people[-1]:.0f}"])
    axes.set(title=group, ylim=(0, None))
for axes, (measure, heading) in zip(panels[len(GROUPS) :], MEASURES.items(), strict=True):
    for patch, style in PATCHES.items():
        values = run.controls.sel(control=f"{measure}_{patch}")
        axes.stairs(values, np.append(run.step, run.time[-1]), baseline=None, label=f"patch {patch}", **style)
    axes.use_sticky_edges = False
    axes.set_title(heading)
for axes in panels:
    tidy(axes)
for axes in panels[4:]:
    axes.set_xlabel("day")
panels[0].legend()
panels[len(GROUPS)].legend()
script.save(figure, "sis2p_strategy")
print(f"Best cost of {store.tally()[0]} runs: {best:.15g}. With no control: {baseline:.15g}.\n")
print_table(["Group", "Controls", "Peak", "First day at half of it", "On the last day"], rows)

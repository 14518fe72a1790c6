"""Figure 1 of the 2013 paper: all infected in both patches, as the travel of the infected from x to y varies."""

import numpy as np
from common import Script, print_table, warnings_in
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from hpcopt.analysis.figures.style import new_figure, tidy

script = Script(__doc__, ["travel_scan"])
store = script.stores["travel_scan"]
trajectory = store.dataset(["trajectory"]).trajectory.isel(run=0).sortby("rho_xy")
infected = trajectory.sel(state=["I_xx", "I_xy", "I_yy", "I_yx"]).sum("state", skipna=False)

warnings = warnings_in(store)
figure = new_figure(11, 3.5, "sir2p: travel of the infected from x to y moves the second wave", warnings)
panels = figure.subplots(1, infected.sizes["infected_x"], sharey=True, squeeze=False)[0]
scale, rows = ScalarMappable(Normalize(infected.rho_xy.min().item(), infected.rho_xy.max().item()), "viridis"), []
for axes, start in zip(panels, infected.infected_x.values, strict=True):
    curves = infected.sel(infected_x=start)
    for rate in curves.rho_xy.values:
        axes.plot(curves.time, curves.sel(rho_xy=rate), color=scale.to_rgba(rate), linewidth=1.1)
    axes.set(title=f"{start:g} infected in x at first", xlabel="day")
    tidy(axes)
    for rate in curves.rho_xy.values[[0, -1]]:
        total = curves.sel(rho_xy=rate).values
        peaks = 1 + np.flatnonzero((total[1:-1] > total[:-2]) & (total[1:-1] >= total[2:]))
        rows.append([f"{start:g}", f"{rate:g}", "; ".join(f"{total[day]:.0f} on day {day}" for day in peaks)])
panels[0].set_ylabel("infected in both patches")
figure.colorbar(scale, ax=panels, label="rho_xy", pad=0.02)
script.save(figure, "travel_scan")
print_table(["infected_x", "rho_xy", "Peaks"], rows)

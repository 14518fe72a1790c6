"""Figures 4.2, 4.3, 4.7 and 4.8 of the report: fixed controls on sir1p and sir2p, beside the published costs."""

import xarray as xr
from common import Script, print_table
from matplotlib.axes import Axes

from hpcopt.analysis.figures.replay import best_run
from hpcopt.analysis.figures.style import ACCENT, COLOURS, DASHES, new_figure, tidy

# The cost, and the most infected at once, as the report's text gives them
PUBLISHED = {
    "sir1p, u = 0.5": (313.16074335094, "about 18"),
    "sir1p, u = 0.25": (609.36595396768, "about 49"),
    "sir2p, no control": (6.20928522721946, "nearly 700"),
    "sir2p, borders closed": (4.69589533313393, "about 500"),
    "sir2p, best controls": (4.52338522907883, "about 500"),
}
GROUPS = ("xx", "xy", "yy", "yx")


def draw_states(axes: Axes, trajectory: xr.DataArray, states: list[str], title: str) -> None:
    for state, colour, dashes in zip(states, COLOURS, DASHES, strict=False):
        axes.plot(trajectory.time, trajectory.sel(state=state), color=colour, linestyle=dashes, label=state)
    axes.set(title=title, xlabel="day")
    axes.legend()
    tidy(axes)


def table_row(scenario: str, cost: float, infected: xr.DataArray) -> list[str]:
    published_cost, published_peak = PUBLISHED.get(scenario, ("", ""))
    peak = f"{infected.max().item():.1f} on day {infected.idxmax().item():g}"
    return [scenario, f"{cost:.15g}", str(published_cost), peak, published_peak]


script = Script(__doc__, ["sir1p_constant", "sir2p_closed", "compare_sir2p_sa"])
constant, closed = (
    script.stores[job].dataset(["cost", "trajectory"]).isel(run=0) for job in ("sir1p_constant", "sir2p_closed")
)
rows = []

figure = new_figure(8, 3.2, "sir1p: the same share u is treated in every step")
panels = figure.subplots(1, constant.sizes["u"], sharey=True, squeeze=False)[0]
for axes, share in zip(panels, constant.u.values, strict=True):
    cost, trajectory = constant.cost.sel(u=share).item(), constant.trajectory.sel(u=share)
    draw_states(axes, trajectory, ["S", "I", "R"], f"u = {share:g}: cost {cost:.6g}")
    rows.append(table_row(f"sir1p, u = {share:g}", cost, trajectory.sel(state="I")))
panels[0].set_ylabel("people")
script.save(figure, "sir1p_constant")

figure = new_figure(11, 3.5, "sir2p: closing the borders to the infected")
susceptible_axes, infected_axes, total_axes = figure.subplots(1, 3)
susceptible_states, infected_states = ([f"{kind}_{group}" for group in GROUPS] for kind in "SI")
draw_states(susceptible_axes, closed.trajectory, susceptible_states, "borders closed: the susceptible")
draw_states(infected_axes, closed.trajectory, infected_states, "borders closed: the infected")
searched = script.stores["compare_sir2p_sa"]
best = best_run(searched, 0)
for scenario, cost, trajectory, colour, dashes in (
    ("no control", searched.read("baseline_cost").item(), best.baseline_trajectory, ACCENT, "--"),
    ("borders closed", closed.cost.item(), closed.trajectory, "black", ":"),
    ("best controls", searched.read("best_cost").item(), best.trajectory, COLOURS[4], "-"),
):
    infected = trajectory.sel(state=infected_states).sum("state", skipna=False)
    total_axes.plot(infected.time, infected, dashes, color=colour, label=scenario, zorder=2 + (dashes == ":"))
    rows.append(table_row(f"sir2p, {scenario}", cost, infected))
susceptible_axes.set_ylabel("people")
total_axes.set(title="all infected, in three scenarios", xlabel="day")
total_axes.set_ylim(top=1.3 * total_axes.dataLim.ymax)  # room for the legend
total_axes.legend()
tidy(total_axes)
script.save(figure, "sir2p_closed")
print_table(["Scenario", "Cost", "Published", "Most infected at once", "Published"], rows)

"""The genetic algorithm against simulated annealing at the published settings: hit rate, evaluations, time and cost."""

import numpy as np
from common import PROBLEMS, Script, print_table

from hpcopt import analysis
from hpcopt.analysis.figures.style import COLOURS, DASHES, new_figure, tidy
from hpcopt.analysis.wording import duration, percent, whole

SOLVERS = ("ga", "sa")
# Hit rate, evaluations and seconds a run (compiled Delphi on an i7-3770), as Fallas-Monge et al. report them
PUBLISHED = {
    ("sir1p", "ga"): (0.999, 138_005, 0.52),
    ("sir1p", "sa"): (1.0, 105_801, 0.32),
    ("sir2p", "ga"): (0.781, 131_275, 1.26),
    ("sir2p", "sa"): (0.999, 108_299, 0.95),
    ("sis2p", "ga"): (0.494, 874_533, 17.3),
    ("sis2p", "sa"): (0.998, 3_653_724, 23.2),
}
# Tables 4.7 to 4.9 of their report: the mean and sample deviation of the cost, and the reference that scores the hits
PUBLISHED_COSTS = {
    ("sir1p", "ga"): (144.66045, 6.5711e-05),
    ("sir1p", "sa"): (144.66046, 1.9336e-12),
    ("sir2p", "ga"): (4.52412, 7.1274e-04),
    ("sir2p", "sa"): (4.52386, 1.6067e-04),
    ("sis2p", "ga"): (50.22613, 0.04147873),
    ("sis2p", "sa"): (50.21751, 0.010093587),
}
PUBLISHED_REFERENCES = {"sir1p": 144.660452399522, "sir2p": 4.5234945483849, "sis2p": 50.2170566977095}

script = Script(__doc__, [f"compare_{problem}_{solver}" for problem, solver in PUBLISHED])
figure = new_figure(10.5, 3.3, "How soon runs hit, at the published settings")
rows, verdicts = [], []
for problem, axes in zip(PROBLEMS, figure.subplots(1, 3, sharey=True), strict=True):
    stores = [script.stores[f"compare_{problem}_{solver}"] for solver in SOLVERS]
    found = analysis.compare(*stores)
    verdicts.append(f"- {found.text} {found.note}".rstrip())
    longest = max(np.nanmax(store.read("evaluations")) for store in stores)
    for index, (solver, store) in enumerate(zip(SOLVERS, stores, strict=True)):
        side, (rate, evaluations, seconds) = found.isel(solver=index), PUBLISHED[problem, solver]
        ours = f"{percent(side.hit_rate.item())} ({100 * side.lower.item():.1f} to {100 * side.upper.item():.1f})"
        row = [problem, solver, side.runs.item(), ours, percent(rate)]
        row += [whole(side.evaluations.item()), whole(evaluations)]
        rows.append([*row, whole(side.ert.item()), duration(store.core_seconds / side.runs.item()), f"{seconds} s"])
        shares = analysis.ecdf(store, np.linspace(0, longest, 400))
        axes.plot(shares.budget, 100 * shares, color=COLOURS[index], linestyle=DASHES[index], label=solver)
    axes.set(title=problem, xlabel="evaluations", xlim=(0, None))
    axes.ticklabel_format(axis="x", scilimits=(0, 0))
    tidy(axes)
figure.axes[0].set_ylabel("runs that have hit (%)")
figure.axes[0].legend()
script.save(figure, "ga_against_sa")
columns = ["Hit rate (95 % interval)", "Published", "Evaluations", "Published", "ERT", "Time a run", "Published"]
print_table(["Problem", "Solver", "Runs", *columns], rows)
print("", *verdicts, "", sep="\n")

rows = []
for (problem, solver), (mean, deviation) in PUBLISHED_COSTS.items():
    store = script.stores[f"compare_{problem}_{solver}"]
    costs = store.dataset(["cost"]).cost
    means = [f"{cost:.5f}" for cost in (costs.mean().item(), mean)]
    deviations = [f"{spread:.1e}" for spread in (costs.std(ddof=1).item(), deviation)]
    rate = analysis.hit_rate(store, reference=PUBLISHED_REFERENCES[problem]).hit_rate.item()
    rates = [percent(rate), percent(PUBLISHED[problem, solver][0])]
    rows.append([problem, solver, costs.count().item(), *means, *deviations, *rates])
columns = ["Mean cost", "Published", "Deviation", "Published", "Hits by the report's reference", "Published"]
print_table(["Problem", "Solver", "Runs", *columns], rows)

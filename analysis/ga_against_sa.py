"""The genetic algorithm against simulated annealing at the published settings: hit rate, evaluations and time."""

import numpy as np
from common import PROBLEMS, Script, print_table

from hpcopt import analysis
from hpcopt.analysis.drawing.style import COLOURS, DASHES, new_figure, tidy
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
        row = [
            problem,
            solver,
            side.runs.item(),
            ours,
            percent(rate),
            whole(side.evaluations.item()),
            whole(evaluations),
        ]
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
print("", *verdicts, sep="\n")

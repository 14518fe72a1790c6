"""The three contour maps of the genetic algorithm and the three alpha curves of simulated annealing."""

from common import PROBLEMS, Script, print_table

from hpcopt import analysis
from hpcopt.analysis.wording import percent, settings, whole

script = Script(__doc__, [f"{problem}_{solver}" for solver in ("ga", "sa") for problem in PROBLEMS])
rows = []
for name, store in script.stores.items():
    script.save(analysis.figure(store), name)
    found = analysis.recommend(store)
    (choice,) = found.choices
    row = [name, store.study.count]
    for chosen in (choice.best, choice.cheapest):
        if chosen is None:
            row += ["none", "", ""]
        else:
            point = found.points.sel(chosen)
            row += [settings(chosen), percent(point.hit_rate.item()), whole(point.evaluations.item())]
    rows.append(row)
measures = ["Hit rate", "Evaluations"]
print_table(["Sweep", "Runs a point", "Best seen", *measures, "Recommended", *measures], rows)

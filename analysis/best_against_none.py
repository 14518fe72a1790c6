"""For each problem, the best controls that simulated annealing found, and the epidemic with and without them."""

from common import PROBLEMS, Script, print_table, warnings_in

from hpcopt import analysis
from hpcopt.analysis.figures.replay import best_run, replay_figure
from hpcopt.analysis.wording import percent

script = Script(__doc__, [f"compare_{problem}_sa" for problem in PROBLEMS])
rows, warnings = [], []
for problem, store in zip(PROBLEMS, script.stores.values(), strict=True):
    best, baseline = (store.read(name).item() for name in ("best_cost", "baseline_cost"))
    title = f"{problem}: cost {best:.6g} with the best controls, {baseline:.6g} with none"
    script.save(replay_figure(best_run(store, 0), title), f"{problem}_best")
    known = analysis.hit_rate(store).reference.item()
    rows.append([problem, f"{best:.15g}", f"{known:.15g}", f"{baseline:.15g}", percent(1 - best / baseline)])
    warnings += [f"- {problem}. {found}" for found in warnings_in(store)]
print_table(["Problem", "Best cost found", "Best known", "No control", "Saved"], rows)
print("", *warnings, sep="\n")

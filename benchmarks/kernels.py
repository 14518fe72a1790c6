"""Time per run on one core, in a batch and alone, against a hand-written numba loop at the published settings."""

import statistics

import numpy as np

from benchmarks import plain_solvers
from benchmarks.cases import PROBLEMS, Case
from benchmarks.counting import computed
from benchmarks.harness import Row, fastest
from benchmarks.plain_costs import COSTS
from hpcopt.solvers.sa import schedule

RUNS = {"sir1p": (256, 128, 16), "sir2p": (128, 64, 8), "sis2p": (32, 16, 8)}  # in our batch, plain, and ours alone
LAPS = {"sir1p": 5, "sir2p": 5, "sis2p": 2}


def compare(problem: str, solver: str) -> Row:
    case, cost = Case(problem, solver), COSTS[problem]
    space, settings = case.objective.space, case.settings
    assert np.isclose(cost(space.low), case.objective.costs(space.low[None])[0], rtol=1e-12)
    runs, plain_runs, lone_runs = RUNS[problem]
    if solver == "sa":
        plain, first = plain_solvers.annealer(cost), schedule(case.objective, settings).first_temperature
        arguments = first, settings["alpha"], settings["chain"], settings["max_steps"]
        plain_runs, lone_runs = (1, 1) if problem == "sis2p" else (plain_runs, lone_runs)
    else:
        plain = plain_solvers.evolver(cost, space.width)
        arguments = tuple(settings[name] for name in ("p_c", "p_m", "population", "stall", "max_steps"))
    seeds, results = np.random.default_rng(1).integers(2**63, size=plain_runs), {}
    plain(space.low, space.high, seeds[0], *(arguments if solver == "ga" else (0.0, *arguments[1:])))

    batch_seconds, plain_seconds, lone_seconds = fastest(
        lambda: results.update(ours=case.solve(runs)),
        lambda: results.update(plain=np.array([plain(space.low, space.high, seed, *arguments) for seed in seeds]).T),
        lambda: [case.solve(1, run) for run in range(lone_runs)],
        laps=LAPS[problem],
    )
    ours, (plain_costs, plain_evaluations) = results["ours"], results["plain"]
    plain_pace, made = plain_seconds / plain_evaluations.sum(), computed(case.objective, lambda: case.solve(runs))
    return {
        "problem": problem,
        "solver": solver,
        "plain ms/run": 1e3 * plain_seconds / plain_runs,
        "hpcopt ms/run": 1e3 * batch_seconds / runs,
        "ratio": plain_seconds / plain_runs / (batch_seconds / runs),
        "computed": f"{made / ours.evaluations.sum():.0%}",
        "ratio per computed evaluation": plain_pace / (batch_seconds / made),
        # Runs of ga differ in length, so a few are compared by the evaluations that they ask for.
        "ratio of one run alone": plain_pace / (lone_seconds / ours.evaluations[:lone_runs].sum()),
        "plain ns/evaluation": 1e9 * plain_pace,
        "plain hits": f"{np.sum(plain_costs <= case.target)}/{plain_runs}",
        "hpcopt hits": f"{np.sum(ours.cost <= case.target)}/{runs}",
    }


def measure() -> list[Row]:
    rows = [compare(problem, solver) for solver in ("sa", "ga") for problem in PROBLEMS]
    columns = {name: [row[name] for row in rows] for name in rows[0] if name.startswith("ratio")}
    summaries = {"geometric mean": statistics.geometric_mean, "lowest": min}
    return rows + [{"": name} | {key: of(row) for key, row in columns.items()} for name, of in summaries.items()]

"""Time per run on one core, against a hand-written numba loop, at the published settings."""

import statistics

import numpy as np

from benchmarks import plain_solvers
from benchmarks.cases import PROBLEMS, Case
from benchmarks.harness import Row, fastest
from benchmarks.plain_costs import COSTS
from hpcopt.solvers.sa import schedule

RUNS = {"sir1p": (256, 128), "sir2p": (128, 64), "sis2p": (64, 24)}  # of hpcopt, and of the plain loop
LAPS = {"sir1p": 8, "sir2p": 8, "sis2p": 3}


def compare(problem: str, solver: str) -> Row:
    case, cost = Case(problem, solver), COSTS[problem]
    space, settings = case.landscape.space, case.settings
    assert np.isclose(cost(space.low), case.landscape.costs(space.low[None])[0], rtol=1e-12)
    runs, plain_runs = RUNS[problem]
    if solver == "sa":
        plain, first = plain_solvers.annealer(cost), schedule(case.landscape, settings).first_temperature
        arguments = first, settings["alpha"], settings["chain"], settings["max_steps"]
        plain_runs //= 8 if problem == "sis2p" else 1
    else:
        plain = plain_solvers.evolver(cost, space.width)
        arguments = tuple(settings[name] for name in ("p_c", "p_m", "population", "stall", "max_steps"))
    seeds, results = np.random.default_rng(1).integers(2**63, size=plain_runs), {}
    plain(space.low, space.high, seeds[0], *(arguments if solver == "ga" else (0.0, *arguments[1:])))

    def run_plain() -> None:
        results["plain"] = np.array([plain(space.low, space.high, seed, *arguments) for seed in seeds]).T

    ours_seconds, plain_seconds = fastest(lambda: results.update(ours=case.solve(runs)), run_plain, laps=LAPS[problem])
    ours, (plain_costs, plain_evaluations) = results["ours"], results["plain"]
    return {
        "problem": problem,
        "solver": solver,
        "plain ms/run": 1e3 * plain_seconds / plain_runs,
        "hpcopt ms/run": 1e3 * ours_seconds / runs,
        "ratio": plain_seconds / plain_runs / (ours_seconds / runs),
        "plain ns/evaluation": 1e9 * plain_seconds / plain_evaluations.sum(),
        "hpcopt ns/evaluation": 1e9 * ours_seconds / ours.evaluations.sum(),
        "plain hits": f"{np.sum(plain_costs <= case.target)}/{plain_runs}",
        "hpcopt hits": f"{np.sum(ours.cost <= case.target)}/{runs}",
    }


def measure() -> list[Row]:
    rows = [compare(problem, solver) for solver in ("sa", "ga") for problem in PROBLEMS]
    ratios = [row["ratio"] for row in rows]
    return [*rows, {"geometric mean of the ratios": statistics.geometric_mean(ratios), "lowest": min(ratios)}]

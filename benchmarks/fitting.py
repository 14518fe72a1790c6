"""Time to a hit from random starts: lm against scipy, lmfit and pyPESTO over odeint (needs HPCOPT_DATA).

Compiling is not timed. A hit is judged by hpcopt's own cost, at its default tolerance. A peer gets the best of its
settings, and a peer with no hit gets a lower bound, as if its next start were one.
"""

import os
import time
from pathlib import Path

import numpy as np

from benchmarks import fitting_peers
from benchmarks.harness import Row
from benchmarks.models.fits import FITS
from hpcopt.parameters import resolve
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.solvers import lm
from hpcopt.solvers.run import Assignment
from hpcopt.tasks.seeds import run_keys

# The cost of a hit, our starts, and a peer's seconds for each setting.
CASES = {
    "Guinea": (478.30526 + 0.001, 256, 1.5),
    "Boehm": (138.22198 + 0.01, 512, 25),
    "Crauste": (190.457 + 1.92, 1024, 25),
}
PEERS = {"scipy": fitting_peers.by_scipy, "lmfit": fitting_peers.by_lmfit, "pyPESTO": fitting_peers.by_pypesto}
SETTINGS = ((1e-6, 1e-4), (1e-8, 1e-5))  # odeint's tolerance, and the relative step of a difference


def compare(name: str, folder: Path) -> list[Row]:
    (model, table), (goal, starts, allowed) = FITS[name], CASES[name]
    problem = FitProblem(model, table, folder)
    objective = problem.objective(problem.defaults())
    lm.prepare(assignment := Assignment(objective, resolve(lm.solver.settings, {}, "solver"), np.empty(0)))
    began = time.process_time()
    costs = np.concatenate([lm.fused(assignment, keys).cost for keys in run_keys(1, np.arange(starts)).reshape(-1, 32)])
    found = {"hpcopt": [(time.process_time() - began, costs)]}
    for peer, method in PEERS.items():
        for rtol, step in SETTINGS:
            residuals, rng, ends = fitting_peers.Residuals(problem, rtol), np.random.default_rng(1), []
            fitting_peers.search(lambda *arguments: None, residuals, problem, rng, step)  # compiles
            began = time.process_time()
            while time.process_time() - began < allowed:
                ends.append(fitting_peers.search(method, residuals, problem, rng, step))
            found.setdefault(peer, []).append((time.process_time() - began, objective.costs(np.array(ends))))
    rows = []
    for solver, tries in found.items():
        seconds, costs = min(tries, key=lambda one: one[0] / max(0.99, np.sum(one[1] <= goal)))
        hits = int(np.sum(costs <= goal))
        per_hit = 1e3 * seconds / max(1, hits)
        ratio = per_hit / rows[0]["ms to a hit"] if rows else 1.0
        rows.append(
            {"fit": name, "by": solver, "hits": f"{hits} of {len(costs)}", "ms to a hit": per_hit, "over ours": ratio}
        )
    return rows


def measure() -> list[Row]:
    if not (data := os.environ.get("HPCOPT_DATA")):
        return [{"skipped": "HPCOPT_DATA is not set"}]
    return [row for name in CASES for row in compare(name, Path(data))]

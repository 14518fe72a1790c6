"""Published PEtab problems: the time to a hit and to a first result, against pyPESTO with AMICI (needs HPCOPT_DATA).

A hit is within 0.1 of the nominal cost, as judged by each side's own cost. pyPESTO gets the better of two tolerances
and of two Hessians for fides. If it has no hit, its time is a lower bound, as if its next start were one.
"""

import contextlib
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.cases import Case
from benchmarks.harness import Row, grid
from hpcopt.solvers.lm.descent import descend
from hpcopt.solvers.lm.state import Rules

# Each has its nominal cost, our starts, and pyPESTO's seconds for each setting.
CASES = {
    "Bruno": (-46.68818, 256, 5),
    "Boehm": (138.222, 512, 15),
    "Sneyd": (-319.79178, 128, 40),
    "Fiedler": (-58.5839, 256, 40),
    "Crauste": (190.965, 512, 25),
}
SETTINGS = grid(rtol=[1e-6, 1e-8], is_hybrid=[False, True])


def _our_first_result(file: Path) -> float:
    """Time a new process with an empty cache, from the file to the end of one start."""
    code = f"import hpcopt; hpcopt.fit({str(file)!r}, starts=1, intervals='none', bootstrap=0)"
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-c", code], env=os.environ | {"HPCOPT_CACHE": cache}, check=True, capture_output=True
        )
        return time.perf_counter() - began


def _by_pypesto(file: Path, allowed: float) -> tuple[float, list[tuple[float, list[float]]]]:
    """Return the seconds from the file to the end of one start, and the seconds and the costs of each setting."""
    import fides
    import petab.v1
    import pypesto.optimize
    import pypesto.petab

    logging.disable(logging.CRITICAL)
    began, first, tries = time.perf_counter(), 0.0, []
    tables = petab.v1.Problem.from_yaml(file)
    if petab.v1.lint.measurement_table_has_timepoint_specific_mappings(tables.measurement_df, True):
        petab.v1.flatten_timepoint_specific_output_overrides(tables)
    problem = pypesto.petab.PetabImporter(tables, model_name=file.stem).create_problem(verbose=False)
    for setting in SETTINGS:
        problem.objective.amici_solver.set_relative_tolerance(setting["rtol"])
        np.random.seed(1)  # pyPESTO draws its starts from the global stream.
        start, costs = time.process_time(), []
        while time.process_time() - start < allowed:
            hessian = fides.HybridFixed() if setting["is_hybrid"] else None
            solver = pypesto.optimize.FidesOptimizer(hessian, {"maxtime": allowed}, logging.CRITICAL)
            found = pypesto.optimize.minimize(problem, solver, 1, progress_bar=False)
            costs, first = costs + found.optimize_result.fval, first or time.perf_counter() - began
        tries.append((time.process_time() - start, costs))
    return first, tries


def compare(name: str, file: Path) -> Row:
    nominal, starts, allowed = CASES[name]
    case = Case("", "", job={"fit": {"petab": str(file)}})
    began = time.process_time()
    costs = np.concatenate([case.solve(32, first).cost for first in range(0, starts, 32)])
    seconds, hits = time.process_time() - began, int(np.sum(costs <= nominal + 0.1))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        first, tries = _by_pypesto(file, allowed)
    counted = [(spent, int(np.sum(np.array(ends) <= nominal + 0.1)), len(ends)) for spent, ends in tries]
    spent, theirs, tried = min(counted, key=lambda one: one[0] / max(0.99, one[1]))
    row = {"problem": name, "our hits": f"{hits} of {starts}", "ms to a hit": 1e3 * seconds / hits}
    row |= {"pyPESTO's hits": f"{theirs} of {tried}", "its ms to a hit": 1e3 * spent / max(1, theirs)}
    row["ratio"] = row["its ms to a hit"] / row["ms to a hit"]
    return row | {"our s to a first result": _our_first_result(file), "pyPESTO's s": first}


def jacobians(name: str, file: Path) -> Row:
    """Go on from the best of 256 starts with each kind of Jacobian, until no step gains anything."""
    case, row = Case("", "", job={"fit": {"petab": str(file)}}), {"problem": name}
    found = case.solve(256)
    for kind, is_exact in (("differences", False), ("sensitivities", True)):
        rules, start = Rules(5000, 1e-9, least_gain=1e-9, is_exact=is_exact), found.solution[[found.cost.argmin()]]
        descend(case.objective, start, rules._replace(iterations=1))
        began = time.process_time()
        end = descend(case.objective, start, rules)
        row[f"{kind}: ms a step"] = 1e3 * (time.process_time() - began) / end.notes["iterations"][0]
        row[f"{kind}: cost"] = f"{end.cost[0]:.5f}"
    return row


def measure() -> list[Row]:
    if not (data := os.environ.get("HPCOPT_DATA")):
        return [{"skipped": "HPCOPT_DATA is not set"}]
    files = {name: next(Path(data).resolve().glob(f"petab/benchmarks/{name}_*/*.yaml")) for name in CASES}
    return [function(name, file) for function in (compare, jacobians) for name, file in files.items()]

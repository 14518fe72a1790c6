"""One control for many draws: its time as the draws grow, and against IPOPT on the same hundred."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cases import Case
from benchmarks.harness import Row, fastest
from benchmarks.models import decisions
from hpcopt.problems.ensembles import worst_values

_RUNS, _LONGEST = 4, 15  # IPOPT has so many seconds for a run.
_FORMS = [(True, "exact"), (False, "limited-memory")]
_IPOPT = [{"tol": tol, "mu_strategy": mu} for mu in ("adaptive", "monotone") for tol in (1e-1, 1e-3)]


def _case(name: str, draws: int, rows: int) -> Case:
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(decisions.draws_of(name, rows)).to_csv(file := Path(folder, "draws.csv"), index=False)
        problem = {"name": getattr(decisions, name), "from": {"file": str(file), "draws": draws}}
        return Case("", "", job={"problem": problem, "solver": {"name": "lbfgs"}})


def growth(name: str) -> Row:
    cases = {draws: _case(name, draws, 5000) for draws in (50, 100, 200, 500)}
    seconds = fastest(*(lambda case=case: case.solve(_RUNS) for case in cases.values()), laps=2)
    row = {f"ms a run, {draws} draws": 1e3 * one / _RUNS for draws, one in zip(cases, seconds, strict=True)}
    return {"problem": name, **row, "500 over 50": seconds[-1] / seconds[0]}


def against_ipopt(name: str) -> Row:
    """The table has too few rows for a reserve, so both sides see just the same draws."""
    from benchmarks.ipopt import OverDraws

    case = _case(name, 100, 130)
    found, outcomes = case.solve(_RUNS), case.objective.ensemble.outcomes(np.arange(100))
    held = np.zeros(100, bool)
    held[np.argsort(worst_values(outcomes(found.solution[found.cost.argmin()])))[:95]] = True
    draws = {key: column[:100] for key, column in decisions.draws_of(name, 130).items()}
    best, settings, threshold = np.inf, "", 1.01 * found.cost.min()
    for is_multiple, hessian in _FORMS:
        form = OverDraws(case.task.problem, case.values, is_multiple, hessian, draws, held)
        for options in _IPOPT:
            solve = form.solver(**options, constr_viol_tol=1e-6, max_wall_time=min(_LONGEST, best))
            controls, seconds = solve((form.low + form.high) / 2)
            if case.objective.costs(np.clip(controls, form.low, form.high)[None])[0] <= threshold and seconds < best:
                best, settings = seconds, f"{'multiple' if is_multiple else 'single'}, {hessian}, {options}"
    (ours,), hits = fastest(lambda: case.solve(_RUNS)), int(np.sum(found.cost <= threshold))
    row = {"problem": name, "IPOPT's best form": settings, "IPOPT ms": 1e3 * best, "lbfgs ms a run": 1e3 * ours / _RUNS}
    return row | {"hits": f"{hits} of {_RUNS}", "ratio, to a hit": best / (ours / hits)}


def measure() -> list[Row]:
    return [*map(growth, decisions.SPREADS), *map(against_ipopt, decisions.SPREADS)]

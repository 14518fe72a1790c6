"""`lbfgs` on control problems: time to a hit against IPOPT, and the price of vectors."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import hpcopt
from benchmarks.cases import Case
from benchmarks.harness import JOBS, Row, fastest
from benchmarks.models import controls

BUILT_IN = {"sis2p": 50.2170566977}
# Multiple or single shooting, and the Hessian. Exact Hessians of single shooting take too long for the large problems.
_FORMS = [(True, "exact"), (True, "limited-memory"), (False, "limited-memory")]
_IPOPT = [{"tol": tol, "mu_strategy": mu} for tol in (1e-1, 1e-2, 1e-3, 1e-5) for mu in ("monotone", "adaptive")]
_LONGEST = 1.5  # seconds for a run of IPOPT


def against_ipopt(name: str) -> Row:
    from benchmarks.ipopt import Transcription

    problem = {"name": name, "resolution": 0} if name in BUILT_IN else {"name": getattr(controls, name)}
    case = Case(name, "lbfgs", job={"problem": problem, "solver": {"name": "lbfgs"}})
    threshold = BUILT_IN[name] + 0.001 if name in BUILT_IN else 1.001 * controls.OPTIMA[name]
    best, settings = np.inf, ""
    for is_multiple, hessian in _FORMS:
        form = Transcription(case.task.problem, case.values, is_multiple, hessian)
        for options in _IPOPT:
            solve = form.solver(**options, constr_viol_tol=1e-6, max_wall_time=_LONGEST)
            middle = (form.low + form.high) / 2
            if (first := solve(middle)[1]) > min(2 * best, _LONGEST):
                if first > min(10 * best, _LONGEST):
                    break  # this form is hopeless
                continue
            found, seconds = min((solve(middle) for _ in range(3)), key=lambda pair: pair[1])
            if case.objective.costs(np.clip(found, form.low, form.high)[None])[0] <= threshold and seconds < best:
                best, settings = (
                    seconds,
                    f"{'multiple' if is_multiple else 'single'}, {hessian}, tol {options['tol']:g}",
                )
    batch, alone = fastest(lambda: case.solve(64), lambda: [case.solve(1, first) for first in range(4)])
    ours = batch / np.sum(case.solve(64).cost <= threshold)
    return {
        "problem": name,
        "IPOPT's best form": settings,
        "IPOPT ms": 1e3 * best,
        "lbfgs ms to a hit": 1e3 * ours,
        "ratio": best / ours,
        "lbfgs ms, one run alone": 1e3 * alone / 4,
    }


def vectors() -> Row:
    cases = [
        Case("", "", job={"problem": {"name": model}, "solver": {"name": "de"}})
        for model in (controls.age_groups, controls.written_out(16))
    ]
    rows = np.random.default_rng(0).uniform(0, 0.05, (1024, 16 * 13))
    seconds = fastest(*(lambda case=case: case.objective.costs(rows) for case in cases), laps=7)
    script = "import hpcopt; from benchmarks.models import controls; hpcopt.solve(controls.age_groups, 'lbfgs')"
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-c", script], cwd=JOBS.parent, env=os.environ | {"HPCOPT_CACHE": cache}, check=True
        )
        cold = time.perf_counter() - began
    whole, apart = (1e6 * one / len(rows) for one in seconds)
    return {"16 groups, µs an evaluation": whole, "written out": apart, "ratio": whole / apart, "first solve, s": cold}


def forcing() -> Row:
    """The measles model, against the same with a constant rate of contact."""

    def steady(state, control, p):
        (s, e, i), (u,) = state, control
        infections = 1241 * s * i
        return (
            0.02 - infections - (0.02 + u) * s,
            infections - 45.645 * e,
            45.625 * e - 73.02 * i,
        ), 1000 * i + 10 * u**2

    def series(state, control, p, t):
        (ds, de, di), cost = steady(state, control, p)
        more = 124.1 * np.interp(t, p.times, p.weather) * state[0] * state[2]
        return (ds - more, de + more, di), cost

    times, cases = np.linspace(0, 10, 3651), []
    for rates, arrays in (
        (steady, {}),
        (controls.seasonal, {}),
        (series, {"times": times, "weather": np.cos(6 * times)}),
    ):
        model = hpcopt.ContinuousModel(
            rates, states={"S": 0.06, "E": 0.001, "I": 0.001}, controls={"u": (0, 0.9)},
            parameters={"duration": 10, "substeps": 200, **arrays},
        )  # fmt: skip
        cases.append(Case("", "", job={"problem": {"name": model}, "solver": {"name": "de"}}))
    rows = np.random.default_rng(0).uniform(0, 0.01, (1024, 13))
    plain, cosine, weather = fastest(*(lambda case=case: case.objective.costs(rows) for case in cases), laps=7)
    return {
        "no forcing, µs": 1e6 * plain / 1024,
        "with a cosine": cosine / plain,
        "with 3,651 days of weather": weather / plain,
    }


def measure() -> list[Row]:
    names = ("sis2p", "hospital_cap", "vaccine_budget", "age_groups", "shared_supply")
    return [*map(against_ipopt, names), vectors(), forcing()]

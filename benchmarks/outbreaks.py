"""Stochastic SIR epidemics and their particle filter against numba loops and peers, on one core (needs HPCOPT_DATA).

Our simulations are whole commands, with start-up, the store and the summary. The others are calls in a warm process.
"""

import functools
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import hpcopt
from benchmarks import outbreak_peers as peers
from benchmarks import plain_outbreaks as plain
from benchmarks.harness import HPCOPT, Row, fastest, timed

SIR = f"{Path(__file__).parent / 'models/outbreaks.py'}"
BETA, GAMMA, DT = 1.8, 0.5, 0.25


def _job(folder: str, runs: int, watch_memory: bool = False, **problem):
    lines = [f"[problem]\nname = '{SIR}:flows'", *(f"{name} = {value!r}" for name, value in problem.items())]
    Path(folder, "job.toml").write_text("\n".join([*lines, "[simulate]", f"[runs]\ncount = {runs}\nkeep = ['final']"]))
    Path(folder, "results/job.h5").unlink(missing_ok=True)
    return timed([*HPCOPT, "run", "job.toml"], folder, watch_memory)


def _final_s(loop, runs: int, *given) -> np.ndarray:
    return loop(np.random.default_rng(1), runs, *given)[:, 0]


def _rows(case: str, unit: str, contenders: dict, results: dict) -> list[Row]:
    """Each contender is an action and how many runs it makes. `results` shows that all have done the same work."""
    seconds = fastest(*(action for action, _ in contenders.values()), laps=2)
    each = [taken / runs for taken, (_, runs) in zip(seconds, contenders.values(), strict=True)]
    return [
        {"case": case, "tool": name, "µs a run": 1e6 * own, "over ours": own / each[0], unit: results[name]}
        for name, own in zip(contenders, each, strict=True)
    ]


def _simulations(folder: str, case: str, runs: int, others: dict, **problem) -> list[Row]:
    _job(folder, 10_000, **problem)
    results = {"hpcopt": hpcopt.load(f"{folder}/results/job.h5").final.sel(state="S").mean().item()}
    results |= {name: float(np.mean(action())) for name, (action, _) in others.items()}
    ours = functools.partial(_job, folder, runs, **problem)
    return _rows(case, "mean final S", {"hpcopt": (ours, runs)} | others, results)


def _filters() -> list[Row]:
    file, rng = Path(os.environ["HPCOPT_DATA"], "flu1978.csv"), np.random.default_rng(1)
    observe = {"in_bed": {"of": "I", "noise": "negative_binomial", "size": 10}}
    ours = hpcopt.likelihood(f"{SIR}:flows", file, time="day", observe=observe, parameters={"method": "binomial"})
    given = 1000, pd.read_csv(file).in_bed.to_numpy(), 763, BETA, GAMMA, round(1 / DT), 10.0
    contenders = {
        "hpcopt": (lambda: ours({"beta": np.full(1000, BETA)}), 1000),
        "numba loop": (lambda: [plain.particle_filter(rng, *given) for _ in range(100)], 100),
        "pypomp": (peers.pypomp_filter(100, *given), 100),
        "particles": (peers.particles_filter(100, *given), 100),
    }
    results = {name: f"{np.mean(action()):.2f}" for name, (action, _) in contenders.items()}
    return _rows("filter of 1,000", "log-likelihood", contenders, results)


def _as_equations() -> list[Row]:
    """Compare flows with hand-written rates, in the solves of a likelihood."""
    file, betas = Path(os.environ["HPCOPT_DATA"], "flu1978.csv"), {"beta": np.linspace(1, 3, 20_000)}
    functions = [
        hpcopt.likelihood(f"{SIR}:{name}", file, time="day", observe={"in_bed": "I"}) for name in ("flows", "rates")
    ]
    np.testing.assert_allclose(*(function(betas) for function in functions), rtol=1e-6)
    flows, rates = fastest(*(functools.partial(function, betas) for function in functions), laps=15)
    return [{"ODE by flows, over hand-written rates": flows / rates}]


def measure() -> list[Row]:
    if "HPCOPT_DATA" not in os.environ:
        return [{"skipped": "HPCOPT_DATA is not set"}]
    rows, cores = [], os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    with tempfile.TemporaryDirectory() as folder:
        for size, infected, days, dt in ((763, 5, 14, DT), (10**6, 1000, 25, 0.05)):
            given = size, infected, BETA, GAMMA, dt, (steps := round(days / dt))
            runs = 5 * 10**6 // steps
            others = {
                "numba loop": (functools.partial(_final_s, plain.binomial_steps, 2 * runs, *given), 2 * runs),
                "pypomp": (peers.pypomp_steps(runs, *given), runs),
            }
            problem = {"method": "binomial", "N": size, "I0": infected, "duration": days, "dt": dt}
            rows += _simulations(folder, f"{steps} binomial steps, N = {size:,}", 80 * runs, others, **problem)
        for size in (100_000, 1000):
            given, runs = (size, 1, 1.25, GAMMA, 200.0), 10**8 // size
            others = {
                "numba loop": (functools.partial(_final_s, plain.gillespie, 2 * runs, *given), 2 * runs),
                "rebop": (peers.rebop_events(runs, *given), runs),
            }
            problem = {"method": "gillespie", "N": size, "beta": 1.25, "duration": 200}
            rows += _simulations(folder, f"Gillespie, N = {size:,}", 30 * runs, others, **problem)
        rows += _filters() + _as_equations()
        os.sched_setaffinity(0, cores)
        for runs in (10**6, 10**7):
            seconds, megabytes = _job(folder, runs, True, **problem)
            rows.append(
                {"runs by Gillespie's method": runs, "whole command, s": seconds, "largest rank, MB": megabytes}
            )
    return rows

"""SIMULATED workers: the real master deals, journals and rebuilds a sis2p GA sweep of ten minutes a rank."""

import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hpcopt
from benchmarks.cases import Case
from benchmarks.harness import HPCOPT, JOBS, Row, fastest, stores, timed
from benchmarks.simulated_team import FULL_GROUP, Measured, SimulatedTeam
from hpcopt.engine.launcher import find_mpiexec
from hpcopt.engine.master import Master
from hpcopt.engine.progress import Meter
from hpcopt.engine.stopping import StopFlag
from hpcopt.engine.work import Brief
from hpcopt.job import load_job
from hpcopt.job.grid import MOST_RUNS
from hpcopt.store.records import MISSING
from hpcopt.store.writer import Writer
from hpcopt.tasks.seeds import run_keys

JOB, SECONDS_A_RANK, RANKS = JOBS / "sis2p_ga.toml", 600, (100, 10_000)
REAL_RUNS = 8  # at each point


def measure_costs() -> Measured:
    """Results are drawn from a sample of the real sweep, and take the mean time per evaluation that it took."""
    job, store = load_job(JOB), stores() / "cluster.h5"
    hpcopt.run(JOB, store, overrides={"runs.count": REAL_RUNS}, processes="auto", quiet=True)
    job.prepare()
    (batch,) = job.compute(np.arange(FULL_GROUP), {}, lambda cell, runs: None, math.inf)
    results = hpcopt.load(store, list(batch.values))
    values = {name: results[name].values.reshape(job.study.points, -1) for name in batch.values}
    pace = hpcopt.status(store).core_seconds / values["evaluations"].sum()
    message = [find_mpiexec(), "-n", "2", sys.executable, "-m", "benchmarks.message_cost", "24000"]
    message_seconds = float(subprocess.check_output(message, text=True))
    # With nothing left to compute, a command only starts and ends.
    idle = [*HPCOPT, "run", JOB, "-n", 2, "-o", store, f"--set=runs.count={REAL_RUNS}"]
    (start_seconds,) = fastest(lambda: timed(idle, stores()))
    return Measured(values, batch.best, pace, _slowdown(), message_seconds, start_seconds)


def _slowdown() -> np.ndarray:
    case = Case("sis2p", "ga", {"solver.population": 10, "solver.stall": 250, "solver.p_c": 0.5, "solver.p_m": 0.5})
    sizes, keys, paces = [1, 2, 4, 8, FULL_GROUP], run_keys(1, np.arange(FULL_GROUP)), []
    for size in sizes:
        began = time.perf_counter()
        for group in keys.reshape(-1, size):
            case.task.solve(case.point, group, np.empty(0))
        paces.append(time.perf_counter() - began)
    return np.maximum(1, np.interp(np.arange(1, FULL_GROUP + 1), sizes, paces) / paces[-1])


def simulate(runs: Measured, ranks: int) -> Row:
    evaluations = runs.values["evaluations"]
    wanted = min(MOST_RUNS, ranks * SECONDS_A_RANK / (evaluations.mean() * runs.seconds_per_evaluation))
    brief = Brief.of(load_job(JOB, {"runs.count": int(wanted / len(evaluations))}))
    with tempfile.TemporaryDirectory(dir=stores()) as folder:
        store, team = Path(folder, "store.h5"), SimulatedTeam(brief, runs, ranks)
        with Writer(store, brief.study) as writer:
            master = Master(brief, writer, team, StopFlag(), Meter(visible=False))
            wanted = writer.progress()[0] == MISSING
            first_order = team.now
            master.sweep(wanted)
            last_result = team.now
            master.wind_up()
            writer.fold()
        seconds = team.now
        assert hpcopt.status(store).done == brief.study.total
    return {
        "simulated ranks": ranks,
        "runs": brief.study.total,
        "chunks": team.chunks,
        "work a rank, s": team.useful_seconds / ranks,
        "start, s": first_order,
        "dealing, s": last_result - first_order,
        "end and rebuild, s": seconds - last_result,
        "efficiency": f"{team.useful_seconds / ranks / seconds:.1%}",
    }


def measure() -> list[Row]:
    runs = measure_costs()
    lengths = 1e3 * runs.values["evaluations"] * runs.seconds_per_evaluation
    costs = {
        "µs for two messages": 1e6 * runs.message_seconds,
        "start-up, s": runs.start_seconds,
        "median run, ms": float(np.median(lengths)),
        "longest": float(lengths.max()),
    }
    return [costs, *(simulate(runs, ranks) for ranks in RANKS)]

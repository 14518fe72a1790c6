"""SIMULATED: the real scheduler deals the sis2p GA sweep to many workers, whose run times were measured here."""

import heapq
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np

import hpcopt
from benchmarks.cases import Case
from benchmarks.harness import JOBS, Row, stores
from benchmarks.sweeps import RUNS
from hpcopt.engine.backlog import Backlog
from hpcopt.engine.launcher import find_mpiexec
from hpcopt.engine.scheduler import Scheduler
from hpcopt.engine.work import as_array
from hpcopt.job import load_job
from hpcopt.tasks.seeds import run_keys

FULL_GROUP = 16  # runs of one point that keep the lanes full
LATENCY = 50e-6  # one way
POLLING = 0.1  # a worker that has been waiting looks again after this share of its wait
CHUNK_OVERHEAD = 0.5e-3  # on the worker: pipes, set-up and encoding


class Measured(NamedTuple):
    seconds: np.ndarray  # of each cell, with full lanes
    slowdown: np.ndarray  # of a group of 1, 2, ... runs, whose lanes are not full
    efforts: np.ndarray
    count: int
    width: int


def measure_runs() -> Measured:
    """Run lengths are drawn from a tenth of the real sweep, and take the mean time per evaluation that it took."""
    job, rng = load_job(JOBS / "sis2p_ga.toml"), np.random.default_rng(1)
    study, store = job.study, stores() / "sis2p_ga.h5"
    hpcopt.run(job.path, store, overrides={"runs.count": RUNS["sis2p_ga"]}, processes="auto", quiet=True)
    evaluations = hpcopt.load(store, "evaluations").evaluations.values.reshape(study.points, -1)
    pace = hpcopt.status(store).core_seconds / evaluations.sum()
    seconds = [pace * rng.choice(point, study.count) for point in evaluations]
    case = Case("sis2p", "ga", {"solver.population": 10, "solver.stall": 250, "solver.p_c": 0.5, "solver.p_m": 0.5})
    sizes, keys, paces = [1, 2, 4, 8, FULL_GROUP], run_keys(1, np.arange(FULL_GROUP)), []
    for size in sizes:
        began = time.perf_counter()
        for group in keys.reshape(-1, size):
            case.task.solve(case.point, group, np.empty(0))
        paces.append(time.perf_counter() - began)
    slowdown = np.maximum(1, np.interp(np.arange(1, FULL_GROUP + 1), sizes, paces) / paces[-1])
    return Measured(np.concatenate(seconds), slowdown, job.efforts(), study.count, job.width)


def simulate(runs: Measured, ranks: int, master_cost: float) -> tuple[float, int]:
    """Seconds from the first order to the last result, and the number of chunks. Rank 0 does not compute."""
    scheduler = Scheduler(Backlog(np.ones(len(runs.seconds), bool), runs.count, runs.efforts), runs.width, ranks - 1)
    for worker in range(ranks - 1):
        scheduler.add_worker(worker)
    free_at, reports, now, chunks = [0.0] * (ranks - 1), [], 0.0, 0
    while not scheduler.is_finished:
        for worker, cells, allowed in scheduler.deal():
            now, chunks = now + master_cost / 2, chunks + 1
            seconds, returned = _compute(runs, as_array(cells), allowed)
            wait = max(0.0, now + LATENCY - free_at[worker])
            free_at[worker] += wait + min(POLLING * wait, 0.02) + seconds
            heapq.heappush(reports, (free_at[worker] + LATENCY, chunks, worker, seconds, returned))
        arrival, _, *report = heapq.heappop(reports)
        now = max(now, arrival) + master_cost / 2
        scheduler.finish(*report)
    return now, chunks


def _compute(runs: Measured, cells: np.ndarray, allowed: float) -> tuple[float, np.ndarray | None]:
    seconds, done = CHUNK_OVERHEAD, 0
    for point in np.split(cells, np.flatnonzero(np.diff(cells // runs.count)) + 1):
        for group in np.split(point, range(8 * runs.width, len(point), 8 * runs.width)):
            seconds += runs.seconds[group].sum() * runs.slowdown[min(len(group), FULL_GROUP) - 1]
            done += len(group)
            if seconds > allowed and done < len(cells):
                return seconds, cells[done:]
    return seconds, None


def measure() -> list[Row]:
    command = [find_mpiexec(), "-n", "2", sys.executable, "-m", "benchmarks.master_cost"]
    master_cost, runs = float(subprocess.check_output(command, text=True)), measure_runs()
    total = float(runs.seconds.sum())
    shortest, median, longest = (1e3 * float(q) for q in np.quantile(runs.seconds, [0, 0.5, 1]))
    rows = [
        {
            "master µs/chunk": 1e6 * master_cost,
            "core-seconds": total,
            "shortest run, ms": shortest,
            "median": median,
            "longest": longest,
        }
    ]
    for ranks in (100, 1000, 10_000):
        seconds, chunks = simulate(runs, ranks, master_cost)
        rows.append(
            {
                "simulated ranks": ranks,
                "s": float(seconds),
                "chunks": chunks,
                "efficiency": f"{total / ranks / seconds:.1%}",
            }
        )
    return rows

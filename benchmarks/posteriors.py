"""Effective samples a second on two posteriors, against emcee and NumPyro, on one core (needs HPCOPT_DATA)."""

import math
import os
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import HPCOPT, Row, timed
from benchmarks.models.posteriors import REFERENCES, RTOL, job_of
from hpcopt.analysis.reports.page import as_toml
from hpcopt.inference.kinds import RunKind
from hpcopt.job.job import load_job
from hpcopt.sampling.convergence import mixing
from hpcopt.store.schema import join

_SEEDS = range(1, 6)
_OWN = {1: "hpcopt's chains", 2: "hpcopt, with its starts and bands"}


def sampled(name: str, seed: int) -> tuple[np.ndarray, float, float]:
    """Return the parameters' draws, the seconds of the chains with warm-up and checks, and those of the whole fit."""
    job, chains = load_job(job_of(name, seed), {"problem.rtol": RTOL}), 0.0
    job.prepare()
    began = time.perf_counter()
    starts = join(list(job.compute(np.arange(job.study.count), {}, lambda *_: None, math.inf)), job.study.count)
    steps, _ = job.follow_up.trial(job.study, starts)
    try:
        inputs = next(steps)
        while True:
            before, kind = time.perf_counter(), inputs[0]["kind"]
            outputs = job.compute_further(dict(enumerate(inputs)), lambda *_: None, math.inf)
            inputs = steps.send([one.state for one in outputs])
            chains += (time.perf_counter() - before) * (kind != RunKind.REFINE)
    except StopIteration as end:
        draws = end.value.best["estimate_draws"].data[0, : len(job.task.problem.request.unknowns)]
        return draws, chains, time.perf_counter() - began


def _row(name: str, sampler: str, runs: list[tuple[np.ndarray, float]]) -> Row:
    """Each run has draws shaped (parameter, chain, draw). The worst parameter counts, and the median run."""
    sizes = np.array([min(mixing(one)[1] for one in draws) for draws, _ in runs])
    means, sds = np.array(list(REFERENCES[name].values()))[: len(runs[0][0])].T
    return {
        "posterior": name,
        "sampler": sampler,
        "ESS": float(np.median(sizes)),
        "ESS/s": float(np.median(sizes / [seconds for _, seconds in runs])),
        "worst mean, in sd": max(float(np.abs((draws.mean(axis=(1, 2)) - means) / sds).max()) for draws, _ in runs),
        "worst sd, in %": max(float(100 * np.abs(draws.std(axis=(1, 2)) / sds - 1).max()) for draws, _ in runs),
    }


def measure() -> list[Row]:
    if not os.environ.get("HPCOPT_DATA"):
        return []
    cores, rows, commands = os.sched_getaffinity(0), [], []
    os.sched_setaffinity(0, {min(cores)})
    try:
        from benchmarks import posterior_peers

        for name in REFERENCES:
            draws, *_ = sampled(name, 0)
            runs = [sampled(name, seed) for seed in _SEEDS]
            own = [_row(name, title, [(one[0], one[at]) for one in runs]) for at, title in _OWN.items()]
            peers = [_row(name, *one) for one in posterior_peers.all_settings(name, draws)]
            rows += [row | {"hpcopt's chains over it": own[0]["ESS/s"] / row["ESS/s"]} for row in own + peers]
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "job.toml").write_text(as_toml(job_of(name)))
                seconds = min(
                    timed([*HPCOPT, "run", "job.toml", "-o", f"{lap}.h5"], folder).seconds for lap in range(3)
                )
            commands.append({"posterior": name, "whole command, in s": seconds})
    finally:
        os.sched_setaffinity(0, cores)
    return rows + commands

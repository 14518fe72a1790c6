"""Kill a multi-rank job again and again at random, and compare each store that it finishes with an undisturbed run's.

python tests/faults/kill_campaign.py [--kills 200] [--ranks 2] [--seed 1] [--jobs sweep search chains filters programs]
"""

import argparse
import collections
import random
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))

from commands import assert_same_results, hpcopt_in, write
from faults.rig import Running, kill, wait_until

import hpcopt
from hpcopt.store import DONE, FAILED, Store

# Synthetic. Its results are bulky, so that rebuilds last long enough to be hit.
MODEL = """
    import time

    def measure(x, rng):
        time.sleep(0.002)
        return {"value": x + rng.random(), "noise": rng.random(300)}
"""
JOB = """
    [function]
    call = "model.py:measure"
    [sweep]
    x = { start = 1, stop = 40, step = 1 }
    [runs]
    count = 100
"""
# Each other kind of job is a shipped example, at a size that takes a few seconds.
EXAMPLES = {
    "search": ("search", "search.budget=600"),
    "chains": ("posterior", "sweep.latent_days=[3, 4]"),
    "filters": ("stochastic_fit", "fit.intervals=none", "problem.particles=300"),
    "programs": ("command", "runs.count=30"),
}
VICTIMS = ("launcher", "rank 0", "worker", "clean parent", "computing", "all")
# Each moment: the file whose appearance begins it, and the longest wait after that.
MOMENTS = {"starting": (None, 0.6), "rebuilding": ("*.rebuilding", 0.05), "computing": ("*.journal", 0.9)}


def strike(job, results, dice, has_further_runs):
    """Returns the victim's role and what the job was doing, or None if it ended first."""
    role = dice.choice(VICTIMS)
    moment = "computing" if role == "computing" else dice.choice(list(MOMENTS))
    pattern, longest = MOMENTS[moment]
    # A fit's chains and filters are further runs, which are kept in a file of their own.
    pattern = "*.further" if moment == "computing" and has_further_runs and dice.random() < 0.8 else pattern
    leftovers = {(path, path.stat().st_mtime_ns) for path in results.glob("*")}

    def fresh(pattern):
        try:
            return {(path, path.stat().st_mtime_ns) for path in results.glob(pattern)} - leftovers
        except FileNotFoundError:
            return set()

    def victims():
        found = job.family() if role == "all" else job.roles().get(role, [])
        return found if role == "all" or not found else [dice.choice(found)]

    wait_until(lambda: job.process.poll() is not None or not pattern or fresh(pattern), moment)
    time.sleep(dice.uniform(0, longest))
    chosen = wait_until(lambda: job.process.poll() is not None or victims(), role)
    if chosen is True:
        return None
    job.family()
    stages = {"*.rebuilding": "rebuilding", "*.further": "making further runs", "*": "computing"}
    doing = next((stage for pattern, stage in stages.items() if fresh(pattern)), "starting")
    kill(chosen)
    return role, doing


def checked(store, reference, done_before):
    """Which runs are done, having checked that none was lost and that all are right."""
    if not store.exists():
        assert not done_before.any(), "the store has gone"
        return done_before
    with Store(store) as saved:
        status = saved.read("status")
        done = status == DONE
        assert FAILED not in status, saved.failures()
        assert done[done_before].all(), "saved runs were lost"
        for name in (name for name, variable in saved.variables.items() if variable.per_run):
            assert np.array_equal(saved.read(name)[done], reference.read(name)[done], True), f"{name} is wrong"
    return done


def set_up(folder, kind):
    """Write a job, and return the arguments that run it."""
    if kind == "sweep":
        write(folder / "model.py", MODEL)
        return "run", write(folder / "job.toml", JOB).name, "-q"
    name, *settings = EXAMPLES[kind]
    return (
        "run",
        hpcopt.example(name, folder).rename(folder / "job.toml").name,
        "-q",
        *(f"--set={one}" for one in settings),
    )


def campaign(folder, kind, kills, ranks, dice):
    run, store = set_up(folder, kind), folder / "results" / "job.h5"
    hpcopt_in(folder, *run, "-o", "undisturbed.h5", ranks=1)
    reference = Store(folder / "undisturbed.h5")
    struck, finished, done = [], 0, np.zeros(reference.study.total, bool)
    while len(struck) < kills or store.exists():
        with Running(folder, *run, ranks=ranks) as job:
            before = len(struck)
            # A job outlives its computing processes, so it is struck until a blow is fatal.
            while len(struck) < kills and (blow := strike(job, store.parent, dice, kind in ("chains", "filters"))):
                struck.append(blow)
                if blow[0] != "computing":
                    break
            status = job.finish()
            assert status == 0 or len(struck) > before, f"it failed by itself:\n{job.output()}"
        done = checked(store, reference, done)
        if status == 0:
            assert_same_results(store, folder / "undisturbed.h5")
            shutil.rmtree(store.parent)
            finished, done = finished + 1, np.zeros_like(done)
    reference.close()
    for title, column in zip(("Victims", "Moments"), zip(*struck, strict=True), strict=True):
        print(f"{title}: {dict(collections.Counter(column).most_common())}")
    print(
        f"{kind}: {len(struck)} kills lost and changed no run. All {finished} stores equal the undisturbed one.",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for option, default in {"--kills": 200, "--ranks": 2, "--seed": 1}.items():
        parser.add_argument(option, type=int, default=default)
    parser.add_argument("--jobs", nargs="+", choices=["sweep", *EXAMPLES], default=["sweep", *EXAMPLES])
    given = parser.parse_args()
    if given.ranks < 2 or given.kills < 1:
        parser.error("expected at least 2 ranks and 1 kill")
    for kind in given.jobs:
        with tempfile.TemporaryDirectory() as scratch:
            campaign(Path(scratch), kind, -(-given.kills // len(given.jobs)), given.ranks, random.Random(given.seed))

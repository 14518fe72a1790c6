"""Kill a multi-rank job again and again at random, and compare each store that it finishes with an undisturbed run's.

python tests/faults/kill_campaign.py [--kills 200] [--ranks 2] [--seed 1]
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

from commands import assert_same_results, hpcopt_in, opened, write
from faults.rig import Running, kill, wait_until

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
RUN = ("run", "job.toml", "-q")
VICTIMS = ("launcher", "rank 0", "worker", "clean parent", "computing", "all")
# Each moment: the file whose appearance begins it, and the longest wait after that.
MOMENTS = {"starting": (None, 0.6), "rebuilding": ("*.rebuilding", 0.05), "computing": ("*.journal", 0.9)}


def strike(job, results, dice):
    """Returns the victim's role and what the job was doing, or None if it ended first."""
    role = dice.choice(VICTIMS)
    moment = "computing" if role == "computing" else dice.choice(list(MOMENTS))
    pattern, longest = MOMENTS[moment]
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
    doing = "rebuilding" if fresh("*.rebuilding") else "computing" if fresh("*") else "starting"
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
        for name in ("value", "noise") if done.any() else ():
            rows = saved.read(name)
            assert np.array_equal(rows[done], reference[name].values.reshape(rows.shape)[done]), f"{name} is wrong"
    return done


def campaign(folder, kills, ranks, dice):
    write(folder / "model.py", MODEL)
    write(folder / "job.toml", JOB)
    hpcopt_in(folder, *RUN, "-o", "undisturbed.h5")
    reference, store = opened(folder / "undisturbed.h5"), folder / "results" / "job.h5"
    struck, finished, done = [], 0, np.zeros(reference.status.size, bool)
    while len(struck) < kills or store.exists():
        with Running(folder, *RUN, ranks=ranks) as job:
            before = len(struck)
            # A job outlives its computing processes, so it is struck until a blow is fatal.
            while len(struck) < kills and (blow := strike(job, store.parent, dice)):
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
            print(f"{len(struck)} kills, {finished} stores finished", flush=True)
    for title, column in zip(("Victims", "Moments"), zip(*struck, strict=True), strict=True):
        print(f"{title}: {dict(collections.Counter(column).most_common())}")
    print(f"{len(struck)} kills. No saved run was lost or wrong, and all {finished} stores equal the undisturbed one.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for option, default in {"--kills": 200, "--ranks": 2, "--seed": 1}.items():
        parser.add_argument(option, type=int, default=default)
    given = parser.parse_args()
    if given.ranks < 2 or given.kills < 1:
        parser.error("expected at least 2 ranks and 1 kill")
    with tempfile.TemporaryDirectory() as scratch:
        campaign(Path(scratch), given.kills, given.ranks, random.Random(given.seed))

"""Time and memory of whole commands at ten times the size, and opening a store of a million sampled points."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.harness import HPCOPT, Row, fastest, timed

FUNCTION = "def model(a, b, c):\n    return a + b * c\n"
CALL = "[function]\ncall = 'model.py:model'\n"
RANGES = "[points.ranges]\na = [0, 1]\nb = [0, 1]\nc = [0, 1]\n"
AXIS = "[sweep]\na = {{ start = 1, stop = {size}, step = 1 }}\n"
SCENARIOS = "[scenarios.policy]\nlow = {{ b = 1, c = 1 }}\nhigh = {{ b = 2, c = 3 }}\n"
# Each with its usual size, and the runs that it makes for each unit of that.
JOBS = {
    "Sampled points": (CALL + "[points]\ncount = {size}\n" + RANGES, 100_000, 1),
    "Saltelli design": (CALL + "[points]\nmethod = 'saltelli'\ncount = {size}\n" + RANGES, 4096, 5),
    "Scenarios, skipped and paired": (
        CALL + SCENARIOS + AXIS + "[runs]\ncount = 10\npaired = true\nskip = 'b > 1 and a > {size} / 2'\n",
        10_000,
        15,
    ),
    "A program": ("[command]\nrun = ['echo', '{{{{ a }}}}']\n" + AXIS, 4000, 1),
}


def _tenfold(folder: Path, name: str) -> Row:
    text, size, runs = JOBS[name]
    finished = []
    for factor in (1, 10):
        shutil.rmtree(folder / "results", ignore_errors=True)
        (folder / "job.toml").write_text(text.format(size=factor * size))
        finished.append(timed([*HPCOPT, "run", "job.toml", "-n", 2], folder, watch_memory=True))
    usual, large = finished
    return {
        "job": name,
        "runs": size * runs,
        "s": usual.seconds,
        "MB": usual.megabytes,
        "ten times that, s": large.seconds,
        "its MB": large.megabytes,
        "time ratio": large.seconds / usual.seconds,
        "memory ratio": large.megabytes / usual.megabytes,
    }


def _opening(folder: Path, state: str) -> Row:
    """In new processes, and so with Python's start and the imports."""
    status = [*HPCOPT, "status", "results/job.h5"]
    load = [sys.executable, "-c", "import hpcopt; hpcopt.load('results/job.h5')"]
    seconds = fastest(lambda: timed(status, folder), lambda: timed(load, folder))
    return {"a million sampled points": state, "hpcopt status, s": seconds[0], "hpcopt.load, s": seconds[1]}


def _kill_midway(folder: Path) -> None:
    """Leaves about half a million results in the journal."""
    journal = folder / "results" / "job.h5.journal"
    process = psutil.Popen([*HPCOPT, "run", "job.toml", "--set=runs.count=2"], cwd=folder, stderr=subprocess.DEVNULL,
                           stdout=subprocess.DEVNULL)  # fmt: skip
    while not journal.exists() or journal.stat().st_size < 8_000_000:
        if process.poll() is not None:
            raise RuntimeError("the job ended before it could be killed")
        time.sleep(0.01)
    process.kill()
    process.wait()


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.py").write_text(FUNCTION)
        rows = [_tenfold(folder, job) for job in reversed(JOBS)][::-1]
        rows.append(_opening(folder, "finished"))
        _kill_midway(folder)
        return [*rows, _opening(folder, "killed while it gained a second run")]

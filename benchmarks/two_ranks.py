"""Two ranks against one: a published sweep, and the world calibration (which needs HPCOPT_DATA)."""

import os
import shutil
import tempfile
from pathlib import Path

import psutil

import hpcopt
from benchmarks.harness import HPCOPT, JOBS, Row, timed

ORDER = (1, 2, 2, 1)  # so that a drift in the machine's speed hits both alike


def compare(folder: Path, job: str, *brief: str) -> list[Row]:
    """`brief` are options that shorten the job, for a first run that only compiles."""
    command = [*HPCOPT, "run", shutil.copy(JOBS / f"{job}.toml", folder), "-o"]
    timed([*command, f"{job}-warm.h5", *brief], folder)
    rows: list[Row] = []
    for lap, ranks in enumerate(ORDER):
        store, before = folder / f"{job}-{lap}.h5", _stolen_seconds()
        seconds = timed([*command, store, "-n", ranks], folder).seconds
        rows.append(
            {
                "job": job,
                "ranks": ranks,
                "seconds": seconds,
                "share of them computing": f"{hpcopt.status(store).core_seconds / ranks / seconds:.0%}",
                "share taken by the host": f"{(_stolen_seconds() - before) / ranks / seconds:.0%}",
                "same results": hpcopt.load(store).equals(hpcopt.load(folder / f"{job}-0.h5")),
            }
        )
    one, two = (sum(row["seconds"] for row in rows if row["ranks"] == ranks) for ranks in (1, 2))
    return [*rows, {"job": job, "speed-up": one / two}]


def _stolen_seconds() -> float:
    """For which a virtual machine's cores had work, but the host ran something else."""
    return getattr(psutil.cpu_times(), "steal", 0.0)


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = compare(folder, "sir2p_sa", "--set=runs.count=1")
        if not (data := os.environ.get("HPCOPT_DATA")):
            return [*rows, {"skipped": "HPCOPT_DATA is not set"}]
        (folder / "data").symlink_to(Path(data).resolve())
        return rows + compare(folder, "ebola_world", "--set=solver.generations=1")

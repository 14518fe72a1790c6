"""The engine and store alone, on a function that costs nothing, with one run a point."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import HPCOPT, Row, timed
from hpcopt.engine.launcher import find_mpiexec

TRIVIAL = Path(__file__).with_name("trivial.py")


def _sweep(millions: int, ranks: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        axes = (
            f"x = {{ start = 1.0, stop = {1000 * millions}, step = 1 }}\ny = {{ start = 1.0, stop = 1000, step = 1 }}"
        )
        Path(folder, "job.toml").write_text(f"[function]\ncall = '{TRIVIAL}:add'\n[sweep]\n{axes}")
        # One rank is held to one core, or its computing process would have the other to itself.
        command = (
            [*HPCOPT, "run", "job.toml", "-n", 2] if ranks == 2 else ["taskset", "-c", 0, *HPCOPT, "run", "job.toml"]
        )
        run = timed(command, folder)
        watched = timed([*command, "-o", "results/watched.h5"], folder, watch_memory=True)
        return {
            "cores": ranks,
            "runs": millions * 10**6,
            "whole command, s": run.seconds,
            "runs/s": millions * 1e6 / run.seconds,
            "largest rank, MB": watched.megabytes,
            "status, s": timed([*HPCOPT, "status", "results/job.h5"], folder).seconds,
        }


def measure() -> list[Row]:
    rows = [_sweep(millions, ranks) for ranks in (1, 2) for millions in (1, 10)]
    peers = {
        "a plain loop, in memory": [sys.executable, TRIVIAL, "plain"],
        # Its rank 0 only deals, so it gets a third rank.
        "mpi4py.futures, 2 workers, in memory": [
            find_mpiexec(), "-n", "3", sys.executable, "-m", "mpi4py.futures", TRIVIAL, "futures",
        ],
        "xyzpy, 2 workers": [sys.executable, TRIVIAL, "xyzpy-parallel"],
        "xyzpy, one process, in memory": [sys.executable, TRIVIAL, "xyzpy"],
    }  # fmt: skip
    ours = {f"over ours, {row['runs'] // 10**6} million on {row['cores']}": row["runs/s"] for row in rows}
    for name, command in peers.items():
        rate = float(subprocess.check_output(command, text=True).split()[-1])
        rows.append({"peer": name, "runs/s": rate} | {key: rate / own for key, own in ours.items()})
    return rows

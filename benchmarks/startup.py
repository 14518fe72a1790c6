"""Wall time of whole commands that compute one run, with and without the compile cache."""

import os
import tempfile
from pathlib import Path

from benchmarks.harness import HPCOPT, JOBS, Row, timed


def measure() -> list[Row]:
    rows = []
    for problem, solver in (("sir1p", "sa"), ("sis2p", "ga")):
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"HPCOPT_CACHE": str(Path(folder, "cache"))}
            command = [*HPCOPT, "run", JOBS / f"compare_{problem}_{solver}.toml", "--set", "runs.count=1", "-o"]
            cold, *warm = (timed([*command, f"{lap}.h5"], folder, env=environment).seconds for lap in range(4))
            ranks = min(timed([*command, f"n{lap}.h5", "-n", 2], folder, env=environment).seconds for lap in range(3))
        rows.append(
            {"job": f"{solver} on {problem}", "cold, s": cold, "warm, s": min(warm), "warm with -n 2, s": ranks}
        )
    return [*rows, {"hpcopt --help, s": min(timed([*HPCOPT, "--help"], ".").seconds for _ in range(5))}]

"""Wall time of small whole commands, with and without the compile cache."""

import os
import tempfile
from pathlib import Path

from benchmarks.harness import HPCOPT, JOBS, Row, timed

_ONE_POINT = ["--set", "problem.supply=0.04", "--set", 'problem.contacts="synthetic_contacts_term.csv"']
CASES = {
    "sa on sir1p, one run": ["compare_sir1p_sa.toml", "--set", "runs.count=1"],
    "ga on sis2p, one run": ["compare_sis2p_ga.toml", "--set", "runs.count=1"],
    "fit": ["fit.toml"],
    "age_groups, one point": ["age_groups.toml", *_ONE_POINT],
}
_WARM_LAPS = 5


def measure() -> list[Row]:
    rows = []
    for name, (job, *options) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"HPCOPT_CACHE": str(Path(folder, "cache"))}
            commands = ([*HPCOPT, "run", JOBS / job, *options, "-o", f"{lap}.h5"] for lap in range(1 + _WARM_LAPS))
            cold, *warm = (timed(command, folder, env=environment).seconds for command in commands)
        rows.append({"job": name, "cold, s": cold, "warm, s": min(warm), "ratio": cold / min(warm)})
    return [*rows, {"hpcopt --help, s": min(timed([*HPCOPT, "--help"], ".").seconds for _ in range(5))}]

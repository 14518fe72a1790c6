"""Wall time of small whole commands, with and without the compile cache, now and at the last release."""

import os
import tempfile
from pathlib import Path

from benchmarks.harness import HPCOPT, JOBS, LAST_RELEASE, Row, checked_out, timed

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
    with checked_out(LAST_RELEASE) as release:
        for name, (job, *options) in CASES.items():
            with tempfile.TemporaryDirectory() as folder:
                cache, seconds = {"HPCOPT_CACHE": str(Path(folder, "cache"))}, {JOBS.parent: [], release: []}
                for lap in range(1 + _WARM_LAPS):
                    for package, times in seconds.items():
                        command = [*HPCOPT, "run", JOBS / job, *options, "-o", f"{package.name}{lap}.h5"]
                        times.append(
                            timed(command, folder, env=os.environ | cache | {"PYTHONPATH": str(package)}).seconds
                        )
            (cold, *warm), (cold_before, *warm_before) = seconds.values()
            before = {f"cold at {LAST_RELEASE}": cold_before, f"warm at {LAST_RELEASE}": min(warm_before)}
            rows.append({"job": name, "cold, s": cold, "warm, s": min(warm), "ratio": cold / min(warm)} | before)
    return [*rows, {"hpcopt --help, s": min(timed([*HPCOPT, "--help"], ".").seconds for _ in range(5))}]

"""The six published sweeps as whole commands on two ranks, with what `hpcopt plan` foretold."""

from pathlib import Path

import hpcopt
from benchmarks.harness import HPCOPT, JOBS, Row, stores, timed

RUNS = {"sir1p_sa": 500, "sir1p_ga": 500, "sir2p_sa": 500, "sir2p_ga": 500, "sis2p_sa": 64, "sis2p_ga": 50}


def _sweep(name: str, runs: int, folder: Path) -> Row:
    job, store = JOBS / f"{name}.toml", folder / f"{name}.h5"
    if store.exists():
        raise FileExistsError(f"{store} would be resumed, not timed")
    plan = hpcopt.plan(job, overrides={"runs.count": runs}, seconds=5)
    run = timed([*HPCOPT, "run", job, "-n", 2, "-o", store, "--set", f"runs.count={runs}"], folder, watch_memory=True)
    return {
        "sweep": name,
        "runs a point": runs,
        "s": run.seconds,
        "s for 500": run.seconds * 500 / runs,
        "largest rank, MB": run.megabytes,
        "planned / real time": plan.core_hours * 3600 / hpcopt.status(store).core_seconds,
        "memory": plan.memory_bytes / 1e6 / run.megabytes,
        "store size": (plan.store_bytes or 0) / store.stat().st_size,
    }


def measure() -> list[Row]:
    rows = [_sweep(name, runs, stores()) for name, runs in RUNS.items()]
    return [*rows, {"all six, minutes": sum(row["s for 500"] for row in rows) / 60}]

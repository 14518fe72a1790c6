"""What the benchmarks share. Each has a `measure()` that returns rows, and compares only times from the same run."""

import atexit
import functools
import itertools
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import psutil

JOBS = Path(__file__).parent.parent / "jobs"
HPCOPT = [sys.executable, "-m", "hpcopt"]
Row = dict[str, Any]


def fastest(*actions: Callable[[], object], laps: int = 3) -> list[float]:
    """The best time of each action. They take turns, so that a noisy spell hits all alike."""
    best = [float("inf")] * len(actions)
    for _ in range(laps):
        for index, action in enumerate(actions):
            began = time.perf_counter()
            action()
            best[index] = min(best[index], time.perf_counter() - began)
    return best


def grid(**values: list[Any]) -> list[dict[str, Any]]:
    """Every combination."""
    return [dict(zip(values, row, strict=True)) for row in itertools.product(*values.values())]


@functools.cache
def stores() -> Path:
    """A folder for results that several benchmarks use. It is kept if HPCOPT_KEEP names it."""
    if kept := os.environ.get("HPCOPT_KEEP"):
        Path(kept).mkdir(parents=True, exist_ok=True)
        return Path(kept).resolve()
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    return Path(folder)


class Finished(NamedTuple):
    seconds: float
    megabytes: float  # the peak of the largest rank, its clean parent and computing process included


def timed(command: list[Any], folder: Path | str, watch_memory: bool = False, **options: Any) -> Finished:
    began, peak = time.perf_counter(), 0
    process = psutil.Popen(
        list(map(str, command)), cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, **options
    )
    while watch_memory and process.poll() is None:
        peak = max(peak, _largest_rank(process))
        time.sleep(0.1)
    errors = process.communicate()[1]
    if process.returncode:
        raise RuntimeError(f"{command} failed:\n{errors.decode()}")
    return Finished(time.perf_counter() - began, peak / 1e6)


def _largest_rank(process: psutil.Process) -> int:
    try:
        family = [one for one in (process, *process.children(recursive=True)) if "python" in one.name()]
        ranks = [one for one in family if not any(child.name() == "mpiexec" for child in one.children())]
        # Pages that a rank shares with its processes are counted in each, so this errs on the high side.
        return max((sum(one.memory_info().rss for one in (rank, *rank.children(True))) for rank in ranks), default=0)
    except psutil.Error:
        return 0


def machine() -> str:
    import llvmlite.binding
    import numba

    cpu = f"{llvmlite.binding.get_host_cpu_name()}, {psutil.cpu_count(logical=False)} cores"
    if numba.config.CPU_NAME or numba.config.CPU_FEATURES is not None:
        cpu += f", compiled for {numba.config.CPU_NAME or 'it'} with {numba.config.CPU_FEATURES or 'its own features'}"
    return f"{cpu}; Python {platform.python_version()}, numba {numba.__version__}, {platform.system()}"


def table(rows: list[Row]) -> str:
    """As Markdown. Rows with other columns start another table."""
    lines, columns = [], None
    for row in rows:
        if list(row) != columns:
            columns = list(row)
            lines += ["", f"| {' | '.join(columns)} |", "|---" * len(columns) + "|"]
        lines.append(f"| {' | '.join(map(_cell, row.values()))} |")
    return "\n".join(lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)

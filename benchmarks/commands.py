"""Runs a second of programs that cost almost nothing, against GNU parallel on the same cores."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks.harness import HPCOPT, Row, fastest, timed
from hpcopt.engine.launcher import available_cores

RUNS = 4000


def _compare(folder: Path, runs: int, cores: int) -> Row:
    """Whole commands are timed. `echo` costs what `true` does, and has a result to store."""
    echo = shutil.which("echo")
    axis = f"x = {{ start = 1, stop = {runs}, step = 1 }}"
    (folder / "job.toml").write_text(f"[command]\nrun = ['{echo}', '{{{{ x }}}}']\n[sweep]\n{axis}")
    (folder / "values").write_text("".join(f"{value}\n" for value in range(runs)))

    def ours() -> None:
        shutil.rmtree(folder / "results", ignore_errors=True)
        timed([*HPCOPT, "run", "job.toml", "-n", cores], folder)

    # Its quickest: no output kept apart, no log, and the lightest shell. Its manual's advice for short jobs is to
    # split the input among several of itself.
    quick = ["env", "PARALLEL_SHELL=/bin/sh", "parallel", "--plain", "--ungroup"]
    split = ["--pipepart", "--block", "-1", "-a", "values", "parallel", "--plain", "--ungroup"]
    peers = [
        [*quick, "-j", cores, "-a", "values", echo],
        [*quick, "-j", 2 * cores, "-a", "values", echo],
        [*quick, "-j", cores, *split, "-j", 2, echo],
    ]
    seconds, *theirs = fastest(ours, *(lambda peer=peer: timed(peer, folder) for peer in peers), laps=2)
    return {
        "runs": runs,
        "cores": cores,
        "hpcopt, runs/s": runs / seconds,
        "parallel, a job a core": runs / theirs[0],
        "two jobs a core": runs / theirs[1],
        "a parallel on each core": runs / theirs[2],
        "hpcopt / the fastest": min(theirs) / seconds,
    }


def measure(runs: int = RUNS) -> list[Row]:
    if not shutil.which("parallel") or b"GNU" not in subprocess.check_output(["parallel", "--version"]):
        return [{"skipped": "GNU parallel is not installed"}]
    with tempfile.TemporaryDirectory() as folder:
        return [_compare(Path(folder), runs, available_cores())]

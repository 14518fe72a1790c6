"""Starts a probe on every node with one launcher, and gathers what the probes print."""

import json
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hpcopt.api import node_probe
from hpcopt.engine import launcher
from hpcopt.engine.supervisor import mpiexec_environment

PATIENCE = 20.0


class Launcher(NamedTuple):
    program: str  # "srun" or "mpiexec"
    mpi: str | None = None

    def __str__(self) -> str:
        return f"srun --mpi={self.mpi}" if self.mpi else self.program

    @property
    def submit_line(self) -> str:
        if self.program == "mpiexec":
            return "hpcopt submit JOB.toml --launcher mpiexec"
        return f"hpcopt submit JOB.toml --mpi {shlex.quote(self.mpi)}" if self.mpi else "hpcopt submit JOB.toml"


class TrialLaunch(NamedTuple):
    ranks: list[dict[str, Any]]  # what each rank said of its node
    failure: str  # why the ranks formed no world, or "" if they did


def try_launch(launch: Launcher, ranks: int, nodes: int, token: str, folders: Sequence[Path]) -> TrialLaunch:
    if launch.program == "srun":
        start = [*str(launch).split(), f"--nodes={nodes}", f"--ntasks={ranks}", "--overcommit", "--export=ALL"]
        start += [f"--ntasks-per-node={-(-ranks // nodes)}"]
    elif mpiexec := launcher.find_mpiexec():
        start = [mpiexec, "-n", str(ranks), *_round_robin(mpiexec, nodes)]
    else:
        return TrialLaunch([], "there is no mpiexec on the PATH")
    probe = [sys.executable, "-P", "-m", node_probe.__name__, str(PATIENCE), token, *map(str, folders)]
    lines, is_in_time = _output_of([*start, *probe])
    told = [json.loads(line.partition(node_probe.MARK)[2]) for line in lines if node_probe.MARK in line]
    facts = [one for one in told if "host" in one]
    if any(one.get("world") == ranks for one in told):
        return TrialLaunch(facts, "")
    refusals = [one["refusal"].partition(". ")[0] for one in told if "refusal" in one]
    others = [line.strip() for line in lines if node_probe.MARK not in line and line.strip(" -\n")]
    if refusals or (is_in_time and others):
        return TrialLaunch(facts, refusals[0] if refusals else " ".join(others[:3])[:300])
    return TrialLaunch(facts, "each is a world of its own" if is_in_time else f"no answer in {PATIENCE:g} s")


def _round_robin(mpiexec: str, nodes: int) -> list[str]:
    """Return the options that make mpiexec place ranks on each node in turn, and not fill one node first."""
    if nodes == 1:
        return []
    about = subprocess.run([mpiexec, "--version"], capture_output=True, errors="replace", check=False).stdout
    return ["--map-by", "node"] if "open-mpi" in about.lower() or "Open MPI" in about else ["-ppn", "1"]


def _output_of(command: list[str]) -> tuple[list[str], bool]:
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(command, env=mpiexec_environment(), stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            is_in_time = process.wait(PATIENCE) is not None
        except subprocess.TimeoutExpired:
            is_in_time = False
            process.kill()  # The probes end by themselves.
            process.wait()
        log.seek(0)
        return log.readlines(), is_in_time

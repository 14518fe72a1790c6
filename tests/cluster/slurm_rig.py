"""A real Slurm cluster for a test, and the MPI libraries to try on it."""

import contextlib
import os
import re
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path
from typing import NamedTuple

import psutil
import pytest
from commands import MPIEXEC, ROOT
from faults.rig import wait_until

AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}


def unavailable(why):
    (pytest.fail if os.environ.get("HPCOPT_REQUIRE_SLURM") == "1" else pytest.skip)(why)


class Library(NamedTuple):
    """A Python environment whose mpi4py loads one MPI library."""

    name: str
    python: Path
    mpi: str  # for srun

    @property
    def hpcopt(self):
        return [self.python, "-m", "hpcopt"]


def library_named(name, folder):
    """Open MPI is the system's, which mpi4py finds from an environment that has no library of its own.

    Any other is that of the environment in HPCOPT_TEST_MPI, such as "Intel MPI:pmix:/path/to/env".
    """
    if name == "MPICH":
        return Library(name, Path(sys.executable), "pmi2")
    if name != "Open MPI":
        _, mpi, prefix = os.environ["HPCOPT_TEST_MPI"].split(":")
        return Library(name, Path(prefix, "bin", "python"), mpi)
    if not shutil.which("ompi_info"):
        unavailable("Open MPI is not installed")
    venv.create(folder, symlinks=True)
    (next(folder.glob("lib/*/site-packages")) / "ours.pth").write_text("\n".join([*site.getsitepackages(), str(ROOT)]))
    (folder / "bin" / "mpiexec").symlink_to(shutil.which("mpiexec.openmpi") or shutil.which("orterun"))
    return Library(name, folder / "bin" / "python", "pmix")


@contextlib.contextmanager
def slurm_cluster(*options, **settings):
    # The cluster lasts as long as this `cat`, which ends with its input: also if pytest is killed.
    command = [ROOT / "slurm" / "test-cluster.sh", *options, "bash", "-c", "echo up; exec cat"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, env=os.environ | settings, **pipes) as script:
        if script.stdout.readline() != "up\n" or not MPIEXEC:
            unavailable(f"Slurm cannot be used: {script.communicate()[1].strip() or 'there is no MPI library'}")
        members = psutil.Process(script.pid).children(recursive=True)
        inside = wait_until(lambda: next((member for member in members if member.name() == "cat"), None), "the cluster")
        folder = Path(wait_until(lambda: inside.environ().get("SLURM_CONF"), "its settings")).parent
        yield Slurm(inside)
        script.communicate()
    assert not folder.exists()
    assert not any(member.is_running() for member in members)


def log_of(folder):
    return "".join(path.read_text() for path in sorted(folder.rglob("*.out")))


class Slurm:
    """Runs commands inside the test cluster's namespaces, so that they can reach no other cluster."""

    def __init__(self, inside):
        self._inside = inside

    def command(self, folder, *command):
        theirs = self._inside.environ()
        variables = AS_ROOT | {
            "SLURM_CONF": theirs["SLURM_CONF"],
            "PATH": f"{Path(sys.executable).parent}:{theirs['PATH']}",
        }
        entering = [
            "nsenter",
            f"--target={self._inside.pid}",
            "--net",
            "--uts",
            "--pid",
            "--mount",
            "env",
            "-C",
            folder,
        ]
        return [*entering, *map("=".join, variables.items()), *map(str, command)]

    def call(self, folder, *command, expect=0):
        finished = subprocess.run(
            self.command(folder, *command), capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=300,
            check=False,
        )  # fmt: skip
        assert expect in (None, finished.returncode), f"{finished.returncode}\n{finished.stdout}\n{finished.stderr}"
        return finished

    def queue(self, folder, *command):
        """The id of the job that this command submits."""
        return re.search(r"Submitted batch job (\d+)", self.call(folder, *command).stdout)[1]

    def show(self, job):
        return self.call("/", "scontrol", "show", "job", job).stdout

    def states(self, job):
        return re.findall(r"JobState=(\w+)", self.show(job))

    def wait(self, job):
        """The state, exit status and number of restarts of the job, or of each job of an array."""
        wait_until(lambda: not {"PENDING", "RUNNING", "COMPLETING"} & set(self.states(job)), f"job {job} to end")
        found = re.findall(r"JobState=(\w+).*?Restarts=(\d+).*?ExitCode=(\d+)", self.show(job), re.DOTALL)
        return [(state, int(status), int(restarts)) for state, restarts, status in found]

    def await_requeue(self, job):
        wait_until(lambda: not {"RUNNING", "COMPLETING"} & set(self.states(job)), f"job {job} to stop")
        assert self.states(job) == ["PENDING"], self.show(job)

    def start_now(self, job):
        """A requeued job would wait two minutes. In the very second that it ended, slurmd would refuse it.

        Its old step daemon must be gone too: that removes a PMI socket whose name the new one will use.
        """
        wait_until(lambda: not self.step_daemons(job), f"the step daemons of job {job} to end")
        self.call("/", "scontrol", "update", f"jobid={job}", "starttime=now+2")

    def step_daemons(self, job):
        return self.processes(f"slurmstepd: [{re.search(r'JobId=([0-9]+)', self.show(job))[1]}.")

    def processes(self, title):
        """Those of the cluster whose command starts so."""
        found = []
        for process in self._inside.parent().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                found += [process] if " ".join(process.cmdline()).startswith(title) else []
        return found

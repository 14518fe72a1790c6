import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from commands import MPIEXEC, ROOT
from faults.rig import wait_until


class Slurm:
    """Runs commands inside the test cluster's namespaces, so that they can reach no other cluster."""

    def __init__(self, inside):
        self._inside = inside

    def call(self, folder, *command, expect=0):
        finished = subprocess.run(
            ["nsenter", f"--target={self._inside.pid}", "--net", "--uts", "--pid", "--mount", "env", "-C", folder,
             f"SLURM_CONF={self._inside.environ()['SLURM_CONF']}",
             f"PATH={Path(sys.executable).parent}:{os.environ['PATH']}", *map(str, command)],
            capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=300, check=False,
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
        title, found = f"slurmstepd: [{re.search(r'JobId=([0-9]+)', self.show(job))[1]}.", []
        for process in self._inside.parent().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                found += [process] if " ".join(process.cmdline()).startswith(title) else []
        return found


@pytest.fixture(scope="session")
def cluster():
    # The cluster lasts as long as this `cat`, which ends with its input: also if pytest is killed.
    command = [ROOT / "slurm" / "test-cluster.sh", "bash", "-c", "echo up; exec cat"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as script:
        if script.stdout.readline() != "up\n" or not MPIEXEC:
            why = f"Slurm cannot be used: {script.communicate()[1].strip() or 'there is no MPI library'}"
            (pytest.fail if os.environ.get("HPCOPT_REQUIRE_SLURM") == "1" else pytest.skip)(why)
        members = psutil.Process(script.pid).children(recursive=True)
        inside = wait_until(lambda: next((member for member in members if member.name() == "cat"), None), "the cluster")
        folder = Path(inside.environ()["SLURM_CONF"]).parent
        yield Slurm(inside)
        script.communicate()
    assert not folder.exists()
    assert not any(member.is_running() for member in members)


@pytest.fixture
def slurm(cluster):
    yield cluster
    cluster.call("/", "scancel", "--partition=test")

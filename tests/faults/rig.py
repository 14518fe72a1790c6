"""Jobs that can be held at a known place, and commands that are left running so that things can be done to them."""

import contextlib
import os
import subprocess
import tempfile
import time

import psutil
import pytest
from commands import command, needs_mpi, write

import hpcopt

LAUNCHES = [pytest.param(None, id="alone"), pytest.param(2, id="mpiexec", marks=needs_mpi)]

# Synthetic. What goes wrong is set by files and the environment, so the job itself is always the same.
MODEL = """
    import ctypes, os, time

    def wait_while(name):
        while os.path.exists(name):
            open(f"held-{os.getpid()}", "w").close()
            time.sleep(0.02)

    def measure(x, rng, y=1.0):
        if x >= 2:
            wait_while("hold-all")
        if x == 5:
            wait_while("hold")
            trouble = os.environ.get("TROUBLE")
            if trouble == "raise":
                raise ValueError("five is unlucky")
            if trouble == "nan":
                return float("nan")
            if trouble == "hang":
                time.sleep(1000)
            if trouble == "segfault":
                ctypes.string_at(0)
            if trouble == "exit":
                os._exit(3)
        with open("calls", "a") as calls:
            calls.write(f"{x} {y}\\n")
        return {"value": x * y + rng.random(), "noise": rng.random(3)}
"""
FUNCTION_JOB = """
    [function]
    call = "model.py:measure"
    [sweep]
    x = [0, 1, 2, 3, 4, 5, 6, 7]
    [runs]
    count = 2
"""
KERNEL_JOB = """
    [problem]
    name = "sir1p"
    [solver]
    name = "sa"
    [sweep]
    alpha = [0.5, 0.7, 0.9]
    [runs]
    count = 40
"""


def function_job(folder, hold=False, name="job.toml"):
    """16 runs. With `hold`, those at x = 5 wait until `release`. If it is "all", so do all but the first four."""
    write(folder / "model.py", MODEL)
    if hold:
        (folder / ("hold-all" if hold == "all" else "hold")).touch()
    return write(folder / name, FUNCTION_JOB)


def kernel_job(folder):
    return write(folder / "job.toml", KERNEL_JOB)


def release(folder):
    next(folder.glob("hold*")).unlink()


def held(folder):
    """The computing processes that have come to the hold."""
    return [int(path.name[5:]) for path in folder.glob("held-*")]


def calls(folder):
    """How many runs were computed since this was last asked."""
    count = len((folder / "calls").read_text().splitlines()) if (folder / "calls").exists() else 0
    (folder / "calls").unlink(missing_ok=True)
    return count


def done(store):
    return hpcopt.status(store).done if store.exists() else 0


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def environment(**more):
    return os.environ | {name: str(value) for name, value in more.items()}


def wait_until(condition, what, patience=90):
    """The patience only keeps a broken test from hanging."""
    deadline = (asked := time.monotonic()) + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(min(0.02 + 5 * (time.monotonic() - asked), 0.4))  # a costly question must leave the cores to the job
        asked = time.monotonic()
    return result


def lives(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def kill(processes):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


class Running:
    """A command in the background. Leaving the `with` block ends it and what it started."""

    def __init__(self, folder, *arguments, ranks=None, prefix=(), **options):
        self._log, self._ranks = tempfile.TemporaryFile("w+"), ranks or "-n" in arguments  # noqa: SIM115
        self.process = psutil.Popen(
            [*prefix, *command(*arguments, ranks=ranks)],
            cwd=folder, stdin=subprocess.DEVNULL, stdout=self._log, stderr=self._log, **options,
        )  # fmt: skip
        self._seen = {self.process}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.family()
        kill(self._seen)
        self.process.wait()
        self._log.close()

    def family(self):
        """The command and all its descendants, parents first."""
        try:
            members = [self.process, *self.process.children(recursive=True)]
        except psutil.NoSuchProcess:
            return []
        self._seen.update(members)
        return members

    def roles(self):
        """The processes by what they are: launcher, rank 0, worker, clean parent or computing."""
        roles, ranks, parents, started = {}, set(), set(), set()
        for member in self.family():
            with contextlib.suppress(psutil.Error, ProcessLookupError):
                variables = member.environ()
                rank = variables.get("PMI_RANK") or variables.get("PMIX_RANK") if self._ranks else "0"
                if member.ppid() not in started and rank:
                    roles.setdefault("rank 0" if rank == "0" else "worker", []).append(member)
                    ranks.add(member.pid)
                # Libraries run brief programs as they load. Only hpcopt's own processes lead their own groups.
                elif member.ppid() in ranks and os.getpgid(member.pid) == member.pid:
                    roles.setdefault("clean parent", []).append(member)
                    parents.add(member.pid)
                elif member.ppid() in parents and os.getpgid(member.pid) == member.pid:
                    roles.setdefault("computing", []).append(member)
                if rank or member.ppid() in started:
                    started.add(member.pid)
        return roles | ({"launcher": [self.process]} if self._ranks else {})

    def names(self):
        """The program of each of the job's processes. A brief one may end before it is asked."""
        found = {}
        for member in self.family():
            with contextlib.suppress(psutil.Error):
                found[member] = member.name()
        return found

    def count(self, program):
        return list(self.names().values()).count(program)

    def until(self, condition, what):
        def reached():
            assert self.process.poll() is None, f"it ended before {what}:\n{self.output()}"
            return condition()

        wait_until(reached, what)
        self.family()

    def finish(self):
        """The exit status, once no process of the job is left."""
        status = self.process.wait(120)
        wait_until(lambda: not any(map(lives, self._seen)), "orphans to end", patience=20)
        return status

    def output(self):
        return os.pread(self._log.fileno(), 1 << 20, 0).decode(errors="replace")

"""The MPI ranks, or the one process that stands in for them. Nothing here blocks: a blocking receive spins."""

import contextlib
import os
import re
import sys
import time
from collections import deque
from pathlib import Path
from typing import Any

from hpcopt.engine import launcher
from hpcopt.errors import InputError

_SHORTEST_NAP, _LONGEST_NAP, _NAP_WHILE_SENDING, _NAP_WHILE_DEALING = 30e-6, 0.02, 200e-6, 0.005


class World:
    def __init__(self, communicator: Any = None) -> None:
        self._communicator, self._sends = communicator, deque[Any]()
        self.rank: int = communicator.Get_rank() if communicator else 0
        self.size: int = communicator.Get_size() if communicator else 1
        self._status = sys.modules["mpi4py.MPI"].Status() if communicator else None
        self._active = time.monotonic()

    def send(self, rank: int, message: Any) -> None:
        self._sends.append(self._communicator.isend(message, rank))
        self.wake()

    def receive(self) -> tuple[int, Any] | None:
        while self._sends and self._sends[0].Test():
            self._sends.popleft()
        if self.size == 1:
            return None
        # Some libraries only move messages along in one probe, and report them in the next.
        found = self._communicator.improbe(status=self._status) or self._communicator.improbe(status=self._status)
        if not found:
            return None
        self.wake()
        assert self._status is not None
        return self._status.Get_source(), found.recv()

    def wake(self) -> None:
        self._active = time.monotonic()

    def nap(self, computing: bool = False) -> float:
        """How long to wait before looking again: a tenth of the time since anything happened, within limits.

        While its own process is `computing`, a rank leaves the core to it. Only rank 0 has a use for messages then.
        """
        if self.size == 1:
            return _LONGEST_NAP
        if computing and not self._sends:
            return _LONGEST_NAP if self.rank else _NAP_WHILE_DEALING
        quiet = time.monotonic() - self._active
        longest = _NAP_WHILE_SENDING if self._sends and quiet < 0.1 else _LONGEST_NAP
        return min(max(quiet / 10, _SHORTEST_NAP), longest)

    def close(self) -> None:
        for request in self._sends:
            request.Wait()
        if self._communicator:
            self._communicator.Free()

    def abort(self, status: int) -> None:
        sys.stdout.flush()
        self._communicator.Abort(status)


def join_world() -> World:
    """MPI is loaded only if a launcher started several processes, so one process needs no MPI library."""
    expected = launcher.launched_size()
    if expected == 1:
        return World()
    try:
        import mpi4py

        mpi4py.rc.thread_level = "funneled"
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"started as several ranks, but mpi4py finds no MPI library ({str(error).splitlines()[0]}). Load your "
            "site's MPI module, or on a workstation install one with: pip install mpich"
        ) from None
    if expected and (size := MPI.COMM_WORLD.Get_size()) != expected:
        raise InputError(
            f"the launcher started {expected} tasks, but each is in an MPI world of {size}, so all would do the same "
            "work. With srun, choose a process manager, such as --mpi=pmi2 or --mpi=pmix (srun --mpi=list shows them). "
            "With mpiexec, use the one that came with the MPI library that mpi4py loads. To run separate jobs, "
            "start each with srun --ntasks=1"
        )
    communicator = MPI.COMM_WORLD.Dup()  # which no rank leaves before all have started
    _unlink_shared_memory()
    return World(communicator)


def _unlink_shared_memory() -> None:
    """Drop the name of this job's MPICH segment, so that it ends with the ranks.

    MPICH does so only on a clean exit. A requeued job gets the same name, and MPI_Init fails on what it finds there.
    """
    with contextlib.suppress(OSError):
        for path in set(re.findall(rb" (/dev/shm/mpich_shm_\w+)\n", Path("/proc/self/maps").read_bytes())):
            os.unlink(path)

"""Starting MPI, and refusing a launcher that cannot form one world with the library."""

import contextlib
import os
import re
from pathlib import Path

from hpcopt.engine import launcher
from hpcopt.engine.mpi_library import load_mpi, loaded_library
from hpcopt.engine.silence import SILENCE_LIMIT
from hpcopt.engine.world import World
from hpcopt.errors import InputError

_OWN_MPIEXEC = "With mpiexec, use the one that came with that library."


def join_world(silence_limit: float = SILENCE_LIMIT) -> World:
    """Join the other ranks. MPI is loaded only if a launcher started several, so one process needs no library."""
    expected = launcher.launched_size()
    if expected == 1:
        return World()
    mpi = load_mpi()
    if not mpi.Is_initialized():
        _check_launcher()
        launcher.forget_outer_launcher()
        mpi.Init_thread(mpi.THREAD_SERIALIZED)
    if expected and (size := mpi.COMM_WORLD.Get_size()) != expected:
        raise InputError(
            f"the launcher started {expected} tasks, but each is in an MPI world of {size}, so all would do the same "
            f"work. mpi4py loads {loaded_library()}. With srun, choose a process manager, such as --mpi=pmi2 or "
            f"--mpi=pmix. {_OWN_MPIEXEC} `hpcopt doctor` finds one that works. To run separate jobs, start each "
            "with srun --ntasks=1"
        )
    communicator = mpi.COMM_WORLD.Dup()  # No rank returns from this call before all have started.
    _unlink_shared_memory()
    return World(communicator, silence_limit)


def _check_launcher() -> None:
    """Refuse an unsuitable launcher before MPI starts, since the library would abort with a misleading status."""
    library, used = loaded_library(), launcher.process_manager()
    is_own = library.name == "Open MPI" and launcher.is_open_mpi()
    if not is_own and (library.refuses(used) or (used == "none" and library.process_managers())):
        right = library.process_managers()[0]
        raise InputError(
            f"mpi4py loads {library}, whose ranks this launcher cannot join into one world. With srun or `hpcopt "
            f"submit`, choose a process manager such as --mpi={right}. {_OWN_MPIEXEC} To run separate jobs, start "
            "each with srun --ntasks=1"
        )


def _unlink_shared_memory() -> None:
    """Unlink this job's MPICH shared memory segment, so that it is freed when the ranks end.

    MPICH does so only on a clean exit. A requeued job gets the same name, and MPI_Init fails on what it finds there.
    """
    with contextlib.suppress(OSError):
        for path in set(re.findall(rb" (/dev/shm/mpich_shm_\w+)\n", Path("/proc/self/maps").read_bytes())):
            os.unlink(path)

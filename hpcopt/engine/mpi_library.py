"""Finds the MPI library that mpi4py loads and the launchers that suit it. Only `join_world` starts MPI."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

from hpcopt.engine import launcher
from hpcopt.engine.world import SILENCE_LIMIT, World
from hpcopt.errors import InputError

_ASK = "import json; from hpcopt.engine.mpi_library import loaded_library; print(json.dumps(loaded_library()))"
_OWN_MPIEXEC = "With mpiexec, use the one that came with that library."


class MpiLibrary(NamedTuple):
    name: str  # Examples are "MPICH", "Open MPI" and "Intel MPI".
    version: str
    file: str  # This is the shared library's path, or "" if the system does not tell.
    about: str  # The library describes itself with this text.

    def __str__(self) -> str:
        return f"{self.name} {self.version}"

    def process_managers(self) -> tuple[str, ...]:
        """Return the values of srun's --mpi that this library works with, or none if that depends on the site."""
        if self.name == "Open MPI":
            return () if self.version < "5" and self._may_have_slurm_support() else ("pmix",)
        is_plain_mpich = self.about.startswith("MPICH Version") and not re.search("pmix|slurm|cray|pmilib", self.about)
        return ("pmi2",) if is_plain_mpich else ()

    def refuses(self, process_manager: str) -> bool:
        """Return whether this library is known to fail with this value of --mpi."""
        kind = process_manager.partition("_")[0]  # pmix_v4 is a version of pmix.
        return kind in ("pmi2", "pmix") and kind not in (self.process_managers() or (kind,))

    def _may_have_slurm_support(self) -> bool:
        """Return whether this Open MPI may have been built with Slurm's PMI libraries, as was possible before 5.0."""
        if not (program := shutil.which("ompi_info")):
            return True
        told = subprocess.run([program, "--parsable"], capture_output=True, errors="replace", check=False).stdout
        is_this_one = f"ompi:version:full:{self.version}" in told
        return not is_this_one or bool(re.search(r"^mca:pmix:(s1|s2|cray):", told, re.MULTILINE))


def load_mpi() -> Any:
    """Import mpi4py's MPI module without starting MPI."""
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"mpi4py finds no MPI library ({str(error).splitlines()[0]}). Load your site's MPI module, or on a "
            "workstation install one with: pip install mpich"
        ) from None
    return MPI


def loaded_library() -> MpiLibrary:
    mpi, file = load_mpi(), ""
    name, version = mpi.get_vendor()
    with contextlib.suppress(OSError, TypeError):
        file = os.fsdecode(re.search(rb" (/.*/libmpi[^/]*)\n", Path("/proc/self/maps").read_bytes())[1])  # type: ignore[index]
    return MpiLibrary(name, ".".join(map(str, version)), file, mpi.Get_library_version().strip("\0 \n"))


def find_library() -> MpiLibrary | None:
    """Ask another process which library mpi4py loads, so that this process does not load it."""
    asked = subprocess.run([sys.executable, "-P", "-c", _ASK], capture_output=True, text=True, check=False)
    return None if asked.returncode else MpiLibrary(*json.loads(asked.stdout.splitlines()[-1]))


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

"""Finds the MPI library that mpi4py loads, and the launchers that can start it. Nothing here starts MPI itself."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

from hpcopt.errors import InputError

_ASK = "import json; from hpcopt.engine.mpi_library import loaded_library; print(json.dumps(loaded_library()))"


class MpiLibrary(NamedTuple):
    name: str  # such as "MPICH", "Open MPI" or "Intel MPI"
    version: str
    file: str  # the path of the shared library, or "" if the system does not tell
    about: str  # the library's own description of itself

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

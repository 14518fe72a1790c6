"""Choosing srun's --mpi for the MPI library."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from hpcopt.engine.mpi_library import find_library
from hpcopt.errors import InputError


def offered_by_srun() -> list[str]:
    """Empty if there is no srun to ask."""
    if not shutil.which("srun"):
        return []
    try:
        told = subprocess.run(["srun", "--mpi=list"], capture_output=True, errors="replace", timeout=10, check=False)
    except subprocess.TimeoutExpired:
        return []
    return re.findall(r"^(?:srun:)?\s+(\w+)\s*$", told.stdout + told.stderr, re.MULTILINE)


def choose_process_manager(given: str | None, has_setup: bool) -> tuple[str | None, list[str]]:
    """The value for --mpi, or None for the site's own, and notes for the user."""
    if not (library := find_library()):
        return given, []
    works = library.process_managers()
    if given:
        if not library.refuses(given):
            return given, []
        mismatch = f"mpi4py loads {library} here, which does not work with --mpi {given}: use --mpi {works[0]}"
        if has_setup:
            return given, [f"{mismatch}, unless --setup chooses another library"]
        raise InputError(f"{mismatch}, or --launcher mpiexec")
    # A module may put another library in place of the system's, but not in place of the environment's own.
    if not works or (has_setup and library.file and not Path(library.file).is_relative_to(Path(sys.prefix).resolve())):
        return None, []
    if (offered := offered_by_srun()) and works[0] not in offered:
        raise InputError(f"{library} needs srun --mpi={works[0]}, which this Slurm lacks. Add --launcher mpiexec")
    return works[0], []

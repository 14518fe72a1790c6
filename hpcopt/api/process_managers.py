"""Choosing srun's --mpi for the MPI library."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from hpcopt.cluster.quoting import shell
from hpcopt.engine.mpi_library import MpiLibrary, find_library
from hpcopt.errors import InputError, shorten


class Caution(str):
    """A note that the command line prints as a warning."""


def offered_by_srun() -> list[str]:
    """List the values that srun's --mpi takes here, or none if there is no srun to ask."""
    if not shutil.which("srun"):
        return []
    try:
        told = subprocess.run(["srun", "--mpi=list"], capture_output=True, errors="replace", timeout=10, check=False)
    except subprocess.TimeoutExpired:
        return []
    return re.findall(r"^(?:srun:)?\s+(\w+)\s*$", told.stdout + told.stderr, re.MULTILINE)


def choose_process_manager(given: str | None, has_setup: bool, is_dry_run: bool = False) -> tuple[str, list[str]]:
    """Return srun's --mpi option as a word of bash, or "" for the site's default, and notes for the user.

    A dry run is only warned of what would fail here, since its script may be meant for another machine.
    """
    if given is not None and (given == "list" or not re.fullmatch(r"\w+", given, re.ASCII)):
        raise InputError(f"--mpi = {shorten(given)}: expected one that `srun --mpi=list` shows, such as pmi2 or pmix")
    library = find_library()
    if given and library and library.refuses(given):
        right = library.process_managers()[0]
        mismatch = f"mpi4py loads {library} here, which does not work with --mpi {given}: use --mpi {right}"
        if not has_setup and not is_dry_run:
            raise InputError(f"{mismatch}, or --launcher mpiexec")
        unless = "--setup chooses another library" if has_setup else "the script is for another machine"
        return f"--mpi={given}", [Caution(f"{mismatch}, unless {unless}")]
    if given:
        return f"--mpi={given}", []
    # A module may put another library in place of the system's, but not in place of the environment's own.
    if has_setup and not (library and Path(library.file).is_relative_to(Path(sys.prefix).resolve())):
        return f"$({shell(sys.executable)} -P -m {__name__})", []
    try:
        return _option_for(library), []
    except InputError as error:
        if not (is_dry_run and library):
            raise
        return f"--mpi={library.process_managers()[0]}", [Caution(f"{error}, unless the script is for another machine")]


def _option_for(library: MpiLibrary | None) -> str:
    if not library or not (works := library.process_managers()):
        return ""
    if (offered := offered_by_srun()) and works[0] not in offered:
        lacking = f"{library} needs srun --mpi={works[0]}, which this Slurm lacks"
        raise InputError(f"{lacking}. Submit with --launcher mpiexec")
    return f"--mpi={works[0]}"


if __name__ == "__main__":  # A batch script runs this after its set-up lines.
    try:
        print(_option_for(find_library()))
    except InputError as error:
        sys.exit(str(error))

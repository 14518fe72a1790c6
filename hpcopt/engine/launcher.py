"""Reads the environment that this process's launcher has set. This module imports nothing heavy, and never MPI."""

import contextlib
import os
import shutil
import sys
from pathlib import Path

from hpcopt.engine import status_file

SUPERVISED = "HPCOPT_SUPERVISED"  # This variable is set for the ranks of `hpcopt run -n`.
# An mpiexec may itself have been started by srun, so its variables come first.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_LAUNCH_VARIABLES = (*_RANK_VARIABLES, *_SIZE_VARIABLES, "PMI_FD", "MPI_LOCALRANKID", "SLURM_STEP_ID")
_SHELLS = ("sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish")
_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in _THREAD_VARIABLES} | {"VECLIB_MAXIMUM_THREADS": "1"}
_MPIEXEC_NAMES = ("mpiexec", "mpirun", "orterun", "prterun")
_MPIEXEC_MARKS = ("OMPI_COMM_WORLD_RANK", "MPI_LOCALRANKID")
# An MPI program finds its launcher and its world by these variables.
_LAUNCHER_PREFIXES = (
    "PMI_", "PMI2_", "PMIX_", "MPI_LOCAL", "MPIR_CVAR_CH3_INTERFACE", "OMPI_COMM_", "PALS_", "SLURM_STEP", "SLURM_PMI",
    "SLURM_SRUN_COMM", status_file.VARIABLE, SUPERVISED,
)  # fmt: skip
# An mpiexec sets these, or hpcopt sets them for it, but a user may set them too.
_MPIEXEC_PREFIXES = (
    "HYDRA_", "HYDI_", "I_MPI_HYDRA_", "I_MPI_PIN", "OMPI_", "ORTE_", "PRTE_",
    "GFORTRAN_UNBUFFERED_PRECONNECTED", "HFI_NO_BACKTRACE", "IPATH_NO_BACKTRACE",
)  # fmt: skip
_KEPT_PREFIXES = ("OMPI_ALLOW_", "OMPI_MCA_btl", "OMPI_MCA_pml")  # Only a user sets these.


def _first_number(*names: str) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def _slurm_tasks() -> int | None:
    """Return the number of tasks that srun started. A shell from `srun --pty` is one process in any allocation."""
    return None if "SLURM_PTY_PORT" in os.environ else _first_number("SLURM_STEP_NUM_TASKS")


def is_in_srun_shell() -> bool:
    """Return whether the launcher's variables were only inherited from a shell that `srun --pty` opened."""
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    import psutil

    for parent in psutil.Process().parents():
        with contextlib.suppress(psutil.Error, ValueError):
            program, *arguments = parent.cmdline()
            if Path(program).name.lstrip("-") in _SHELLS and all(word.startswith("-") for word in arguments):
                theirs = parent.environ()
                return all(theirs.get(name) == os.environ.get(name) for name in _LAUNCH_VARIABLES)
    return False


def is_open_mpi() -> bool:
    return "OMPI_COMM_WORLD_SIZE" in os.environ


def process_manager() -> str:
    """Return the process manager that the launcher offers, as a value of srun's --mpi, or "" if it is unknown."""
    if "FLUX_JOB_ID" in os.environ or "PMI_PORT" in os.environ:
        return ""
    if "PMI_RANK" in os.environ and not is_open_mpi():
        return "pmi2"
    return "pmix" if "PMIX_RANK" in os.environ else "none" if _first_number(*_RANK_VARIABLES) is None else ""


def launched_size() -> int | None:
    """Count the copies of this command that the launcher started: 1 without a launcher, None if it does not say."""
    if is_in_srun_shell():
        return 1
    if size := _first_number(*_SIZE_VARIABLES):
        return size
    if os.environ.get("PMIX_NAMESPACE", "").startswith("slurm."):
        return _first_number("SLURM_STEP_NUM_TASKS")
    if _first_number(*_RANK_VARIABLES) is not None:
        return None
    return _slurm_tasks() or 1


def launched_rank() -> int:
    rank = _first_number(*_RANK_VARIABLES)
    return rank if rank is not None else (_slurm_tasks() and _first_number("SLURM_PROCID")) or 0


def hold_thread_pools() -> None:
    """Limit libraries to one thread, as a rank has one core. Call this before importing numpy, which starts threads."""
    os.environ.update(ONE_THREAD)


def leave_launcher() -> None:
    """Forget that this process descends from a rank, so that an MPI program which a run starts is a job of its own.

    The environment becomes that of a job without a launcher, so that results do not depend on the number of ranks.
    """
    if (descriptor := _first_number("PMI_FD")) is not None:
        with contextlib.suppress(OSError):
            if os.get_inheritable(descriptor):  # Otherwise Python has reused the number for a file of its own.
                os.close(descriptor)
    if _first_number(*_MPIEXEC_MARKS) is not None:
        _undo_mpiexec()
    if _first_number(*_RANK_VARIABLES) is not None or "SLURM_STEP_ID" in os.environ:
        _forget(_LAUNCHER_PREFIXES)
    os.environ.pop(status_file.VARIABLE, None)


def _forget(prefixes: tuple[str, ...]) -> None:
    for name in list(os.environ):
        if name.startswith(prefixes) and not name.startswith(_KEPT_PREFIXES):
            del os.environ[name]


def _undo_mpiexec() -> None:
    """Restore the variables that mpiexec changed. On other hosts the user's values are unknown, and are dropped too."""
    program, typed = _before_mpiexec()
    prefixes = _MPIEXEC_PREFIXES + ("SLURM_OVERLAP",) * (SUPERVISED in os.environ)
    _forget(prefixes)
    if not any(mark in typed for mark in _MPIEXEC_MARKS):
        os.environ.update({name: value for name, value in typed.items() if name.startswith(prefixes)})
    # Started by its full path, Open MPI's mpiexec puts its own folders first.
    own = {str(program.parent.parent / name) for name in ("bin", "lib", "lib64")} | {""}
    for name in ("PATH", "LD_LIBRARY_PATH") if typed else ():
        before, now = typed.get(name, ""), os.environ.get(name, "")
        if now != before and now.endswith(before) and set(now.removesuffix(before).split(":")) <= own:
            del os.environ[name]
            os.environ.update({name: before} if name in typed else {})


def _before_mpiexec() -> tuple[Path, dict[str, str]]:
    """Return the mpiexec that this process descends from, and the environment of the command that the user typed."""
    import psutil

    for parent in psutil.Process().parents():
        with contextlib.suppress(psutil.Error, IndexError):
            if (program := Path(parent.cmdline()[0])).name.startswith(_MPIEXEC_NAMES):
                typed = parent.parent() if SUPERVISED in os.environ else parent
                return program, typed.environ() if typed else {}
    return Path(), {}


def forget_outer_launcher() -> None:
    """Drop srun's PMIx variables under MPICH's mpiexec. With two process managers, the ranks would abort."""
    if "MPI_LOCALRANKID" in os.environ and "PMI_RANK" in os.environ:
        _forget(("PMIX_",))


def available_cores() -> int:
    import psutil

    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(allowed, psutil.cpu_count(logical=False) or allowed)


def find_mpiexec() -> str | None:
    """Prefer this Python environment's mpiexec, since its library is the one that mpi4py loads."""
    return shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or shutil.which("mpiexec")


def terminal_columns() -> int | None:
    """Return the width of the terminal that shows stderr, if any. Under mpiexec, that is the launcher's terminal."""
    if sys.stderr.isatty():
        return shutil.get_terminal_size().columns
    if launched_size() == 1 or "SLURM_JOB_ID" in os.environ:
        return None
    import psutil

    with contextlib.suppress(OSError, psutil.Error):
        for parent in psutil.Process().parents()[:3]:
            if parent.name().startswith(_MPIEXEC_NAMES):
                target = os.readlink(f"/proc/{parent.pid}/fd/2")
                return shutil.get_terminal_size().columns if target.startswith(("/dev/pts", "/dev/tty")) else None
    return None

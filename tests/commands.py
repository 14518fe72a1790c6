"""Running hpcopt as users do: as a command, in a folder of its own."""

import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import same_process
import xarray as xr

ROOT = Path(__file__).parent.parent
JOBS = ROOT / "jobs"
HPCOPT = [sys.executable, "-m", "hpcopt"]
MPIEXEC = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or shutil.which("mpiexec")

needs_mpi = pytest.mark.skipif(not MPIEXEC, reason="there is no mpiexec: install the extra `mpich`")


def command(*arguments, ranks=None):
    return [*([MPIEXEC, "-n", str(ranks)] if ranks else []), *HPCOPT, *map(str, arguments)]


def hpcopt_in(folder, *arguments, ranks=None, expect=0, **options):
    """Runs to the end, under mpiexec if `ranks` is given, and checks the exit status."""
    if same_process.is_allowed and not (ranks or options or "-n" in arguments):
        finished = same_process.run_command(folder, list(map(str, arguments)))
    else:
        finished = subprocess.run(
            command(*arguments, ranks=ranks), cwd=folder, capture_output=True, text=True, timeout=300,
            stdin=subprocess.DEVNULL, check=False, **options,
        )  # fmt: skip
    assert finished.returncode == expect, f"status {finished.returncode}\n{finished.stdout}\n{finished.stderr}"
    return finished


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
    return path


def opened(store):
    """As anyone without hpcopt would read it."""
    return xr.load_dataset(store, engine="h5netcdf")


def assert_same_results(first, second):
    xr.testing.assert_equal(opened(first), opened(second))

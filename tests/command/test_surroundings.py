"""A program's environment under each launcher, and its scratch disk when that is full."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from cluster.slurm_rig import AS_ROOT, library_named
from commands import HPCOPT, needs_mpi, write

import hpcopt
from hpcopt.errors import SaveError


def job(script):
    write(Path("sim.sh"), script)
    return write(Path("job.toml"), '[command]\nrun = ["sh", "sim.sh", "{{ x }}"]\n[sweep]\nx = [1, 2]\n')


@needs_mpi
@pytest.mark.parametrize("name", ["MPICH", pytest.param("Open MPI", marks=pytest.mark.long)])
def test_the_environment_is_the_same_for_any_number_of_ranks(scratch, tmp_path, name):
    if name == "Open MPI" and not shutil.which("ompi_info"):
        pytest.skip("Open MPI is not installed")
    library = library_named(name, tmp_path / "mpi")
    job("env | grep -v '^\\(PWD\\|TMPDIR\\|HPCOPT_SCRATCH\\)=' | sort > ../../../seen$1; echo 1")
    own = AS_ROOT | {"HYDRA_OWN": "1", "OMPI_MCA_rmaps_base_oversubscribe": "1", "I_MPI_PIN_DOMAIN": "core"}
    run, seen = [*library.hpcopt, "run", "job.toml", "-q"], []
    for command in (run, [*run, "-n", "2"], [library.python.with_name("mpiexec"), "-n", "2", *run]):
        subprocess.run([*command, "-o", f"{len(seen)}.h5"], env=os.environ | own, check=True, timeout=120)
        seen += [(tmp_path / f"seen{x}").read_text().splitlines() for x in (1, 2)]
    assert "HYDRA_OWN=1" in seen[0]
    assert all(one == seen[0] for one in seen)


@pytest.mark.parametrize(
    ("size", "script"),
    [
        ("size=64k", "head -c 999999 /dev/zero > big 2>&-; echo 1"),
        pytest.param("size=64k", "seq 99999 > big || { rm big; exit 1; }; echo 1", marks=pytest.mark.long),
        pytest.param("nr_inodes=8", "touch a b c d e f g h 2>&- && echo 1", marks=pytest.mark.long),
        pytest.param("nr_inodes=2", "echo 1", marks=pytest.mark.long),
    ],
)  # fmt: skip
def test_a_full_scratch_disk_fails_no_run_and_the_job_can_go_on(scratch, size, script):
    job(script)
    mount = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        f'mount -t tmpfs -o {size} none "$0" && "$@"',
        scratch,
    ]
    if not shutil.which("unshare") or subprocess.run([*mount, "true"], check=False).returncode:
        pytest.skip("no file system can be mounted here")
    ended = subprocess.run([*mount, *HPCOPT, "run", "job.toml"], capture_output=True, text=True, check=False)
    assert ended.returncode == 75, ended.stderr
    assert "name another folder in SLURM_TMPDIR" in ended.stderr
    assert hpcopt.status("results/job.h5")[:3] == (0, 0, 2)
    assert hpcopt.run("job.toml", quiet=True).exit_status == 0


def test_a_quota_that_only_the_log_tells_of_fails_no_run(scratch):
    job("echo 'write error: Disk quota exceeded' >&2; exit 1")
    with pytest.raises(SaveError, match="no room for the files of x=1, run 0"):
        hpcopt.replay("job.toml", {"x": 1})
    job("echo 'cache not saved: Disk quota exceeded' >&2; echo 5")
    assert hpcopt.replay("job.toml", {"x": 1})["value"] == 5

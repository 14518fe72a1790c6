"""Full disks, missing locks, readers, second writers and strangers' files."""

import contextlib
import ctypes
import errno
import json
import platform
import resource
import shutil
import signal
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import pytest
import xarray as xr
from commands import assert_same_results, command, hpcopt_in, needs_mpi, opened, write
from faults.rig import LAUNCHES, Running, done, environment, files_in, function_job, held, kernel_job, release

import hpcopt

RUN = ("run", "job.toml", "-q")
BULKY = "def measure(x, rng): return rng.random(10_000)\n"  # 1.3 MB in all, which cannot be compressed


def need_namespace(kind):
    if not shutil.which("unshare") or subprocess.run(["unshare", kind, "true"], check=False).returncode:
        pytest.skip(f"`unshare {kind}` is not allowed here")


@contextlib.contextmanager
def small_disk(folder, options):
    """A tmpfs that only one waiting process has mounted. Yields the prefix that runs a command beside it."""
    need_namespace("--mount")
    folder.mkdir()
    script = f'mount -t tmpfs -o {options} tmpfs "$0" && echo up && cat'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["unshare", "--mount", "sh", "-c", script, folder], **pipes) as holder:
        assert holder.stdout.readline() == b"up\n"
        yield ["nsenter", f"--target={holder.pid}", "--mount", "env", "-C", folder.parent]


def beside(prefix, *arguments, expect=0, **options):
    finished = subprocess.run([*prefix, *arguments], capture_output=True, text=True, check=False, **options)
    assert finished.returncode == expect, finished.stderr
    return finished


@pytest.mark.parametrize(
    ("size", "ranks"), [("700k", None), pytest.param("700k", 2, marks=needs_mpi), ("1900k", None)],
    ids=["appending", "appending under mpiexec", "rebuilding"],
)  # fmt: skip
def test_a_full_disk_is_a_clear_error_and_loses_nothing(tmp_path, size, ranks):
    function_job(tmp_path)
    write(tmp_path / "model.py", BULKY)
    hpcopt.run(tmp_path / "job.toml", tmp_path / "undisturbed.h5", quiet=True)
    with small_disk(tmp_path / "results", f"size={size}") as there:
        for _ in range(2):
            said = beside(there, *command(*RUN, ranks=ranks), expect=75).stderr
            assert said.count("No space left on device") == 1
            assert "Traceback" not in said
        saved = json.loads(beside(there, *command("status", "results/job.h5", "--json")).stdout)["done"]
        assert saved == 16 if size == "1900k" else 0 < saved < 16
        beside(there, "mount", "-o", "remount,size=9m", "results")
        assert f"Computed {16 - saved} run" in beside(there, *command("run", "job.toml")).stdout
        beside(there, "cp", "results/job.h5", "job.h5")
    assert_same_results(tmp_path / "job.h5", tmp_path / "undisturbed.h5")


def test_a_file_size_limit_stops_a_kernel_job_and_leaves_its_store_whole(tmp_path, store):
    kernel_job(tmp_path)
    hpcopt_in(tmp_path, *RUN)
    before, limit = files_in(store.parent), (store.stat().st_size // 2,) * 2
    more = (*RUN, "--set", "runs.count=50")
    said = hpcopt_in(tmp_path, *more, expect=75, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit))
    assert "File too large. What was saved before is intact" in said.stderr
    assert files_in(store.parent) == before


def refuse_locks():
    """From here on the kernel fails flock, and fcntl's locks, as a file system without them does."""
    flock, fcntl = {"x86_64": (73, 72), "aarch64": (32, 25)}[platform.machine()]
    load, equals, leave, allow, fail = 0x20, 0x15, 0x06, 0x7FFF0000, 0x50000 | errno.ENOLCK
    program = [
        *[(load, 0, 0, 0), (equals, 5, 0, flock), (equals, 0, 3, fcntl)],
        *[(load, 0, 0, 24), (equals, 2, 0, 6), (equals, 1, 0, 7)],  # F_SETLK, F_SETLKW
        *[(leave, 0, 0, allow), (leave, 0, 0, fail)],
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    prctl = ctypes.CDLL(None).prctl
    assert prctl(38, 1, 0, 0, 0) == 0  # PR_SET_NO_NEW_PRIVS
    assert prctl(22, 2, struct.pack("HP", len(program), ctypes.addressof(code)), 0, 0) == 0  # PR_SET_SECCOMP


@pytest.mark.skipif(sys.platform != "linux", reason="uses a seccomp filter")
@pytest.mark.parametrize("ranks", LAUNCHES)
def test_no_file_locks_are_needed(tmp_path, store, undisturbed, ranks):
    function_job(tmp_path)
    plain = [sys.executable, "-c", "import h5py; h5py.File('plain.h5', 'w', locking=True)"]
    assert "lock" in beside([], *plain, cwd=tmp_path, expect=1, preexec_fn=refuse_locks).stderr.splitlines()[-1]
    hpcopt_in(tmp_path, *RUN, "--set", "runs.count=1", ranks=ranks, preexec_fn=refuse_locks)
    hpcopt_in(tmp_path, *RUN, ranks=ranks, preexec_fn=refuse_locks)
    assert "16 done" in hpcopt_in(tmp_path, "status", store, preexec_fn=refuse_locks).stdout
    assert_same_results(store, undisturbed)


@pytest.mark.parametrize("ranks", LAUNCHES)
def test_readers_and_a_running_job_do_not_disturb_each_other(tmp_path, store, undisturbed, ranks):
    function_job(tmp_path, hold=True)
    with Running(tmp_path, *RUN, ranks=ranks) as job:
        job.until(lambda: held(tmp_path) and done(store), "a run was held")
        with xr.open_dataset(store, engine="h5netcdf") as notebook:
            assert json.loads(hpcopt_in(tmp_path, "status", store, "--json").stdout)["running"]
            release(tmp_path)
            counts = []
            while job.process.poll() is None:
                counts.append(done(store))
            assert counts == sorted(counts)
            assert job.finish() == 0
            assert notebook.status.values.shape == (8, 2)
    assert_same_results(store, undisturbed)


@pytest.mark.parametrize("ranks", LAUNCHES)
def test_a_second_start_is_refused_and_the_first_goes_on(tmp_path, store, undisturbed, ranks):
    function_job(tmp_path, hold=True)
    (tmp_path / "link.h5").symlink_to(store)
    with Running(tmp_path, *RUN) as job:
        job.until(lambda: held(tmp_path), "a run was held")
        said = hpcopt_in(tmp_path, *RUN, "-o", "link.h5", ranks=ranks, expect=2).stderr
        assert said.count(f"in use by a running job (process {job.process.pid} ") == 1
        release(tmp_path)
        assert job.finish() == 0
    assert_same_results(store, undisturbed)


@pytest.mark.long
@pytest.mark.waits
def test_a_job_on_another_host_holds_the_store_only_while_it_lives(tmp_path, store, undisturbed):
    need_namespace("--uts")
    function_job(tmp_path, hold=True)
    elsewhere = ["unshare", "--uts", "sh", "-c", 'hostname elsewhere && exec "$@"', "sh"]
    # In the tests' own process group, a frozen job would get a hangup if that group were orphaned meanwhile.
    with Running(tmp_path, *RUN, prefix=elsewhere, start_new_session=True) as job:
        job.until(lambda: held(tmp_path) and done(store), "a run was held")
        assert "on elsewhere" in hpcopt_in(tmp_path, *RUN, expect=2).stderr
        # To other hosts a frozen job is a dead one. Should it wake, it must leave the store alone.
        job.process.send_signal(signal.SIGSTOP)
        release(tmp_path)
        hpcopt_in(tmp_path, *RUN)
        finished = files_in(store.parent)
        job.process.send_signal(signal.SIGCONT)
        assert job.finish() == 75
        assert "another job has taken over" in job.output()
    assert files_in(store.parent) == finished
    assert_same_results(store, undisturbed)


def other_hdf5(path):
    with h5py.File(path, "w") as file:
        file["precious"] = [1, 2, 3]


@pytest.mark.parametrize(
    ("make", "ranks"),
    [(Path.touch, None), (other_hdf5, None), pytest.param(lambda path: write(path, "notes"), 2, marks=needs_mpi)],
)
def test_a_strangers_file_is_refused_and_untouched(tmp_path, store, make, ranks):
    function_job(tmp_path)
    store.parent.mkdir()
    make(store)
    before = files_in(store.parent)
    assert hpcopt_in(tmp_path, *RUN, ranks=ranks, expect=2).stderr.count("not an hpcopt store") == 1
    assert files_in(store.parent) == before


@pytest.mark.parametrize("output", [".", "job.toml/store.h5", "x" * 300])
def test_an_output_that_cannot_be_a_file_is_refused(tmp_path, output):
    with pytest.raises(hpcopt.InputError, match=r"cannot (read|write) the store"):
        hpcopt.run(function_job(tmp_path), tmp_path / output, quiet=True)


COST = """
    import hpcopt

    def cost(x):
        return (x[0] - 0.25) ** 2 + FLOOR

    problem = hpcopt.CostFunction(cost, [(0, 1)])
"""


@pytest.mark.long
@needs_mpi
def test_many_ranks_share_a_cold_cache_and_never_run_stale_code(tmp_path):
    kernel_job(tmp_path)
    own, cache = ("run", "job.toml", "--set", "problem.name=own.py"), environment(HPCOPT_CACHE=tmp_path / "cache")
    for floor, ranks in ((1, 4), (2, None)):
        write(tmp_path / "own.py", COST.replace("FLOOR", str(floor)))
        assert hpcopt_in(tmp_path, *own, "-o", f"{floor}.h5", ranks=ranks, env=cache).stderr.count("Compiling.") == 1
        assert float(opened(tmp_path / f"{floor}.h5").cost.min()) == pytest.approx(floor, abs=1e-3)
    assert {path.suffix for path in (tmp_path / "cache").iterdir()} == {".kernel"}
    assert "Compiling" not in hpcopt_in(tmp_path, *own, "-o", "warm.h5", env=cache).stderr
    assert_same_results(tmp_path / "warm.h5", tmp_path / "2.h5")


@pytest.mark.long
@pytest.mark.processes
def test_a_read_only_cache_only_costs_time(tmp_path, store):
    kernel_job(tmp_path)
    hpcopt_in(tmp_path, *RUN, "-o", "cached.h5")
    with small_disk(tmp_path / "cache", "ro") as there:
        assert not beside(there, *command(*RUN), env=environment(HPCOPT_CACHE=tmp_path / "cache")).stderr
    assert_same_results(store, tmp_path / "cached.h5")


def test_a_million_runs_take_a_handful_of_files(tmp_path, store):
    function_job(tmp_path)
    write(tmp_path / "model.py", "def measure(x): return x / 2\n")
    most = 0
    with Running(tmp_path, *RUN, "--set", "runs.count=125000") as job:
        while job.process.poll() is None:
            most = max(most, len(list(store.parent.glob("*"))))
        assert job.finish() == 0
    assert 1 <= most <= 4
    assert [path.name for path in store.parent.iterdir()] == ["job.h5"]
    assert opened(store).value.sum("run").values.tolist() == [62500 * x for x in range(8)]

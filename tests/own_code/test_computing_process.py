"""The process that computes owes nothing to the one that started it, and each run owes nothing to the one before."""

import subprocess
import sys

import numpy as np
import pytest
from commands import MPIEXEC, hpcopt_in, needs_mpi, write
from faults.rig import environment, function_job

import hpcopt

pytestmark = pytest.mark.processes


def job(values, call="model.py:f"):
    return f'[function]\ncall = "{call}"\n[sweep]\nx = {values}'


def python(folder, text, *launcher):
    write(folder / "script.py", text)
    return subprocess.check_output([*launcher, sys.executable, "script.py"], cwd=folder, text=True, timeout=200).split()


OPEN_FILE = """
import time
import numpy as np
table = open("table.bin", "rb", buffering=0)

def f(x):
    table.seek(8 * x)
    time.sleep(0.002)
    return np.frombuffer(table.read(8))[0] - x
"""
THREADS = """
import numba, numpy as np

@numba.njit(parallel=True)
def total(a):
    s = 0.0
    for i in numba.prange(a.size):
        s += a[i]
    return s

NORM = total(np.ones(10))

def f(x):
    return total(np.ones(x)) / NORM
"""
AS_OBJECT = """
import hpcopt
store = hpcopt.run({{"function": {{"call": {}}}, "sweep": {{"x": {}}}}}, processes=2, quiet=True).store
print(*hpcopt.load(store).value.values.ravel())
"""


def test_processes_do_not_share_a_position_in_a_file(sweep, way, tmp_path):
    np.arange(500.0).tofile(tmp_path / "table.bin")
    assert not sweep(OPEN_FILE, job("{ start = 0, stop = 499, step = 1 }"), way).value.any()


def test_nor_do_those_of_a_notebook(tmp_path):
    np.arange(500.0).tofile(tmp_path / "table.bin")
    assert python(tmp_path, OPEN_FILE + AS_OBJECT.format("f", "range(500)")) == ["0.0"] * 500


def test_threads_that_start_as_the_file_loads(sweep, way):
    assert sweep(THREADS, job([10, 20]), way).value.values.ravel().tolist() == [1, 2]


def test_objects_from_a_notebook_that_has_used_threads_keep_what_was_changed_in_their_module(tmp_path):
    write(tmp_path / "model.py", THREADS)
    assert python(tmp_path, "import model\nmodel.NORM = 5" + AS_OBJECT.format("model.f", [10, 20])) == ["2.0", "4.0"]


@needs_mpi
def test_a_script_under_mpiexec_can_run_objects_again_after_mpi_has_started(tmp_path):
    text = """
        import hpcopt
        for k in (1, 2):
            job = {"function": {"call": lambda x: k * x}, "sweep": {"x": [1, 2]}}
            print(hpcopt.load(hpcopt.run(job, f"{k}.h5", quiet=True).store).value.sum().item(), end=" ", flush=True)
    """
    assert sorted("".join(python(tmp_path, text, MPIEXEC, "-n", "2")).split(".0")) == ["", "3", "3", "6", "6"]


@needs_mpi
def test_a_run_may_start_an_mpi_program(sweep, way):
    model = """
        import subprocess, sys
        APP = "from mpi4py import MPI; print(MPI.COMM_WORLD.size)"
        def f(x): return float(subprocess.check_output([sys.executable, "-c", APP], timeout=60))
    """
    assert sweep(model, job([1, 2]), way).value.values.ravel().tolist() == [1, 1]


def test_joblib_and_spawned_pools_find_the_file(sweep, way):
    model = """
        import multiprocessing
        from joblib import Parallel, delayed
        def square(i): return i * i
        def f(x):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                return sum(Parallel(2)(delayed(square)(i) for i in range(x))), sum(pool.map(square, range(x)))
    """
    assert sweep(model, job([3]), way).value.values.ravel().tolist() == [5, 5]


@pytest.mark.parametrize("module", ["model", "epi.model"])
def test_numbas_own_cache_still_works_outside(sweep, tmp_path, module):
    file = module.replace(".", "/") + ".py"
    write(tmp_path / "epi/__init__.py", "")
    ramp = "import numba, numpy as np\n@numba.njit(cache=True)\ndef ramp(n): return np.arange(n) * 2.0\n"
    write(tmp_path / file, ramp + "def f(x): return ramp(x).sum()")
    assert sweep(None, job([3], f"{file}:f")).value.item() == 6
    assert python(tmp_path, f"import {module}; print({module}.f(3))") == ["6.0"]


@pytest.mark.parametrize("call", ["epi/model.py:f", "epi.model:f"])
def test_a_member_of_a_package(sweep, tmp_path, call):
    files = {"__init__": "", "rates": "RATE = 2", "model": "from .rates import RATE\ndef f(x): return RATE * x"}
    for name, text in files.items():
        write(tmp_path / "epi" / f"{name}.py", text)
    assert sweep(None, job([1, 2], call)).value.values.ravel().tolist() == [2, 4]
    write(tmp_path / "epi/rates.py", "RATE = 3")
    sweep(None, job([1, 2, 3], call), expect=2)
    assert "rates" in sweep.said


@pytest.mark.parametrize("name", ["random", "numpy", "my model", "model.v2"])
def test_a_file_whose_name_cannot_be_its_own(sweep, tmp_path, name):
    write(tmp_path / "code" / f"{name}.py", "def f(x): return x + 1")
    assert sweep(None, job([1], f"code/{name}.py:f")).value.item() == 2


def test_a_file_that_runs_its_own_job_as_it_loads_is_told_so(sweep):
    sweep("import hpcopt\ndef f(x): return x\nhpcopt.run('job.toml', 'inner.h5')", job([1]), expect=2)
    assert 'if __name__ == "__main__"' in sweep.said


def test_files_are_flushed_and_closed_when_the_job_ends(sweep, way, tmp_path):
    model = """
        import atexit, gzip, os
        log, packed = open("log", "a"), gzip.open(f"{os.getpid()}.gz", "wt")
        atexit.register(lambda: open("bye", "w").close())
        def f(x):
            print(x, file=log)
            print(x, file=packed)
            return os.getpid()
    """
    used = np.unique(sweep(model, job([1, 2, 3]), way).value)
    assert sorted((tmp_path / "log").read_text().split()) == ["1", "2", "3"]
    unpacked = subprocess.check_output(["zcat", *(tmp_path / f"{pid:.0f}.gz" for pid in used)], text=True)
    assert sorted(unpacked.split()) == ["1", "2", "3"]
    assert (tmp_path / "bye").exists()


def test_a_notebooks_own_file_gets_each_line_once(tmp_path):
    with (tmp_path / "log").open("w") as log:
        log.write("before\n")
        tables = {"function": {"call": lambda x: log.write(f"{x}\n")}, "sweep": {"x": [1, 2, 3]}}
        hpcopt.run(tables, tmp_path / "out.h5", processes=2, quiet=True)
    assert sorted((tmp_path / "log").read_text().split()) == ["1", "2", "3", "before"]


def test_each_run_starts_in_the_same_folder(sweep, way, tmp_path):
    model = """
        import os
        def f(x):
            if x in (0, 1, 900, 901):
                os.makedirs(f"case{x}", exist_ok=True)
                os.chdir(f"case{x}")
            return x
    """
    for first in (0, 2):
        sweep(model, job(f"{{ start = {first}, stop = 1000, step = 1 }}"), way, store=f"{first}.h5")
    assert sorted(str(path.relative_to(tmp_path)) for path in tmp_path.rglob("case*")) == [
        f"case{x}" for x in (0, 1, 900, 901)
    ]


SUICIDES = {
    "kill": "os.kill(os.getpid(), signal.SIGTERM)",
    "raise": "signal.raise_signal(signal.SIGINT)",
    "shell": "os.system('kill -USR1 0')",
    "interrupt": "raise KeyboardInterrupt",
}


@pytest.mark.parametrize("how", SUICIDES)
def test_a_run_that_kills_its_own_process_has_crashed(sweep, way, how):
    model = f"import os, signal\ndef f(x):\n    if x == 2:\n        {SUICIDES[how]}\n    return x"
    assert sweep(model, job([1, 2, 3]), way, expect=1).status.values.ravel().tolist() == [1, 2, 1]


def test_a_file_that_kills_its_process_as_it_loads_is_an_error(sweep):
    sweep("import signal\nsignal.raise_signal(signal.SIGTERM)", job([1]), expect=2)
    assert "keeps ending as it loads" in sweep.said


LEAKS = {
    "memory": ("RLIMIT_AS, (psutil.Process().memory_info().vms + 60_000_000, -1)", "bytearray(4_500_000)"),
    "files": ("RLIMIT_NOFILE, (psutil.Process().num_fds() + 40,) * 2", "[open(__file__) for _ in range(5)]"),
}


@pytest.mark.parametrize("leak", LEAKS)
def test_a_process_that_a_leak_has_filled_is_replaced(sweep, way, leak):
    model = f"""
        import psutil, resource
        resource.setrlimit(resource.{LEAKS[leak][0]})
        kept = []
        def f(x):
            for _ in range(1000 if x == 30 else 1):
                kept.append({LEAKS[leak][1]})
            return x
    """
    store = sweep(model, job("{ start = 0, stop = 59, step = 1 }"), way, expect=1)
    assert store.x[store.status.values.ravel() != 1].values.tolist() == [30]


@needs_mpi
def test_no_rank_forks_once_mpi_has_started(tmp_path):
    """Some networks' drivers abort on that, or corrupt their memory."""
    watch = """
        import os, sys

        def watch(event, arguments):
            mpi = sys.modules.get("mpi4py.MPI")
            if event in ("os.fork", "os.system", "subprocess.Popen") and hasattr(mpi, "Is_initialized"):
                if mpi.Is_initialized():
                    open("forked", "a").write(f"{event} {arguments}")
            elif event == "os.fork":
                open("watched", "w")

        sys.addaudithook(watch)
    """
    write(tmp_path / "site" / "sitecustomize.py", watch)
    trouble = environment(PYTHONPATH=tmp_path / "site", TROUBLE="exit")  # so that processes are replaced
    hpcopt_in(tmp_path, "run", function_job(tmp_path), ranks=2, expect=1, env=trouble)
    assert (tmp_path / "watched").exists()
    assert not (tmp_path / "forked").exists(), (tmp_path / "forked").read_text()

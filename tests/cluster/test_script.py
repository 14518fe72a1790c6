"""What `submit` writes and what it refuses. Nothing here is queued."""

import datetime
import os
import subprocess

import numpy as np
import pytest
from commands import ROOT, hpcopt_in, write
from faults.rig import environment, files_in, function_job, kernel_job
from hypothesis import given
from hypothesis import strategies as st

import hpcopt
from hpcopt.cluster import quoting
from hpcopt.cluster.allocation import limit_minutes
from hpcopt.cluster.templates import templates
from hpcopt.parameters import parse_assignments

TEXT = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0") | st.sampled_from("'\"\\$`\n\r!% "))


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return function_job(tmp_path)


def test_a_dry_run_prints_every_option_and_writes_nothing(tmp_path, job):
    before = files_in(tmp_path)
    options = "-N 2 -n 8 --tasks-per-node 4 -t 1-02:30 -p long -A lab -J trial --mpi pmix --requeues 3 --array 4"
    options += " --signal-ahead 300 --retry-failed --keep-going --set runs.count=9 -o out/s.h5 --sbatch=--exclusive"
    more = [
        "--sbatch",
        "-C a&b",
        "--sbatch",
        "--mem 4G",
        "--setup",
        "module load x",
        "--setup",
        "ulimit -c 0 # no cores",
    ]
    finished = hpcopt_in(tmp_path, "submit", "job.toml", *options.split(), *more, "--dry-run")
    assert [line[8:] for line in finished.stdout.splitlines() if line.startswith("#SBATCH")] == [
        "--job-name=trial", "--nodes=2", "--ntasks=8", "--ntasks-per-node=4", "--time=26:30:00", "--partition=long",
        "--account=lab", "--signal=B:USR1@300", "--array=1-4", f"--output={tmp_path}/out/s-%A_%a.out",
        "--open-mode=append", "--requeue", "--exclusive", '-C "a&b"', "--mem=4G",
    ]  # fmt: skip
    for part in ("module load x || exit 2", "srun --mpi=pmix --kill-on-bad-exit=1", "RESTART_COUNT:-0} < 3)"):
        assert part in finished.stdout
    assert "--set=runs.count=9 \\\n    --retry-failed \\\n    --keep-going &" in finished.stdout
    assert f"hpcopt merge {tmp_path}/out/s.shard-*-of-4.h5 -o {tmp_path}/out/s.h5" in finished.stderr
    assert files_in(tmp_path) == before


def test_a_failing_setup_line_ends_the_script(job):
    script = hpcopt.submit(job, setup=["echo one # a remark", "false", "echo two"], dry_run=True).script
    finished = subprocess.run(["bash", "-c", script.partition("srun")[0]], capture_output=True, text=True, check=False)
    assert (finished.returncode, finished.stdout) == (2, "one\n")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"overrides": {"function.z": 1}}, "unknown key function.z"),
        ({"overrides": {"function.y": object()}}, "cannot be written into a batch script"),
        ({"store": "model.py"}, "not an hpcopt store"),
        ({"tasks": 0}, "--tasks = 0"),
        ({"nodes": 4, "tasks": 2}, "cannot fill"),
        ({"time": "soon"}, "--time = 'soon'"),
        ({"time": "0"}, "above zero"),
        ({"time": "5m", "signal_ahead": 300}, "--signal-ahead = 300"),
        ({"partition": "a\nrm x"}, "on one line"),
        ({"sbatch": ["--comment=a\nb"]}, "on one line"),
        ({"sbatch": ["mem=4G"]}, "expected one option"),
        ({"sbatch": ["--array=1-3"]}, "use --array"),
        ({"setup": ["echo 'open"]}, "not valid bash"),
        ({"mpi": "pmi2; true"}, "--mpi"),
        ({"launcher": "mpiexec", "mpi": "pmi2"}, "an option of srun"),
        ({"array": 17}, "only 16 runs"),
        ({"requeues": -1}, "--requeues"),
    ],
)
def test_bad_input_is_refused_before_the_queue(job, options, named):
    with pytest.raises(hpcopt.InputError, match=named):
        hpcopt.submit(job, dry_run=True, **options)


def test_the_model_is_tried_and_the_store_compared_before_the_queue(tmp_path, job):
    hpcopt.run(job, shard=(2, 2), quiet=True)
    with pytest.raises(hpcopt.InputError, match=r"shard-2-of-2\.h5 holds a different job: runs\.seed"):
        hpcopt.submit(job, array=2, overrides={"runs.seed": 5}, dry_run=True)
    write(tmp_path / "own.py", "import hpcopt\nproblem = hpcopt.CostFunction(lambda x: x[3], [(0, 1)])\n")
    with pytest.raises(hpcopt.InputError, match="IndexError"):
        hpcopt.submit(kernel_job(tmp_path), overrides={"problem.name": "own.py"}, dry_run=True)


def test_without_slurm_there_is_advice(tmp_path, job):
    assert "no sbatch here" in hpcopt_in(tmp_path, "submit", job, expect=2, env=environment(PATH=tmp_path)).stderr


def test_times_are_read_as_sbatch_reads_them():
    minutes = {"30": 30, "1:30": 2, "1:30:00": 90, "2-3": 3060, "2-3:04": 3064, "2-3:04:05": 3065, "1.5h": 90, "90s": 2}
    assert {text: limit_minutes(text) for text in minutes} == minutes


@given(TEXT | st.just(os.fsdecode(b"caf\xe9 a")))
def test_bash_reads_back_any_text(text):
    word = quoting.shell(text)
    assert "\n" not in word
    assert subprocess.check_output(["bash", "-c", f"printf %s {word}"]) == os.fsencode(text)


@given(
    st.recursive(
        TEXT | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.just(datetime.date(2020, 3, 1)),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
        max_leaves=6,
    )
)
def test_set_reads_back_any_value(value):
    assert repr(parse_assignments([f"a.b={quoting.toml(value)}"], "--set")) == repr({"a.b": value})


def test_arrays_and_ranges_can_be_set():
    assert quoting.toml([np.array([0.5, 1]), np.int64(3), range(2)]) == "[[0.5, 1.0], 3, [0, 1]]"


def test_the_shipped_scripts_are_those_of_their_source():
    assert {path.name: path.read_text() for path in (ROOT / "slurm").glob("*.sbatch")} == templates()

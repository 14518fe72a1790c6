"""Jobs of small synthetic scripts, computed in this process."""

import contextlib
import math
import os
import re
import shutil
from pathlib import Path

import numpy as np
import psutil
import pytest
from commands import JOBS, ROOT, write
from faults.rig import lives, wait_until

import hpcopt
from hpcopt.errors import Halt, InputError
from hpcopt.job import load_job
from hpcopt.job.recipe import JobRecipe
from hpcopt.store.schema import join
from hpcopt.tasks.command import execution

pytestmark = pytest.mark.usefixtures("scratch")


def script(text, name="sim"):
    write(Path(name), f"#!/bin/sh\n{text}\n").chmod(0o755)


def tables(xs=(1,), runs=None, **command):
    return {"command": {"run": ["./sim", "{{ x }}"]} | command, "sweep": {"x": list(xs)}, "runs": runs or {}}


def loaded(job):
    return JobRecipe(job, None, Path("store.h5")).load(None)


def computed(job):
    job = loaded(job) if isinstance(job, dict) else job
    with contextlib.closing(job.task):
        return join(list(job.compute(np.arange(job.study.total), {}, None, math.inf)), job.study.count)


def values(batch, name="value"):
    return batch.values[name].data.tolist()


def kept():
    return sorted(
        (folder / "hpcopt-run.txt").read_text().partition("\n")[0] for folder in Path().glob("store.failed/*")
    )


def test_each_run_has_a_fresh_folder_on_scratch_space_and_no_input(scratch):
    script(f"cat; case $PWD in {scratch.resolve()}/*) ls -A | wc -l;; esac; mkdir -p a/b; chmod 500 a")
    assert values(computed(tables([1, 2, 3]))) == [0, 0, 0]
    assert list(scratch.iterdir()) == []
    assert os.listdir() == ["sim"]


def test_values_stay_text():
    nasty = ["$(touch here); `touch here` > here", "{{ seed }}", "* 'é\"\n\\"]
    script('printf "<%s>" "$1" | cmp - in/a.txt && ls | wc -l')
    write(Path("in/a.txt"), "<{{ x }}>")
    assert values(computed(tables(nasty, templates=["in/a.txt"]))) == [1, 1, 1]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_a_template_keeps_its_encoding_and_line_ends(encoding):
    script("cmp a.txt expected && echo 1")
    Path("a.txt").write_bytes("durée = {{ x }}\r\n".encode(encoding))
    Path("expected").write_bytes("durée = 1\r\n".encode(encoding))
    assert values(computed(tables(templates=["a.txt"], runs={"inputs": ["expected"]}))) == [1]


def test_seeds_follow_the_run_and_yield_to_a_value_of_that_name():
    script("echo $2")
    run = ["./sim", "{{ x }}", "{{ seed }}"]
    seeds = values(computed(tables([1, 2], {"count": 2}, run=run)))
    assert len(set(seeds)) == 4
    assert values(computed(tables([2], {"count": 2}, run=run))) == seeds[2:]
    assert values(computed(tables(run=run, seed=5))) == [5]


def test_files_among_the_arguments_are_found_and_an_old_output_is_not():
    write(Path("code/model.sh"), 'printf "day,n\\n1,%s\\n2,%s\\n" $(cat "${1#--data=}") $2 > $3')
    write(Path("../data.txt"), "7")
    write(Path("out.csv"), "old")
    run = ["sh", "code/model.sh", "--data=../data.txt", "{{ x }}", "out.csv"]
    batch = computed(tables([3], run=run, output="out.csv"))
    assert (values(batch, "n"), batch.values["n"].dims) == ([[7, 3]], ("row",))
    assert Path("out.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ("exit 3", "exit status 3"),
        ("kill -SEGV $$", "signal 11"),
        ("kill 0", "signal 15"),
        ("echo 1; echo 2", "second number"),
        ("echo nan", "the program gave NaN"),
        ("yes", "printed more than 32 MiB"),
        ("echo 1; sleep 1000 & exit", "must wait"),
    ],
)
def test_a_bad_run_fails_alone_and_keeps_its_folder(trouble, message, monkeypatch):
    monkeypatch.setattr(execution, "_DRAIN_SECONDS", 0.2)
    script(f"if [ $1 = 2 ]; then echo clue > trace; seq 30 >&2; {trouble}; else echo $1; fi")
    batch = computed(tables([1, 2, 3]))
    (failure,) = batch.failures
    assert (values(batch), failure.cell) == ([1, 3], 1)
    assert message in failure.message
    assert "error:\n    21\n" in failure.traceback
    assert Path(re.search("kept as (.*)", failure.traceback)[1], "trace").read_text() == "clue\n"


def test_a_hung_run_is_ended_with_all_that_it_started(tmp_path):
    leave_group = "setsid" if shutil.which("setsid") else ""
    script(f"{leave_group} sleep 1000 & echo $! > {tmp_path}/pid; echo waiting; wait")
    (failure,) = computed(tables(runs={"time_limit": 1})).failures
    assert "runs.time_limit = 1 s" in failure.message
    assert "    waiting" in failure.traceback
    with contextlib.suppress(psutil.NoSuchProcess):
        sleeper = psutil.Process(int((tmp_path / "pid").read_text()))
        wait_until(lambda: not lives(sleeper), "the sleeper to end")


def test_a_run_that_is_killed_once_is_tried_again(tmp_path):
    script(f"if mkdir {tmp_path}/once; then kill -KILL $$; fi; echo $1")
    assert values(computed(tables())) == [1]


def test_a_long_log_is_no_fault_when_results_go_to_a_file():
    script("yes | head -c 40000000; [ $1 = 2 ] || echo 4 > out_$1")
    batch = computed(tables([1, 2], output="out_{{ x }}"))
    assert (values(batch), batch.failures[0].message) == (
        [4],
        "the program wrote no file out_2, which command.output names",
    )
    assert next(Path().glob("store.failed/*/hpcopt-stdout.txt")).stat().st_size == execution.LOG_BYTES


def test_kept_folders_are_limited_over_restarts_and_go_when_their_runs_succeed(monkeypatch):
    script('[ "$1" = "$GOOD" ] && echo 1')
    job = tables([1, 2, 3], keep_failed=2)
    for _ in range(2):
        assert "keep_failed is 2" in computed(job).failures[2].traceback
        assert kept() == ["x=1, run 0", "x=2, run 0"]
    monkeypatch.setenv("GOOD", "1")
    computed(job)
    assert kept() == ["x=2, run 0", "x=3, run 0"]
    script("echo 1")
    computed(job)
    assert not Path("store.failed").exists()


def test_identity_is_by_content():
    def identity(program="a", text="", source="b", code="", template="c", form=""):
        script(text, program)
        write(Path(source), code)
        write(Path(template), "{{ x }}" + form)
        job = {"command": {"run": [f"./{program}", source, template], "templates": [template], "x": 1}}
        return load_job(job).study.layout

    assert identity() == identity(program="d", source="e", template="f")
    assert len({identity(), identity(text="#"), identity(code="#"), identity(form="#")}) == 4


def test_an_edit_during_the_job_never_reaches_results():
    script(". ./part.sh; cat a.txt")
    write(Path("part.sh"), "")
    write(Path("a.txt"), "{{ x }}")
    job = loaded(tables(templates=["a.txt"], runs={"inputs": ["part.sh"]}))
    write(Path("a.txt"), "99")
    os.utime("sim", (0, 0))
    assert values(computed(job)) == [1]
    write(Path("part.sh"), "echo 5; exit")
    with pytest.raises(Halt, match=r"part\.sh was changed"):
        computed(job)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ({"run": "./sim {{ x }}"}, "each argument in quotes"),
        ({"run": ["./absent", "{{ x }}"]}, "there is no file"),
        ({"run": ["sim", "{{ x }}"]}, "write './sim'"),
        ({"run": ["./a.txt", "{{ x }}"]}, "not executable"),
        ({"run": ["./bare", "{{ x }}"]}, "must begin with"),
        ({"run": ["./dos", "{{ x }}"]}, "Windows line ends"),
        ({"run": ["./alien", "{{ x }}"]}, "'no-such-language', which is not installed"),
        ({"run": ["./{{ x }}"]}, "cannot vary"),
        ({"run": ["./sim", "{{ x }}", ">", "out"]}, "no shell"),
        ({"run": ["./sim", "{{ xx }}"]}, "no value for {{ xx }}.*Did you mean 'x'"),
        ({"run": ["./sim", "{{ x.a }}"]}, "has no entry 'a'"),
        ({"run": ["./sim"]}, r"(?s)sweep\.x.*only through a placeholder"),
        ({"days": 3}, "days = 3 is not used"),
        ({"template": ["a.txt"]}, "Did you mean 'templates'"),
        ({"templates": ["a.txt"]}, r"a\.txt, line 2: there is no value for {{ y }}"),
        ({"templates": ["b.txt"]}, "no such file"),
        ({"templates": ["a.txt"], "output": "a.txt"}, "also an input"),
        ({"output": "../out"}, "in the run's folder"),
        ({"keep_failed": -1}, "whole number"),
    ],
)
def test_bad_jobs_are_refused_before_any_run(command, message):
    write(Path("a.txt"), "first\n{{ y }}\n")
    for name, text in {"sim": "#!/bin/sh\n", "bare": "echo", "dos": "#!/bin/sh\r\n"}.items():
        write(Path(name), text).chmod(0o755)
    write(Path("alien"), "#!/usr/bin/env no-such-language\n").chmod(0o755)
    with pytest.raises(InputError, match=message):
        load_job(tables(**command))


def test_replay_leaves_the_folder_of_a_failed_run_too():
    script("touch trace; exit 4")
    with pytest.raises(InputError, match=r"(?s)exit status 4.*kept as .*job\.replay/1"):
        hpcopt.replay(tables())
    assert Path("results/job.replay/1/trace").exists()


@pytest.mark.long
@pytest.mark.processes
def test_the_example_is_as_the_manual_shows_and_works_with_every_command(scratch):
    page = (ROOT / "docs/command.md").read_text("utf-8")
    assert all((JOBS / name).read_text() in page for name in ("command.toml", "reed_frost.txt"))
    job, few = hpcopt.example("command"), {"runs.count": 2}
    assert hpcopt.plan(job, seconds=0.1).runs == 560
    assert "command.toml" in hpcopt.submit(job, tasks=2, time="1h", dry_run=True).script
    store = hpcopt.run(job, overrides=few, quiet=True).store
    assert hpcopt.status(store).done == 56
    assert hpcopt.load(store)["size"].sel(r0=4, vaccinated=0).min() > 450
    replayed = hpcopt.replay(job, {"r0": 2, "vaccinated": 0.2}, 1, overrides=few)
    assert replayed.attrs["stored"] == "identical"
    assert "vaccinated 0.2" in Path(replayed.attrs["folder"], "reed_frost.txt").read_text()
    hpcopt.export(store, "all.csv")
    assert Path("all.csv").read_text().startswith("r0,vaccinated,run,status,generations,size")
    hpcopt.report(store, "page.html")
    assert "reed_frost.sh" in Path("page.html").read_text("utf-8")
    wait_until(lambda: not any(scratch.iterdir()), "the scratch space to be empty")


def test_a_job_keeps_failed_folders_beside_its_store():
    script("[ $1 = 1 ] && echo 1")
    result = hpcopt.run(tables(range(1, 9), keep_failed=3), "store.h5", processes=2, quiet=True)
    assert (result.done, result.failed, len(kept())) == (1, 7, 3)


def test_texts_are_stored_and_scenarios_reach_the_program():
    script("""if [ $1 = 1 ]; then echo outcome = extinct; else echo '{"outcome": "endemic"}'; fi; echo n = $2""")
    job = {
        "command": {"run": ["./sim", "{{ x }}", "{{ rates.beta }}"]},
        "scenarios": {"policy": {"lax": {"x": 2, "rates": {"beta": 0.5}}, "strict": {"x": 1, "rates": {"beta": 0.1}}}},
    }
    found = hpcopt.load(hpcopt.run(job, "store.h5", quiet=True).store).sel(run=0)
    assert found["outcome"].values.tolist() == ["endemic", "extinct"]
    assert found["n"].values.tolist() == [0.5, 0.1]

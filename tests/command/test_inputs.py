"""What reaches a program: its values and the files that they name. All scripts and files are synthetic."""

import contextlib
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from commands import write

import hpcopt
from hpcopt.errors import Halt, InputError
from hpcopt.job import load_job
from hpcopt.store import MISSING, codec
from hpcopt.store.schema import Schema
from hpcopt.store.writer import Writer

pytestmark = pytest.mark.usefixtures("scratch")
ECHO = {"run": ["sh", "-c", """echo "value = '<$0|$(cat in.txt)>'" """, "{{ x }}"], "templates": ["in.txt"]}
CAT = ["sh", "-c", 'cat "${0#--in=}"']


@pytest.fixture(autouse=True)
def _files(scratch):
    write(Path("in.txt"), "{{ x }}")
    for name, text in {"data/a.txt": "1", "data/b c.txt": "2", "data/7.txt": "3", "../outer.txt": "4"}.items():
        write(Path(name), text)


def compute(job, store="store.h5"):
    """Returns each point's result, and the warnings about the store."""
    job = load_job(job) if isinstance(job, dict) else job
    with Writer(Path(store), job.study, job.defaults) as writer, contextlib.ExitStack() as stack:
        stack.callback(getattr(job.task, "close", list))
        for batch in job.compute(np.flatnonzero(writer.progress()[0] == MISSING), {}, lambda *_: None, math.inf):
            writer.admit(Schema.of(batch))
            writer.append(codec.encode(batch))
        writer.fold()
    return hpcopt.load(store)["value"].values.ravel().tolist(), writer.warnings


def swept(values):
    return {"command": ECHO, "sweep": {"x": values}}


@pytest.mark.parametrize(
    ("tables", "written"),
    [
        ({"command": ECHO | {"x": 2}}, ["2"]),
        (swept([2, 2.5, 4.0, 2**53 + 1]), ["2", "2.5", "4.0", "9007199254740993"]),
        (swept({"start": 2, "stop": 3, "step": 0.5}), ["2", "2.5", "3"]),
        (swept({"start": 2.0, "stop": 3, "step": 0.5}), ["2.0", "2.5", "3.0"]),
        (swept({"start": 2, "stop": 3, "step": 1.0}), ["2.0", "3.0"]),
        (swept({"start": 2, "stop": 3, "count": 2}), ["2.0", "3.0"]),
        ({"together": {"both": {"x": [2, 2.5]}}}, ["2", "2.5"]),
        ({"scenarios": {"kind": {"a": {"x": 2}, "b": {"x": 2.5}}}}, ["2", "2.5"]),
        ({"points": {"file": "points.csv"}}, ["2", "2.5", "4.0"]),
    ],
)
def test_a_value_is_written_as_the_job_writes_it(tables, written):
    write(Path("points.csv"), "x\n2\n2.5\n4.0\n")
    assert compute({"command": ECHO} | tables)[0] == [f"<{text}|{text}>" for text in written]


@pytest.mark.parametrize(
    ("first", "grown"),
    [([2, 4], [2, 2.5, 4]), ({"start": 2, "stop": 4, "step": 2}, {"start": 2, "stop": 4, "step": 0.5})],
)
def test_a_grown_store_agrees_with_a_fresh_one(first, grown):
    compute(swept(first))
    assert compute(swept(grown)) == compute(swept(grown), "fresh.h5")
    assert hpcopt.run(swept(grown), "store.h5", quiet=True).computed == 0
    assert hpcopt.load("store.h5")["x"].dtype == float
    assert "without a decimal point" in load_job(swept(grown)).notes[0]


def test_a_value_that_would_be_written_otherwise_is_refused():
    compute({"command": ECHO | {"x": 2.0}})
    with pytest.raises(InputError, match=r"get command\.x as 2, but the store's runs got 2\.0, so write 2\.0"):
        compute(swept([2, 2.5]))
    assert compute(swept([2.0, 2.5]))[0] == ["<2.0|2.0>", "<2.5|2.5>"]


def test_rows_cannot_exchange_their_spellings():
    job = {"command": {"run": ["sh", "-c", "echo $0", "{{ x }}", "{{ y }}"]}}
    compute(job | {"together": {"both": {"x": [2, 2.0], "y": [0, 1]}}})
    with pytest.raises(InputError, match="do not include all"):
        compute(job | {"together": {"both": {"x": [2.0, 2], "y": [0, 1]}}})


def test_a_store_from_before_the_corrections_says_so_at_every_restart():
    old = load_job(swept([2]))
    old.study = replace(old.study, details={"notes": []})
    compute(old)
    for values in ([2, 3], [2, 3, 4]):
        assert "an earlier release began this store" in compute(swept(values))[1][0]
    compute(swept([2, 3, 4]), "new.h5")
    with pytest.warns(UserWarning, match="an earlier release began some of these stores"):
        hpcopt.merge(["new.h5", "store.h5"], "merged.h5")


@pytest.mark.parametrize(
    ("values", "told"), [([2, 3], []), ([2.0, 2.5], ["2 no longer becomes 2.0"]), (["data/a.txt"], ["is watched"])]
)
def test_an_old_store_is_told_only_of_corrections_that_may_concern_it(values, told):
    old = load_job(swept(values))
    old.study = replace(old.study, details={"notes": []})
    compute(old)
    warnings = compute(swept(values) | {"runs": {"count": 2}})[1]
    assert all(text in warning for text, warning in zip(["in quotes", *told], warnings, strict=True))


def test_a_new_store_is_told_of_no_correction_as_it_grows():
    compute(swept([2]))
    assert compute(swept([2, 2.5, 3.0]))[1] == []


def test_only_an_old_store_is_told_that_its_release_may_be_why_it_is_refused():
    old = load_job(swept([2]))
    old.study = replace(old.study, details={"notes": []})
    for job, store, advice in ((old, "old.h5", "read them differently"), (swept([2]), "new.h5", "untouched: undo the")):
        compute(job, store)
        with pytest.raises(InputError, match=advice):
            compute(swept([3]), store)


def test_a_function_is_warned_when_its_whole_numbers_become_floats():
    job = {"function": {"call": lambda x: float(np.full(1, x).dtype.kind == "i")}}
    compute(job | {"sweep": {"x": [2, 4]}})
    values, (warning,) = compute(job | {"sweep": {"x": [2, 2.5, 4]}})
    assert values == [1, 0, 1]
    assert "got function.x as 2, where a new store's would get 2.0" in warning


@pytest.mark.parametrize(
    ("argument", "values", "expected"),
    [
        ("{{ f }}", ["data/a.txt", "./data/b c.txt"], [1, 2]),
        ("--in=data/{{ f }}.txt", ["a", "b c"], [1, 2]),
        ("data/{{ f }}.txt", [7], [3]),
        ("--in={{ f }}", ["../outer.txt"], [4]),
        ("HERE/data/{{ f }}.txt", ["a", "7"], [1, 3]),
    ],
)
def test_a_file_that_a_placeholder_names_is_found_and_watched(argument, values, expected):
    job = {"command": {"run": [*CAT, argument.replace("HERE", str(Path.cwd()))]}, "sweep": {"f": values}}
    assert compute(job)[0] == expected
    begun = load_job(job)
    for name in ("data/a.txt", "data/7.txt", "../outer.txt"):
        write(Path(name), "9")
    with pytest.raises(InputError, match=r"different job: the content of .*\.txt"):
        compute(job)
    with pytest.raises(Halt, match="was changed or removed while the job ran"):
        compute(begun, "other.h5")


def test_files_in_templates_and_scenarios_are_watched_and_more_can_be_added():
    write(Path("run.sh"), "cat data/{{ place.name }}.txt")
    job = {"command": {"run": ["sh", "run.sh"], "templates": ["run.sh"]}}
    places = {"a": {"place": {"name": "a"}}, "b": {"place": {"name": "7"}}}
    compute(job | {"scenarios": {"where": {"a": places["a"]}}})
    job["scenarios"] = {"where": places}
    assert compute(job)[0] == [1, 3]
    write(Path("data/7.txt"), "9")
    with pytest.raises(InputError, match=r"the content of data/7\.txt"):
        compute(job)


def test_files_that_the_program_writes_are_not_taken_for_inputs():
    write(Path("out_1"), "old")
    write(Path("log_1"), "begun")
    run = ["sh", "-c", "echo $0 | tee $1 $2", "{{ x }}", "out_{{ x }}", f"{Path.cwd()}/log_{{{{ x }}}}"]
    job = load_job({"command": {"run": run, "output": "out_{{ x }}"}, "sweep": {"x": [1, 2]}})
    assert compute(job)[0] == [1, 2]
    assert Path("out_1").read_text() == "old"
    assert "taken for outputs" in job.notes[0]


def test_a_long_whole_number_among_fractions_keeps_its_digits():
    write(Path("points.csv"), "x\n2.5\n12345678901234567")
    compute({"command": ECHO, "points": {"file": "points.csv"}})
    assert "<12345678901234567|12345678901234567>" in str(hpcopt.load("store.h5")["value"].values.ravel().tolist())

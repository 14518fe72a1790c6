"""Shards join into the store that one run would have written."""

import re
from pathlib import Path

import pytest
from commands import assert_same_results, hpcopt_in, opened
from faults.rig import calls, files_in, function_job, kernel_job
from store.synthetic import checked_runs, payload, study

import hpcopt
from hpcopt.store import Store
from hpcopt.store.writer import Writer


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shards(count, **options):
    return [hpcopt.run("job.toml", shard=(n, count), quiet=True, **options).store for n in range(1, count + 1)]


@pytest.mark.parametrize("make", [function_job, kernel_job])
def test_merged_shards_are_the_store_of_one_run(tmp_path, make):
    make(tmp_path)
    parts = shards(3)
    before = files_in(Path("results"))
    merged = hpcopt.merge(parts[::-1], "merged.h5")
    assert sum(hpcopt.status(part).done for part in parts) == merged.done == merged.total
    assert files_in(Path("results")) == before
    hpcopt.run("job.toml", "single.h5", quiet=True)
    assert_same_results("merged.h5", "single.h5")
    assert opened("merged.h5").attrs["study"] == opened("single.h5").attrs["study"]


def test_shards_can_come_late_or_twice_and_the_rest_can_be_run(tmp_path):
    function_job(tmp_path)
    parts = shards(4)
    assert "12 are missing" in hpcopt_in(tmp_path, "merge", parts[0], "-o", "merged.h5", expect=75).stdout
    assert hpcopt.merge([*parts[:3], parts[1], "merged.h5"], "merged.h5").done == 12
    calls(tmp_path)
    hpcopt.run("job.toml", "merged.h5", quiet=True)
    assert calls(tmp_path) == 4
    hpcopt.run("job.toml", "single.h5", quiet=True)
    assert_same_results("merged.h5", "single.h5")


def test_journals_are_merged_too_and_ties_go_to_the_lowest_run():
    whole = study(count=12)
    for part in range(2):
        with Writer(Path(f"{part}.h5"), whole) as writer:
            writer.append(payload(whole, range(part, whole.total, 2)))
    hpcopt.merge(["0.h5", "1.h5"], "merged.h5")
    assert len(checked_runs("merged.h5")) == whole.total


def test_failures_are_kept_until_some_store_has_a_success(tmp_path, monkeypatch):
    function_job(tmp_path)
    monkeypatch.setenv("TROUBLE", "raise")
    hpcopt.merge(shards(2), "merged.h5")
    with Store("merged.h5") as store:
        assert [failure[:2] for failure in store.failures()] == [(n, "ValueError: five is unlucky") for n in (10, 11)]
    monkeypatch.delenv("TROUBLE")
    assert hpcopt.merge(shards(2, retry_failed=True), "merged.h5")[:3] == (16, 0, 0)


@pytest.mark.parametrize(
    ("change", "named"), [({"runs.seed": 2}, "runs.seed"), ({"runs.count": 3}, "runs.count"), ({"function.y": 2}, "y")]
)
def test_shards_of_different_jobs_are_refused(tmp_path, change, named):
    function_job(tmp_path)
    first = hpcopt.run("job.toml", shard=(1, 2), quiet=True).store
    second = hpcopt.run("job.toml", shard=(2, 2), overrides=change, quiet=True).store
    with pytest.raises(hpcopt.InputError, match=f"different jobs: .*{re.escape(named)} is"):
        hpcopt.merge([first, second], "merged.h5")
    assert not list(tmp_path.glob("merged*"))
    before = files_in(first.parent)
    with pytest.raises(hpcopt.InputError, match="different job"):
        hpcopt.merge([first], second)
    assert files_in(first.parent) == before


def test_growing_a_merged_study_in_shards_repeats_no_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job, whole = function_job(tmp_path), tmp_path / "results" / "job.h5"
    for shards, count, computed in ((2, 2, 16), (2, 5, 24), (3, 6, 8)):
        parts = [
            hpcopt.run(job, shard=(n + 1, shards), overrides={"runs.count": count}, quiet=True) for n in range(shards)
        ]
        assert calls(tmp_path) == computed
        assert {part.exit_status for part in parts} == {0}
        assert hpcopt.merge([part.store for part in parts], whole).done == 8 * count
    assert_same_results(whole, hpcopt.run(job, "alone.h5", overrides={"runs.count": 6}, quiet=True).store)

"""`runs.skip`: what a rule means, and what becomes of the points that it leaves out."""

import itertools

import numpy as np
import pytest
from commands import assert_same_results, opened
from in_process import fill

import hpcopt
from hpcopt import InputError, analysis
from hpcopt.api.inspecting import status_lines
from hpcopt.job import load_job

AXES = {"a": [0, 0.1, 0.2, 0.7], "b": [0, 0.2, 0.3], "kind": ["x", "y`"], "on": [True, False]}


def anything(**values):
    return 1.0


def skipped(rule, **tables):
    tables = {"function": {"call": anything, "lambda": 2, "list": [1]}, "sweep": AXES, "runs": {"skip": rule}} | tables
    study = load_job(tables).study
    return study.is_skipped(np.arange(study.points)).tolist()


@pytest.mark.parametrize(
    ("rule", "holds"),
    [
        ("a > b", lambda a, b, kind, on: a > b),
        ("0 < a <= b", lambda a, b, kind, on: 0 < a <= b),
        ("a + b > 0.3", lambda a, b, kind, on: round(a + b, 9) > 0.3),
        ("b - a - 0.2 == 0", lambda a, b, kind, on: round(b - a, 9) == 0.2),
        ("b == 0 or a / b > 2", lambda a, b, kind, on: b == 0 or a / b > 2),
        ("a / b > 2 and b != 0", lambda a, b, kind, on: b != 0 and a / b > 2),
        ("kind == 'y`' and not on", lambda a, b, kind, on: kind == "y`" and not on),
        ("on == true and\n a not in [0, 0.7]  # why", lambda a, b, kind, on: on and a not in (0, 0.7)),
        ("abs(-a) ** `lambda` * 4 >= max(b, 0.1, min(a, 0))", lambda a, b, kind, on: a * a * 4 >= max(b, 0.1)),
        (["function.a == 0.7", 'kind in ["x"]'], lambda a, b, kind, on: a == 0.7 or kind == "x"),
        ("a > 9 ** 9 ** 9 ** 9", lambda a, b, kind, on: False),
    ],
)
def test_a_rule_means_what_it_says(rule, holds):
    assert skipped(rule) == [holds(*point) for point in itertools.product(*AXES.values())]


def test_a_rule_sees_labels_and_the_values_behind_them():
    scenarios = {"policy": {"none": {"cut": 0}, "masks": {"cut": 0.2}, "closed": {"cut": 0.9}}}
    assert skipped("policy == 'none' or cut > 0.5", sweep={}, scenarios=scenarios) == [True, False, True]
    tables = {"function": {"call": anything}, "scenarios": scenarios, "runs": {"skip": "policy == 'mask'"}}
    assert "'mask' matches nothing" in load_job(tables).notes[0]


def test_a_rule_covers_a_grid_of_several_blocks():
    sweep = {"a": list(range(3)), "b": list(range(700)), "c": list(range(601))}
    study = load_job({"function": {"call": anything}, "sweep": sweep, "runs": {"skip": "b > a + c"}}).study
    a, b, c = np.indices(study.shape).reshape(3, -1)
    np.testing.assert_array_equal(study.is_skipped(np.arange(study.points)), b > a + c)
    kept = np.flatnonzero(b <= a + c)
    assert (study.kept_points, study.kept([len(kept) - 1, 0, 400_000])) == (len(kept), kept[[-1, 0, 400_000]].tolist())


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("a = b", "Compare with =="),
        ("lambda > 1", "backquotes"),
        ("a", "'a' is a number, where true or false is expected"),
        ("aa > 1", "Did you mean 'a'"),
        ("kind == x", "a text needs quotes"),
        ("kind == 1", "compares a text with a number"),
        ("kind < 'y'", "orders what is not a number"),
        ("kind * 9 == 'x'", "is a text, where a number is expected"),
        ("list == 1", "Test the label"),
        ("a / b > 1", "cannot be decided at a=0.0, b=0.0"),
        ("kind != 'X'", "nothing is left to run\n.*Did you mean 'x'"),
        ("len(kind) > 1", "is not allowed"),
        ("a.real.imag > 1", "is not allowed"),
        ("[a for a in [1]] == 1", "is not allowed"),
        ("a > 1" + "0" * 400, "too large"),
        ("-" * 60 + "a > 1", "nested more than"),
        ("(" * 900 + "a" + ")" * 900, "cannot read it"),
        ("a > 1 or " * 300, "at most 2,000 characters"),
        ("", "runs.skip = ''"),
        (3, "expected a condition in quotes"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_rule_is_explained(rule, message):
    with pytest.raises(InputError, match=message):
        skipped(rule)


def width(low, high, rng):
    if low > high:
        raise ValueError("no such interval")
    return {"width": high - low + rng.random(), "ends": [low, high], "kind": "open" if low < high else "shut"}


def job(rule, count=2, high=(1, 2, 3)):
    sweep = {"low": [1, 2, 3], "high": list(high)}
    return {"function": {"call": width}, "sweep": sweep, "runs": {"count": count, "skip": rule}}


def run(store, rule, **options):
    return fill(job(rule, **options), store)


def test_skipped_points_are_neither_missing_nor_failed(tmp_path):
    store, *counts = hpcopt.run(job("low > high"), tmp_path / "s.h5", quiet=True)
    assert counts == [12, 0, 12, 12, 0]
    assert hpcopt.status(store)[:4] == (12, 0, 0, 12)
    assert status_lines(store)[2] == analysis.summary(store)[-1] == "Skipped by runs.skip: 3 of 9 points."
    assert not any("Unfinished" in line or "repeat" in line for line in analysis.summary(store) + status_lines(store))
    status = opened(store).status
    assert status.sel(run=0).values.tolist() == [[1, 1, 1], [3, 1, 1], [3, 3, 1]]
    assert status.attrs["flag_meanings"].split()[3] == "skipped"


def test_tightening_loses_nothing_and_loosening_computes_only_what_is_new(tmp_path):
    store = tmp_path / "s.h5"
    assert run(store, []).failed == 6
    assert hpcopt.run(job("low >= high"), store, retry_failed=True, quiet=True)[1:] == (6, 0, 6, 0, 0)
    assert "keeps 6 finished runs" in analysis.summary(store)[-1]
    assert not any("Failed" in line for line in status_lines(store))
    assert opened(store).width.equals(opened(run(tmp_path / "tight.h5", "low >= high").store).width)
    assert run(store, "low >= high", count=3, high=(4, 3, 2, 1)).computed == 3 + 9
    assert run(store, "low > high", count=3, high=(4, 3, 2, 1)).computed == 3
    assert_same_results(store, run(tmp_path / "fresh.h5", "low > high", count=3, high=(4, 3, 2, 1)).store)
    assert run(store, [], count=3, high=(4, 3, 2, 1))[1:5] == (27, 9, 36, 3)
    assert "no such interval" in "".join(status_lines(store))


def test_runs_that_are_set_aside_still_guard_their_store(tmp_path):
    store = run(tmp_path / "s.h5", "low != high").store
    assert run(store, "low <= high")[1:3] == (0, 6)
    with pytest.raises(InputError, match="holds a different job"):
        fill(job("low <= high"), store, {"runs.seed": 2})
    assert run(store, "low != high")[1:5] == (6, 0, 6, 0)


def test_shards_merge_if_they_skip_the_same_points(tmp_path):
    parts = [hpcopt.run(job("low > high"), tmp_path / f"{n}.h5", shard=(n, 2), quiet=True).store for n in (1, 2)]
    assert hpcopt.merge(parts[:1], tmp_path / "merged.h5")[:4] == (6, 0, 6, 12)
    assert hpcopt.merge(parts, tmp_path / "merged.h5")[:4] == (12, 0, 0, 12)
    assert_same_results(tmp_path / "merged.h5", run(tmp_path / "whole.h5", "high < low").store)
    run(parts[1], "low >= high")
    with pytest.raises(InputError, match="leaves out other points"):
        hpcopt.merge(parts, tmp_path / "other.h5")


@pytest.mark.long
def test_a_race_is_that_of_the_points_that_are_left(tmp_path):
    def trial(chance, rng):
        return {"cost": float(rng.random() > chance)}

    def race(name, chances, rule):
        tables = {"function": {"call": trial}, "sweep": {"chance": chances}, "runs": {"count": 128, "skip": rule}}
        return hpcopt.run(tables | {"racing": {}, "success": {"reference": 0}}, tmp_path / name, quiet=True)

    ruled, listed = race("a.h5", [1, 0.1, 0.5, 0.98, 2], "chance >= 1"), race("b.h5", [0.1, 0.5, 0.98], [])
    assert ruled[1:] == listed[1:]
    assert ruled.done < ruled.total
    assert analysis.summary(ruled.store)[:-1] == analysis.summary(listed.store)
    assert "The race is over" in status_lines(ruled.store)[-1]


@pytest.mark.long
def test_skipped_points_are_not_checked_and_keep_their_best_runs(tmp_path):
    tables = {"problem": {"name": "sir1p", "horizon": 4}, "solver": {"name": "ce"}, "runs": {"count": 2}}
    tables["sweep"] = {"elite": [30, 2], "samples": [10, 40]}
    with pytest.raises(InputError, match="at elite=30, samples=10"):
        load_job(tables)
    store, loose, tight = tmp_path / "s.h5", {"runs.skip": "elite > samples"}, {"runs.skip": "elite > 2"}
    before = opened(fill(tables, store, loose).store)
    fill(tables, store, tight)
    assert opened(store).best_cost.isnull().values.tolist() == [[True, True], [False, False]]
    assert fill(tables, store, loose).computed == 0
    assert opened(store).equals(before)

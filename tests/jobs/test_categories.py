"""Choices, conditional ranges and blank cells in [points]."""

import math
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from commands import assert_same_results, opened
from in_process import fill

import hpcopt
from hpcopt import InputError, analysis
from hpcopt.job import load_job

STRATEGY = {"choices": ["a", "b"]}
IF_B = 'strategy == "b"'
RANGES = {
    "strategy": STRATEGY,
    "rate": {"start": 0.1, "stop": 2, "when": IF_B},
    "depth": {"start": 1, "stop": 9, "integer": True, "when": "rate > 1"},
    "x": [0, 1],
}


def model(rng, strategy="a", rate="auto", depth=None, x=0, limit=math.inf, on=None, sizes=(1, 2), solver="s"):
    assert isinstance(sizes, tuple | int)
    return {"value": rng.random() + x + (3 if rate == "auto" else rate) + (depth or 0), "is_int": isinstance(x, int)}


def job(ranges, count=32, method="sobol", function=model, **tables):
    return {"function": {"call": function}, "points": {"method": method, "count": count, "ranges": ranges}} | tables


def points(tables):
    study = load_job(tables).study
    return [{key[9:]: value for key, value in study.swept(point).items()} for point in range(study.points)]


@pytest.mark.parametrize("method", ["sobol", "lhs"])
def test_choices_are_covered_evenly_and_keep_their_types(method):
    choices = {"strategy": ["a", "b", "c", "d"], "on": [True, False], "depth": [3, 5], "rate": ["auto", 0.5, 1.5, True]}
    choices["solver"] = ["s", "t"]  # which is also the name of a section
    found = points(job({name: {"choices": one} for name, one in choices.items()} | {"x": [0, 1]}, 64, method))
    for name, one in choices.items():
        assert Counter(repr(point[name]) for point in found) == dict.fromkeys(map(repr, one), 64 // len(one))


@pytest.mark.parametrize(
    ("when", "holds"),
    [
        ("rate > 1", lambda rate: rate != "auto" and rate > 1),
        ("not rate > 1", lambda rate: rate != "auto" and rate <= 1),
        ('rate == "auto" or function.rate > 1', lambda rate: rate == "auto" or rate > 1),
        ('rate in ["auto", 7]', lambda rate: rate == "auto"),
        ('rate != 7 and solver == "s"', lambda rate: True),
    ],
)
def test_a_condition_may_name_a_conditional_range(when, holds):
    for point in points(
        job({"depth": {"choices": [4, 5], "when": when}} | {k: RANGES[k] for k in ("rate", "x", "strategy")})
    ):
        assert (point["rate"] == "auto") == (point["strategy"] == "a")
        assert (point["depth"] is not None) == holds(point["rate"])


def test_points_that_coincide_are_kept_once():
    found = points(job({"strategy": STRATEGY, "rate": RANGES["rate"]}))
    assert Counter(point["strategy"] for point in found) == {"a": 1, "b": 16}


def test_a_run_at_a_default_has_the_bits_of_a_job_without_the_parameter(tmp_path):
    ranges = {name: {"start": 1, "stop": 2, "when": IF_B} for name in ("rate", "depth", "x", "limit")}
    ranges |= {"on": {"choices": [True, False], "when": IF_B}, "sizes": {"choices": [1, 2], "when": IF_B}}
    sample = fill(job(ranges | {"strategy": STRATEGY}, 8, runs={"count": 2}), tmp_path / "sample.h5")
    plain = hpcopt.load(fill({"function": {"call": model}, "runs": {"count": 2}}, tmp_path / "plain.h5").store)
    data = hpcopt.load(sample.store)
    (place,) = np.flatnonzero(data.strategy == "a")
    assert sample.failed == 0
    np.testing.assert_array_equal(data.value[place], plain.value)
    assert data.is_int[place].all()
    with hpcopt.store.Store(sample.store) as store:
        stored = [store.study.swept(place)[f"function.{name}"] for name in ranges]
    assert repr(stored) == repr(["auto", None, 0, math.inf, None, [1, 2]])


def test_a_sample_grows_and_is_shown(tmp_path):
    store = fill(job(RANGES, 16), tmp_path / "grown.h5").store
    assert fill(job(RANGES), store).computed == 16
    assert_same_results(store, fill(job(RANGES), tmp_path / "fresh.h5").store)
    data, table = opened(store), pd.read_csv(hpcopt.export(store, tmp_path / "table.csv"))
    np.testing.assert_array_equal(np.isnan(data.rate), data.strategy == "a")
    np.testing.assert_allclose(table.rate, data.rate)
    (axes,) = analysis.figure(store, x="rate").axes
    assert axes.get_xticklabels()[0].get_text() == "auto"
    assert max(np.isfinite(line.get_xdata()).sum() for line in axes.lines) == 32
    (axes,) = analysis.figure(store, x="x", select={"rate": "auto"}).axes
    assert len(axes.lines[0].get_xdata()) == 16
    summary = "\n".join(analysis.summary(store))
    assert "no rank correlations" in summary
    assert "nan" not in summary
    with pytest.raises(InputError, match="rate has a `when`"):
        analysis.sensitivity(store)


def test_runs_skip_sees_the_defaults():
    study = load_job(job(RANGES, runs={"skip": 'rate == "auto" or rate > 1'})).study
    rates = study.axes[0].parameters["function.rate"]
    assert study.is_skipped(np.arange(32)).tolist() == [rate == "auto" or rate > 1 for rate in rates]


def test_blank_cells_keep_the_default_or_the_value_of_the_job(tmp_path):
    (tmp_path / "points.csv").write_text("strategy,rate,x\na,,\n,,\nb,0.5,0.25\n,,2\nb,1,\n")
    tables = {"function": {"call": model, "x": 2}, "points": {"file": str(tmp_path / "points.csv")}}
    assert [list(point.values()) for point in points(tables)] == [["a", "auto", 2], ["b", 0.5, 0.25], ["b", 1, 2]]
    assert any("4 rows give 3 points" in note for note in load_job(tables).notes)


def test_settings_of_a_solver_that_are_automatic_by_default():
    tables = {"problem": {"name": "sir1p"}, "solver": {"name": "de"}}
    ranges = {"stall": {"choices": [5, 9]}, "population": {"start": 4, "stop": 40, "when": "stall == 9"}}
    sample, plain = load_job(tables | {"points": {"count": 8, "ranges": ranges}}), load_job(tables, {"solver.stall": 5})
    sizes = sample.study.axes[0].parameters["solver.population"]
    assert Counter(map(type, sizes)) == {int: 4, str: 1}
    assert sample.key(sizes.index("auto")) == plain.key(0)


def test_sobol_indices_of_a_category(tmp_path):
    def shifted(strategy, x):
        return {"b": 0, "a": 1, "c": 0.5}[strategy] + x

    tables = job({"x": [0, 1], "strategy": {"choices": ["b", "a", "c"]}}, 256, "saltelli", shifted)
    found = analysis.sensitivity(fill(tables, tmp_path / "store.h5").store)
    np.testing.assert_allclose(found.total.sel(parameter=["x", "strategy"]), [1 / 3, 2 / 3], atol=0.03)
    tables["points"]["method"] = "lhs"
    with pytest.raises(InputError, match="the choices of strategy have no order"):
        analysis.sensitivity(fill(tables, tmp_path / "lhs.h5").store)


def when(condition, **more):
    return job({"strategy": STRATEGY, "x": {"start": 0, "stop": 1, "when": condition}}, **more)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (when("x > 0.5"), "circle: x depends on x"),
        (
            job(RANGES | {"strategy": STRATEGY | {"when": "depth > 2"}}),
            "circle: .*rate depends on strategy|strategy depends on depth",
        ),
        (when('stratgy == "b"'), r"points.ranges.x.when = .*Did you mean 'strategy'"),
        (when("strategy > 1"), "orders what is not a number"),
        (when("depth == 1", sweep={"depth": [1, 2]}), "function.depth, which varies on another axis"),
        (when("1 / 0 > 1"), "cannot be decided"),
        (when(True), "expected a condition in quotes"),
        (when(IF_B, method="saltelli"), "Sobol indices need parameters that vary independently"),
        (when(IF_B, function=lambda strategy, x: 0), r"function.x has no default.*under \[function\]"),
        (job({"x": {"choices": [1, 1.0]}}), "a list of different"),
        (job({"x": {"choices": []}}), "a list of different"),
        (job({"x": {"choices": [1, 2], "start": 0}}), "unknown key points.ranges.x.start"),
        (job({"strategy": ["a", "b"]}), r"or \{ choices = "),
    ],
)
def test_messages(tables, message):
    with pytest.raises(InputError, match=message):
        load_job(tables)


def test_a_condition_that_never_holds_is_pointed_out():
    notes = "\n".join(load_job(when('strategy == "bb"')).notes)
    assert "'bb' matches nothing" in notes
    assert "holds at no point, so x is always 0" in notes

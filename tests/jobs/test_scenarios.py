"""Labelled values, scenarios, and lists that vary together. All data is synthetic."""

import numpy as np
import pytest
import xarray as xr
from commands import assert_same_results, hpcopt_in, needs_mpi, opened, write
from in_process import fill

import hpcopt
from hpcopt import InputError, analysis
from hpcopt.job import load_job
from hpcopt.parameters import parse_assignments


def model(rng, size=1, weights=(1, 2), rates=None):
    total = size * sum(weights) + (rates or {}).get("birth", 0)
    is_tuple = isinstance(weights, tuple)
    if not is_tuple:
        weights.append(1000)  # must not reach the next run
    return {"total": total, "draw": rng.random(), "is_tuple": is_tuple}


def job(function=None, **tables):
    return {"function": {"call": model, **(function or {})}, "runs": {"count": 2}} | tables


POLICY = {"none": {}, "heavy": {"size": 10, "weights": [3, 4]}, "births": {"rates": {"birth": 0.5}}}


def test_the_store_has_the_label_and_the_function_gets_the_value(tmp_path):
    sweep = {"weights": {"flat": [1, 1], "step": [0, 0, 5]}, "rates": {"low": {"birth": 10}, "high": {"birth": 20}}}
    found = opened(fill(job(sweep=sweep), tmp_path / "s.h5").store)
    assert (list(found.weights.values), list(found.rates.values)) == (["flat", "step"], ["low", "high"])
    assert found.total.values.tolist() == [[[12, 12], [22, 22]], [[15, 15], [25, 25]]]


def test_a_scenario_takes_what_it_does_not_set_from_the_job_or_the_default(tmp_path):
    found = opened(fill(job({"size": 2}, scenarios={"policy": POLICY}), tmp_path / "s.h5").store)
    assert found.total.to_pandas()[1].to_dict() == {"none": 6, "heavy": 70, "births": 6.5}
    assert found.is_tuple.sel(run=0).values.tolist() == [1, 0, 1]


def test_lists_vary_together(tmp_path):
    lists = {"size": {"start": 1, "stop": 3, "step": 1}, "weights": [[1], [1], [2, 3]]}
    store = fill(job(together={"course": lists}), tmp_path / "s.h5").store
    found = opened(store).total.sel(run=1)
    assert (found.dims, found.values.tolist(), found["size"].values.tolist()) == (("course",), [1, 2, 15], [1, 2, 3])
    assert found.weights.values.tolist() == ["[1]", "[1]", "[2, 3]"]
    grown = job(together={"course": {"size": [3, 9, 2, 1], "weights": [[2, 3], [1], [1], [1]]}})
    assert fill(grown, store).computed == 2
    assert opened(store).total.sel(run=1).values.tolist() == [15, 9, 2, 1]


def test_a_key_follows_the_values_however_they_are_given():
    def key(cell, function=None, **tables):
        return load_job(job(function, **tables)).key(cell)

    expected = key(1, {"size": 10, "weights": [3, 4]})
    assert key(3, scenarios={"policy": POLICY}) == expected
    assert key(1, scenarios={"other": {"renamed": {"weights": [3.0, 4], "function": {"size": 10}}}}) == expected
    assert key(3, {"size": 10}, sweep={"weights": {"a": [1], "b": [3, 4]}}) == expected
    assert key(3, {"size": 10}, sweep={"weights": [[1], [3, 4]]}) == expected
    assert key(1, together={"both": {"size": [10], "weights": [[3, 4]]}}) == expected
    assert key(1, scenarios={"policy": POLICY}) == key(1) != expected


def test_scenarios_can_be_added_reordered_and_renamed(tmp_path):
    store = fill(job(), tmp_path / "s.h5").store
    assert fill(job(scenarios={"policy": {"heavy": POLICY["heavy"], "usual": {}}}), store).computed == 2
    assert fill(job(scenarios={"policy": POLICY}), store).computed == 2
    assert_same_results(store, fill(job(scenarios={"policy": POLICY}), tmp_path / "fresh.h5").store)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (
            {"heavy": {"size": 10, "weights": [3, 5]}},
            r"'heavy', function.weights is \[3, 5\], but the store has \[3, 4",
        ),
        ({"heavy": POLICY["births"], "births": POLICY["heavy"]}, "under policy = 'heavy'"),
        ({"heavy": {"size": 11}, "formerly": POLICY["heavy"]}, "under policy = 'heavy'"),
        ({"none": {"size": 5}, "usual": {}}, "'none', function.size is 5, but the store has 1"),
    ],
)
def test_a_label_cannot_change_its_meaning(tmp_path, changed, message):
    store = fill(job(scenarios={"policy": POLICY}), tmp_path / "s.h5").store
    before = store.read_bytes()
    with pytest.raises(InputError, match=message):
        fill(job(scenarios={"policy": POLICY | changed}), store)
    assert store.read_bytes() == before


def test_overrides():
    def values(tables, *assignments):
        study = load_job(tables, parse_assignments(list(assignments), "--set")).study
        return [(one["function.size"], one["function.weights"]) for one in map(study.values, range(study.points))]

    scenarios = job(scenarios={"policy": POLICY})
    assert values(scenarios, "function.size=2") == [(2, [1, 2]), (10, [3, 4]), (2, [1, 2])]
    assert values(scenarios, "scenarios.policy.heavy.size=7", "scenarios.policy.new.size=8")[1::2] == [
        (7, [3, 4]),
        (8, [1, 2]),
    ]
    together = job({"size": 4}, together={"both": {"function": {"weights": [[1], [2]]}}})
    assert values(together, "together.both.size=[5, 6]") == [(5, [1]), (6, [2])]
    assert values(together, "function.weights=[9]") == [(4, [9])]
    assert values(job(sweep={"weights": {"a": [1]}}), "sweep.weights.b=[2]") == [(1, [1]), (1, [2])]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"scenarios": {"masks": {"size": 2}}}, r"such as \[scenarios.policy\]"),
        ({"scenarios": {"policy": {"a": {}}}}, "no scenario sets a parameter"),
        ({"scenarios": {"policy": {"a": {"sise": 2}}}}, "scenarios.policy.a.sise.*Did you mean 'size'"),
        ({"scenarios": {"policy": {"a": {}, "b": {"size": 1.0}}}}, "'a' and 'b' have the same values"),
        ({"scenarios": {"policy": {"a": {"size": 2, "function.size": 3}}}}, "set twice"),
        ({"scenarios": {"policy": {" ": {"size": 2}}}}, "has the label ' '"),
        ({"scenarios": {"run": {"a": {"size": 2}}}}, "its own use for 'run'"),
        ({"scenarios": {"a/b": {"a": {"size": 2}}}}, "cannot name an axis"),
        ({"scenarios": {"policy": POLICY}, "sweep": {"size": [1]}}, "swept twice"),
        ({"scenarios": {"size": {"a": {"weights": [1]}}}, "sweep": {"size": [1]}}, "'size' names both"),
        ({"function": {"size": 3}, "scenarios": {"policy": {"a": {"size": 2}}}}, "also set by function.size"),
        (
            {"function": {"call": lambda x: x}, "scenarios": {"p": {"a": {}, "b": {"x": 2}}}},
            "p.a needs a value for 'x'",
        ),
        ({"together": {"size": [1, 2]}}, r"such as \[together.course\]"),
        ({"together": {"both": {"size": [1, 2], "weights": [[1]]}}}, "size has 2, weights has 1"),
        ({"together": {"both": {"size": [1, 1], "weights": [[1], [1]]}}}, "twice"),
        ({"together": {"size": {"size": [1, 2], "rates": [1, 2]}}}, "'size' names both"),
        ({"sweep": {"size": {"from": 1, "to": 5}}}, "expected start, stop"),
        ({"sweep": {"size": {"begin": 1, "stop": 5, "scale": "log"}}}, "unknown key sweep.size.begin"),
    ],
)
def test_mistakes_are_named(tables, message):
    with pytest.raises(InputError, match=message):
        load_job(job(**tables))


def test_an_axis_cannot_share_its_name_with_a_result(tmp_path):
    for _ in ("new store", "store with results"):
        with pytest.raises(InputError, match="'total' names both an axis and a result"):
            fill(job(scenarios={"total": POLICY}), tmp_path / "s.h5")
        assert fill(job(scenarios={"policy": POLICY}), tmp_path / "s.h5").done == 6


def test_a_label_finds_its_point(tmp_path):
    tables = job(scenarios={"policy": POLICY})
    store = fill(tables, tmp_path / "s.h5").store
    replayed = hpcopt.replay(tables, {"policy": "heavy"}, 1, store=store)
    assert (replayed.total.item(), replayed.attrs["stored"]) == (70, "identical")
    drawn = analysis.figure(store, variable="total", select={"policy": "heavy,births"})
    assert drawn.axes[0].lines[0].get_ydata().tolist() == [70, 3.5]
    assert hpcopt.export(store, tmp_path / "s.csv").read_text().splitlines()[3].startswith("heavy,0,done")


@pytest.mark.long
def test_scenarios_of_controls_and_of_solvers(tmp_path):
    plans = {"idle": {}, "early": {"u": [0.25, 0.25, 0]}, "longer": {"horizon": 6, "u": 0.25}}
    tables = {"problem": {"name": "sir1p", "horizon": 4}, "simulate": {}, "scenarios": {"plan": plans}}
    costs = opened(fill(tables, tmp_path / "plans.h5").store).cost.values.ravel().tolist()
    given = [(None, 4), ([0.25, 0.25, 0], 4), (0.25, 6)]
    assert costs == [hpcopt.cost("sir1p", controls, horizon=horizon) for controls, horizon in given]

    cases = {"short": {"horizon": 4, "alpha": 0.5}, "slow": {"horizon": 4, "alpha": 0.9}, "long": {"horizon": 6}}
    tables = {"problem": {"name": "sir1p"}, "solver": {"name": "sa", "alpha": 0.8}, "scenarios": {"case": cases}}
    store = fill(tables | {"runs": {"count": 4}}, tmp_path / "cases.h5").store
    assert opened(store).cost.sel(case="long", run=3) == hpcopt.solve("sir1p", "sa", run=3, horizon=6, alpha=0.8).cost
    references = analysis.hit_rate(store).reference.values
    assert references[0] == references[1] != references[2]


@pytest.mark.long
def test_a_table_that_is_edited_under_its_label_is_refused(tmp_path):
    problem = hpcopt.CostFunction(lambda x, p: (x[0] - p.aim[0]) ** 2 + p.aim[1], [(0, 9)], parameters={"aim": [0, 0]})
    aims = {"near": [1, 2], "far": str(write(tmp_path / "far.csv", "7\n8\n"))}
    tables = {"problem": {"name": problem}, "solver": {"name": "de"}, "sweep": {"aim": aims}}
    store = fill(tables, tmp_path / "s.h5").store
    np.testing.assert_allclose(opened(store).best_cost.sel(aim=["near", "far"]), [2, 8], atol=1e-4)
    write(tmp_path / "far.csv", "7\n9\n")
    with pytest.raises(InputError, match=r"the numbers of problem\.aim in"):
        fill(tables, store)


@needs_mpi
@pytest.mark.long
def test_the_example_gives_the_same_store_under_mpi_and_in_parts(tmp_path):
    path, small = hpcopt.example("scenarios", tmp_path), {"runs.count": 3, "function.people": 200}
    told = hpcopt_in(tmp_path, "run", path, *(f"--set={key}={value}" for key, value in small.items()), ranks=3).stdout
    assert "108 of 108 runs done" in told
    assert "died out in" in told
    parts = [fill(path, tmp_path / f"{n}.h5", small, slice(n, None, 2)).store for n in (1, 0)]
    assert hpcopt.merge(parts, tmp_path / "merged.h5")[:4] == (108, 0, 0, 108)
    xr.testing.assert_equal(hpcopt.load(tmp_path / "merged.h5"), hpcopt.load(tmp_path / "results/scenarios.h5"))
    assert_same_results(tmp_path / "merged.h5", tmp_path / "results/scenarios.h5")

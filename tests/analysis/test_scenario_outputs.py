"""Texts, skipped points and lists that vary together in plans, replays, tables and figures. All data is synthetic."""

import numpy as np
import pandas as pd
import pytest
from commands import JOBS, opened
from in_process import fill

import hpcopt
from hpcopt import InputError, analysis


def trial(dose, days, limit, rng):
    assert dose <= limit
    return {"load": dose * days, "outcome": "=cured" if dose > 1 else "malade à vie", "day": 3 if dose > 2 else "never"}


JOB = {
    "function": {"call": trial},
    "sweep": {"limit": [2, 3]},
    "together": {"course": {"dose": [3, 1, 2], "days": [5, 20, 7]}},
    "runs": {"count": 2, "skip": "dose > limit"},
}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return fill(JOB, tmp_path_factory.mktemp("scenarios") / "s.h5").store


def test_a_plan_samples_and_counts_only_what_is_left():
    found = hpcopt.plan(JOB | {"runs": {"count": 2, "skip": "dose != 2 or limit == 2"}}, seconds=0.2)
    assert (found.points, found.runs, found.sampled_runs) == (1, 2, 2)


def test_a_replay_gives_texts_and_refuses_a_skipped_point(store):
    found = hpcopt.replay(JOB, {"limit": 2, "dose": 1}, store=store)
    assert (found.outcome, found.day, found.attrs["stored"]) == ("malade à vie", "never", "identical")
    with pytest.raises(InputError, match=r"runs\.skip leaves out limit=2, dose=3"):
        hpcopt.replay(JOB, {"limit": 2, "dose": 3}, store=store)


def test_tables_have_texts_and_no_skipped_rows(store, tmp_path):
    def table(**options):
        return pd.read_csv(hpcopt.export(store, tmp_path / "t.csv", **options))

    expected = np.repeat(["malade à vie", "'=cured", "'=cured", "malade à vie", "'=cured"], 2).tolist()
    assert table().outcome.tolist() == table(variable="outcome").outcome.tolist() == expected
    for points in (table(per="point"), table(per="point", variable="outcome")):
        assert points.filter(like="outcome").to_dict("list") == {
            "outcome[=cured]": [0, 2, 2, 0, 2],
            "outcome[malade à vie]": [2, 0, 0, 2, 0],
        }


def test_figures_have_shares_along_the_first_list_and_mark_what_is_skipped(store):
    drawn = analysis.figure(store, variable="outcome", select={"outcome": "=cured", "limit": 2})
    assert drawn.axes[0].get_xlabel() == "dose"
    np.testing.assert_array_equal(drawn.axes[0].lines[0].get_xydata(), [[1, 0], [2, 100], [3, np.nan]])
    by_days = analysis.figure(store, variable="load", select={"limit": 3}, x="days").axes[0].lines[0]
    assert by_days.get_xydata().tolist() == [[5, 15], [7, 14], [20, 20]]
    for one in (drawn, analysis.figure(store, variable="load")):
        words = {text.get_text() for part in one.subfigs for legend in part.legends for text in legend.texts}
        assert words & {"skipped", "missing"} == {"skipped"}


@pytest.mark.long
def test_a_skipped_fit_is_no_failure_and_scenarios_start_from_the_fitted_values(tmp_path):
    skip = {"runs.skip": "district != 'North'", "runs.count": 4}
    fitted = hpcopt.run(JOBS / "fit_districts.toml", tmp_path / "fit.h5", overrides=skip, quiet=True).store
    assert not any("No start" in line for line in analysis.summary(fitted))
    beta = analysis.estimates(fitted).estimate.sel(district="North", parameter="beta").item()
    problem = {"name": f"{JOBS / 'seir_fit.py'}:model", "from": {"file": fitted, "district": "North"}}
    tables = {"problem": problem, "simulate": {}, "scenarios": {"policy": {"none": {}, "masks": {"beta": 0.1}}}}
    found = opened(fill(tables, tmp_path / "plans.h5").store).trajectory
    alone = opened(fill({"problem": problem | {"beta": beta}, "simulate": {}}, tmp_path / "one.h5").store).trajectory
    np.testing.assert_array_equal(found.sel(policy="none"), alone)
    assert not np.array_equal(found.sel(policy="masks"), alone)

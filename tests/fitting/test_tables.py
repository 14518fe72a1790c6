"""The table of a fit as people save it, and what is wrong with it when it is."""

import datetime

import numpy as np
import pandas as pd
import pytest
from commands import write
from fitting.synthetic_fits import FREE, fit_line, line_data, line_job

import hpcopt
from hpcopt.job import load_job

VALUES = [3.5, 1250.25, 7, 9]


def series(data, **fit):
    task = load_job(line_job(data, **{"observe": {"y": "y"}} | fit)).task
    (found,) = task.problem.data.series.values()
    return found.times[found.time].tolist(), found.value.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "t,y\n0,3.5\n7,1250.25\n14,7\n21,9",
        "Synthetic counts\n\nT;note;Y\n21;x;9\n0;;3,5\n14;;7\n7;;1.250,25\n28;;NA\n;;\nTotal;;1269,75",
        "t\ty\n2030-01-06\t3.5\n2030-01-13\t1,250.25\n2030-01-20\t7\n2030-01-27\t9",
        "t,y\n06/01/2030,3.5\n13/01/2030,1250.25\n20/01/2030,7\n27/01/2030,9",
        "t,y\n20300106,3.5\n20300113,1250.25\n20300120,7\n20300127,9",
        "t,y\n2020-W52,3.5\n2020-W53,1250.25\n2021W01,7\n2021-w2,9",
    ],
)
def test_spellings_give_the_same_series(tmp_path, text):
    assert series(write(tmp_path / "data.csv", text)) == ([0, 7, 14, 21], VALUES)


def test_frames_and_workbooks_keep_the_time_of_day(tmp_path):
    frame = pd.DataFrame({"t": pd.to_datetime("2030-01-06") + pd.to_timedelta([0, 6, 12, 36], "h"), "y": VALUES})
    frame.to_excel(tmp_path / "data.xlsx", index=False)
    frame.to_csv(tmp_path / "data.csv")
    for data in (frame, frame.set_index("t"), tmp_path / "data.xlsx", tmp_path / "data.csv"):
        assert series(data) == ([0, 0.25, 0.5, 1.5], VALUES)
    assert (
        series(frame, start=datetime.date(2030, 1, 4))[0] == series(frame, start="2030-01-04")[0] == [2, 2.25, 2.5, 3.5]
    )


def test_a_frame_of_text_is_read_like_a_file():
    frame = pd.DataFrame(
        {"t": ["6 Jan 2030", "13 Jan 2030", "20 Jan 2030", "27 Jan 2030"], "y": [3.5, "1,250.25", 7, "9"]}
    )
    assert series(frame) == ([0, 7, 14, 21], VALUES)


def test_repeated_and_unsorted_times_give_the_same_fit():
    data = pd.concat([line_data(), line_data(seed=2)])
    first, second = fit_line(data), fit_line(data.sample(frac=1, random_state=1))
    assert first.estimates.equals(second.estimates)
    assert first.values["slope"] == pytest.approx(np.polyfit(data.t, data.y, 1)[0], rel=1e-5)


def test_later_rows_are_held_out_and_blank_ones_forecast():
    data = pd.concat([line_data(), pd.DataFrame({"t": [50]})])
    found = fit_line(data, end=15, bootstrap=100)
    assert found.cost == fit_line(line_data()[:15]).cost
    results = hpcopt.load(found.store).isel(column=0, curve_step=-1)
    assert results.curve_time == 50
    assert results.curve_prediction_lower <= results.curve_lower < results.curve < results.curve_upper
    near = hpcopt.load(found.store).isel(column=0, curve_step=20)
    assert near.curve_prediction_lower < near.curve_lower - 5
    assert results.curve == pytest.approx(found.values["level"] + 50 * found.values["slope"])
    assert "of 5 held-out values" in str(found)


def test_each_group_is_fitted_as_if_alone():
    data = pd.concat([line_data(seed=2).assign(place="NA"), line_data(12).assign(place="=b<i>")])
    found = fit_line(data, by="place")
    for place, alone in data.groupby("place"):
        np.testing.assert_allclose(found.estimates.upper.sel(place=place), fit_line(alone).estimates.upper, rtol=1e-4)
    assert "=b<i>" not in hpcopt.report(found.store).read_text("utf-8")
    assert "\n'=b<i>," in hpcopt.export(found.store, found.store.with_name("a.csv"), per="point").read_text()
    assert "place=NA" in found.figure(place="NA").get_suptitle()


def test_the_figure_has_real_dates():
    data = line_data().assign(t=lambda d: pd.to_datetime("2030-01-01") + pd.to_timedelta(d.t, "D"))
    dots = fit_line(data).figure().axes[0].lines[1].get_xdata()
    assert (np.datetime64("1970-01-01") + dots.astype(int) == data.t).all()


COUNTS = {"observe": {"y": {"of": "y", "noise": "poisson"}}}


@pytest.mark.parametrize(
    ("text", "fit", "fragments"),
    [
        ("t,ys\n1,2", {}, ["row 1", "no column is headed", "Did you mean 'ys'"]),
        ("t,y\n1,2\n2,two\n3,4", {}, ["row 3", "'two' under 'y' is not a number"]),
        ("t,y\n1,2\n2,-1\n3,4", COUNTS, ["row 3", "-1 under 'y' is negative"]),
        ("t,y\n1,2\n2,1\n3,4.5", COUNTS, ["row 4", "is not whole"]),
        ("t,y\n1,0\n2,1\n3,4", {"observe": {"y": {"of": "y", "noise": "lognormal"}}}, ["row 2", "is not above 0"]),
        ("t,y,s\n1,2,1\n2,1,\n3,4,1", {"observe": {"y": {"of": "y", "sd": "s"}}}, ["row 3", "above 0 under 's'"]),
        ("t,y\n1,2\n,1\n3,4", {}, ["row 3", "nothing under 't'"]),
        ("t,y\n1,\n2,", {}, ["no rows are left"]),
        ("t,y\n1,2\n2,1\n3,4", {"end": 0}, ["no rows are left"]),
        ("t,y\n1,2\n2,1", {}, ["3 parameters", "only 2 observations"]),
        ("t,y,g\n1,2,a\n2,1,a\n3,4,a\n1,1,b", {"by": "g"}, ["only 1 observations for 'b'"]),
        ("t,y,g\n1,2,North\n2,1,north", {"by": "g"}, ["also spelt"]),
        ("t,y,g\n1,2,North\n2,1,Ｎorth.", {"by": "g"}, ["also spelt"]),
        ("t,y\n01/02/2030,2\n01/03/2030,1\n01/04/2030,4", {}, ["could be", "date_format"]),
        ("t,y\n2030-W01,2\n2030-W02,1\n2030-W60,4", {}, ["row 4", "not an ISO week"]),
        ("t,y\n1,2\n2,1\n3,4", {"start": "2030-01-01"}, ["fit.start", "expected a number"]),
        ("t,y", {"start": 0, "lead": 1}, ["remove one"]),
        ("t,y", {"free": {"slop": [0, 1]}}, ["Did you mean 'slope'"]),
        ("t,y", {"free": {"slope": [1, 0]}}, ["fit.free.slope", "lower bound first"]),
        ("t,y", {"free": {"slope": 3}}, ["fit.free.slope", "[low, high]"]),
        ("t,y", {"observe": {"y": "twise"}}, ["Did you mean 'twice'"]),
        ("t,y", {"observe": {"y": {"of": "y", "size": 2}}}, ["does not go with"]),
        ("t,y", {"lead": "wait"}, ["fit.lead", "no parameter"]),
    ],
)
def test_bad_input_is_named(tmp_path, text, fit, fragments):
    with pytest.raises(hpcopt.InputError) as caught:
        series(write(tmp_path / "data.csv", text), **fit)
    assert [part for part in fragments if part not in str(caught.value)] == []


def test_what_is_left_out_or_doubtful_is_noted():
    data = pd.DataFrame({"t": [-1, 0, 1, 2, 3, 6], "y": 1})
    notes = " ".join(load_job(line_job(data, observe={"y": {"of": "y", "change": True}})).notes)
    assert [part for part in ("before t = 0", "a change at t = 0", "row 6 comes 3 after") if part not in notes] == []


def test_a_model_that_fails_at_every_start_is_told_why():
    with pytest.raises(hpcopt.InputError, match=r"row 1 has \d+ under 'y', but the model gives -"):
        fit_line(observe={"of": "y", "noise": "poisson"}, parameters={"factor": -1e9})
    model = hpcopt.ContinuousModel(lambda y, p: (p.a * y[0] ** 2,), states={"y": 1}, parameters={"a": 1})
    with pytest.raises(hpcopt.InputError, match="blows up"):
        hpcopt.fit(model, line_data(), time="t", free={"a": (1, 2)}, observe={"y": "y"})
    with pytest.raises(hpcopt.InputError, match=r"also in fit\.free"):
        fit_line(free=FREE, parameters={"slope": 1})

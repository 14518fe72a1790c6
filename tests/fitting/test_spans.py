"""The time that each value in a column of changes covers. The data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from fitting.quick_fits import job_of, quick_fit
from fitting.shapes import MODEL

import hpcopt
from hpcopt.job import load_job

DAYS = np.arange(1, 121)
MONTH_ENDS = [31, 59, 90, 120]


def tables_for(reported, values=1.0, days=DAYS, **column):
    """A line rises by 2 a day. One column has its level daily, and the other has changes on the days `reported`."""
    data = pd.DataFrame({"t": days, "level": 2.0 * days})
    data.loc[np.isin(days, reported), "y"] = values
    observe = {"level": {"of": "line", "sd": 1e3}, "y": {"of": "line", "change": True, "sd": 0.1} | column}
    return MODEL, data, {"b": (0, 100)}, observe


def job_for(*arguments, **column):
    return load_job(job_of(*tables_for(*arguments, **column)))


@pytest.mark.parametrize(
    ("reported", "span", "lengths"),
    [
        (DAYS[6::7], 7, 7),
        (np.delete(DAYS[6::7], 4), 7, 7),
        (DAYS[6::7], "previous_value", 7),
        (DAYS[6::7], "previous_row", 1),
        (MONTH_ENDS, "previous_value", [31, 28, 31, 30]),
        ([120], "previous_value", 120),
    ],
)
def test_each_value_covers_its_span(reported, span, lengths):
    values = 2.0 * np.broadcast_to(lengths, len(reported))
    found = quick_fit(*tables_for(reported, values, span=span), intervals="none")
    results = hpcopt.load(found.store)
    assert found.values["b"] == pytest.approx(2, rel=1e-5)
    np.testing.assert_allclose(results.observed_mean[results.observed_column == 1], values, rtol=1e-5)


@pytest.mark.parametrize(
    ("reported", "days", "span"),
    [
        (DAYS[6::7], DAYS, 7),
        (DAYS[1::2], DAYS, 2),
        (MONTH_ENDS, DAYS, 30),
        ([120], DAYS, 120),
        ([*DAYS[:85], *DAYS[91::7]], DAYS, 7),
        (DAYS[6::7], np.union1d(DAYS[6::7], [24, 66]), 7),
    ],
)
def test_a_column_that_is_reported_less_often_than_the_rows_needs_its_span(reported, days, span):
    with pytest.raises(hpcopt.InputError, match=rf"'y' is reported less often than the rows.* span = {span};"):
        job_for(reported, days=days)


@pytest.mark.parametrize("seed", range(10))
def test_missing_days_are_no_longer_periods_and_are_noted(seed):
    missing = DAYS[DAYS % 7 > 4] if seed == 0 else np.random.default_rng(seed).choice(DAYS, 2 * seed)
    job, said = (job_for(np.setdiff1d(DAYS, missing), **more) for more in ({}, {"span": "previous_row"}))
    (series,) = job.task.problem.data.series.values()
    assert (series.times - series.beginnings(np.array(1), slice(None)) == 1).all()
    assert ("taken to cover only the time since the row before" in " ".join(job.notes), said.notes) == (True, [])
    assert job.study.identity == said.study.identity


def test_rows_after_the_end_never_need_a_span():
    assert load_job(job_of(*tables_for([*DAYS[:50], *DAYS[56::7]]), end=50)).notes


def test_another_span_is_another_job():
    assert job_for(DAYS[6::7], span=7).study.identity != job_for(DAYS[6::7], span=6).study.identity


def test_periods_that_overlap_or_begin_before_the_model_are_noted():
    assert job_for(DAYS[6::7], span=7).notes == []
    assert "overlap" in job_for(DAYS[6:], span=7).notes[0]
    assert "begins 2 before t = 0" in job_for(DAYS[4::7], span=7).notes[0]


@pytest.mark.parametrize(
    ("column", "words"),
    [({"span": 0}, "above 0"), ({"span": "week"}, "previous_value"), ({"span": 7, "change": False}, "needs change")],
)
def test_a_bad_span_is_named(column, words):
    with pytest.raises(hpcopt.InputError, match=rf"fit\.observe\.y\.span.*{words}"):
        job_for(DAYS, **column)

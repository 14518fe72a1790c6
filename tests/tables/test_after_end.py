"""Rows after a job's end stop nothing, and change no earlier number. Every table is synthetic."""

from datetime import date

import numpy as np
import pytest

import hpcopt
from hpcopt.becodis.data import read_outbreak
from hpcopt.becodis.periods import periods
from hpcopt.errors import InputError
from hpcopt.problems.fit import series
from hpcopt.problems.fit.request import FitRequest
from hpcopt.tables.observations import Wanted, read_observations
from hpcopt.tables.reports.reader import read_reports

END = date(2030, 1, 31)
EARLIER = "date,country,cases,deaths\n13/01/2030,Mali,10,1\n20/01/2030,Mali,50,9\n27/01/2030,Mali,90,20\n"
OUTBREAKS = "".join(f"{day}/01/{year},Mali,{day},12\n" for year in (2032, 2034, 2036) for day in (13, 20))
LATER = {
    "outbreaks": OUTBREAKS,
    "a date that is none": "17/02/2030,Mali,95,21\n30/02/2030,Mali,99,22\nsoon,Mali,99,22",
    "the other order": "02/17/2030,Mali,95,21",
    "both decimal marks": '17/02/2030,Mali,"95,5",21.5',
    "another country": "17/02/2030,Niger,5,1",
    "a misspelt country": "17/02/2030,Malli,95,21",
    "too many cases": "17/02/2030,Mali,95000000,21",
    "a century later": "17/02/2130,Mali,95,21",
    "a spare cell": "17/02/2030,Mali,1,095,21",
}


def outbreak(table, text, **keys):
    source = table(text)
    return read_outbreak({"reports": source.path.name, "inhabitants": 1e6, "end": END, **keys}, source.path.parent)


def fitted(found):
    by_period = periods(found)
    reported = found.reported[:, :, : found.last_fitted_day + 1]
    counts = by_period.counts[by_period.days <= found.last_fitted_day]
    return repr([found.places, found.measures, reported.tolist(), found.countries.counts.tolist(), counts.tolist()])


@pytest.mark.parametrize("later", LATER)
@pytest.mark.parametrize("keys", [{}, {"countries": ["Mali"]}], ids=["the only country", "named"])
def test_a_calibration_is_as_without_them(table, later, keys):
    assert fitted(outbreak(table, EARLIER + LATER[later], **keys)) == fitted(outbreak(table, EARLIER, **keys))


@pytest.mark.parametrize(
    "earlier",
    [EARLIER.replace(",20\n", ",\n"), "date,country,cases,deaths\n13/01/2030,Mali,10,\n20/01/2030,Mali,50,\n"],
)
def test_later_deaths_do_not_change_which_reports_are_fitted(table, earlier):
    assert fitted(outbreak(table, earlier + "17/02/2030,Mali,95,21")) == fitted(outbreak(table, earlier))


def test_a_later_outbreak_is_no_test_of_the_forecast(table):
    reports = read_reports([table(EARLIER + "17/02/2030,Mali,95,21\n" + OUTBREAKS)], end=END)
    assert reports.cases["MLI"].values.tolist() == [10, 50, 90, 95]
    assert reports.deaths["MLI"].values.tolist() == [1, 9, 20, 21]
    notes = " ".join(reports.notes)
    assert "from 95 to 13 on 2032-01-13, after the end, as if another outbreak began" in notes
    assert "daily" not in notes


def test_a_revision_of_a_few_cases_is_no_other_outbreak(table):
    source = table("date,cases\n2030-01-13,1\n2030-01-20,3\n2030-02-17,1\n2030-02-24,1")
    assert read_reports([source], ["Mali"], end=END).cases["MLI"].values.tolist() == [1, 3, 1, 1]


def test_daily_counts_that_fall_only_after_the_end_are_pointed_out(table):
    later = "".join(f"{day}/02/2030,Mali,{250 - 10 * day},\n" for day in range(17, 24))
    assert 'give counts = "daily"' in " ".join(read_reports([table(EARLIER + later)], end=END).notes)


def test_advice_gives_the_counts_up_to_the_end(table):
    with pytest.raises(InputError, match="gives 'Mali' 150 cases and 30 deaths from 2030-01-13 to 2030-01-27"):
        read_reports([table(EARLIER.replace("cases", "new cases") + OUTBREAKS)], end=END)


@pytest.mark.parametrize(
    "text",
    [
        "country,1/13/30,1/20/30,2/17/30,2/30/30,1/13/32,1/20/32,1/13/34\nMali,1,3,50,60,1,40,1",
        "id,status,date\n1,confirmed,2030-01-13\n2,probable,2030-01-20\n3,probable,2030-01-20\n4,discarded,2030-03-01",
        "date,province,cases\n2030-01-13,A,1\n2030-01-20,A,2\n2030-01-20,B,1\n2030-03-01,Total,9",
        "indicator,date,value\nconfirmed cases,2030-01-13,1\nconfirmed cases,2030-01-20,3\ncases,2030-03-01,9",
    ],
)
def test_other_layouts(table, text):
    source = table(text, "cases.csv", **({"columns": {"province": "province"}} if "province" in text else {}))
    assert read_reports([source], ["Mali"], end=END).until(END).cases["MLI"].values.tolist() == [1, 3]


def test_later_rows_do_not_widen_the_span_over_which_a_file_wins(table):
    first, second = "date,cases\n2030-01-06,1\n2030-06-01,9", "date,cases\n2030-01-13,2\n2030-01-20,3"
    reports = read_reports([table(first, "a.csv"), table(second, "b.csv")], ["Mali"], end=END)
    assert reports.cases["MLI"].values.tolist() == [1, 2, 3, 9]


def test_later_dates_may_tell_the_order_of_day_and_month(table):
    reports = read_reports([table("date,cases\n05/01/2030,1\n06/01/2030,2\n25/07/2030,3")], ["Mali"], end=END)
    assert reports.cases["MLI"].dates.tolist() == [date(2030, 1, 5), date(2030, 1, 6), date(2030, 7, 25)]


@pytest.mark.parametrize(
    "later",
    [
        "02/17/2030,1,4",
        "17/02/2030,1,4\nsoon,1,5\n,1,6\n18/02/2030,,7",
        '17/02/2030,1,"4,5"',
        "17/02/2030,1,4,5",
        "17/02/2030,other,4",
        "17/02/2030 12:00,1,4",
    ],
)
def test_a_fit_reads_the_earlier_rows_as_without_them(table, later):
    source = table(f"t,site,y\n13/01/2030 09:00,1,1.250\n20/01/2030 09:00,1,2\n{later}")
    read = read_observations(
        source.entry, source.path.parent, Wanted("t", "site", {"y": "fit.observe"}, False, end=END)
    )
    assert (read.times[:2] - END.toordinal()).tolist() == [-18, -11]
    assert (read.columns["y"][:2].tolist(), set(read.groups)) == ([1.25, 2], {1})
    assert read.is_outside[2:].all()


def test_a_row_without_a_time_stops_a_fit_unless_it_is_surely_later(table):
    for rows in ("1,1\nsoon,2\n5,3", "1,1\n5,2\nsoon,3\n2,4"):
        source = table(f"t,y\n{rows}")
        with pytest.raises(InputError, match="'soon' under 't' is not a number"):
            read_observations(source.entry, source.path.parent, Wanted("t", None, {"y": "fit.observe"}, False, end=3))


def test_later_rows_past_a_limit_or_between_steps_are_left_out(table, monkeypatch):
    monkeypatch.setattr(series, "MOST_OBSERVATIONS", 6)
    model = hpcopt.DiscreteModel(lambda y, p: (p.k * y[0],), states={"y": 1}, parameters={"k": 1})
    keys = {"data": "table.csv", "time": "t", "end": 3, "free": {"k": [0, 2]}, "observe": {"y": "y"}}
    for later, expected in (("4.5,1\n5,1\n1e9,1", [1, 2, 3, 5]), ("4,1\n5,1\n6,1\n7,1", [1, 2, 3, 4, 5, 6])):
        data = series.FitData(FitRequest(keys, model), table(f"t,y\n1,1\n2,1\n3,1\n{later}").path.parent, False)
        np.testing.assert_array_equal(data.series[None].times, expected)

"""Clock times, weeks, months and Excel's numbers, in a fit's table and in reports. Every table is synthetic."""

import datetime
from datetime import date, timedelta

import pandas as pd
import pytest

from hpcopt.errors import InputError
from hpcopt.job.file import copied
from hpcopt.tables.observations import Wanted, read_observations
from hpcopt.tables.reports.reader import read_reports


def text_of(heading, cells, measure="y"):
    return f"{heading},{measure}\n" + "".join(f"{cell},{at + 1}\n" for at, cell in enumerate(cells.split(";")))


@pytest.fixture
def times(table):
    def read(heading, cells, options=(), **ends):
        source = table(text_of(heading, cells) if isinstance(cells, str) else cells, **dict(options))
        wanted = Wanted(heading.split(",")[-1], None, {"y": "fit.observe"}, False, **ends)
        return read_observations(source.entry, source.path.parent, wanted)

    return read


def days(read):
    return " ".join(str(date.fromordinal(int(time))) for time in read.times)


@pytest.mark.parametrize(
    ("heading", "cells", "expected", "said"),
    [
        ("Time", "0:00:00;0:15:00;1:30:00", [0, 0.25, 1.5], "in hours. It is 0 at 0:00"),
        ("Time", "8:00 AM;12:00 PM;4:30 pm", [8, 12, 16.5], "in hours. It is 0 at the first row"),
        ("Time", "23:00;23:30;00:00;00:30", [23, 23.5, 24, 24.5], "pass midnight"),
        ("Time", "00:30;00:00;23:30;23:00", [24.5, 24, 23.5, 23], "pass midnight"),
        ("Time", "12:00:00;24:00:00;50:30:00", [12, 24, 50.5], "It is 0 at 0:00"),
        ("Time", "0 days 06:00:00;2 days 00:30:00;-1 days +23:00:00", [6, 48.5, -1], "in hours"),
        ("Time", "0:15;0:30;0:15;0:30", [0.25, 0.5, 0.25, 0.5], "or in minutes if the times are minutes and seconds"),
        ("Time", "00:30.0;01:07.5", [0.5, 1.125], "in minutes."),
        ("Time", "59:30;1:00:00", [59.5, 60], "in minutes."),
        ("t (mm:ss)", "00:00;10:30", [0, 10.5], "in minutes."),
        ("t [s]", "00:00;10:30", [0, 630], "in seconds."),
        ("Time (min)", "0:00:00;1:10:30", [0, 70.5], "in minutes."),
        ("Date,Time", "2030-01-06,00:00;2030-01-08,00:00", [0, 48], "It is 0 at the first row"),
        ("Date,Time", "2030-01-06,09:00;2030-01-08,08:00", [9, 56], "the day of each time from 'Date'"),
    ],
)
def test_clock_times(times, heading, cells, expected, said):
    read = times(heading, cells)
    assert read.times.tolist() == expected
    assert said in " ".join(read.table.notes)


def test_times_of_a_workbook_and_of_pandas(times, workbook, tmp_path):
    cells = [datetime.time(0, 30), timedelta(hours=26, minutes=15), datetime.datetime(1900, 1, 2, 3)]
    assert times("t", workbook(Data=[["t", "y"], *([cell, 1] for cell in cells)])).times.tolist() == [0.5, 26.25, 51]
    frame = pd.DataFrame({"y": [1, 2]}, index=pd.to_timedelta([0.5, 30], unit="h"))
    read = read_observations(copied(frame, True), tmp_path, Wanted("", None, {"y": "fit.observe"}, False))
    assert (read.times.tolist(), read.time_label) == ([0.5, 30], "time, in hours")


def test_a_start_and_an_end_by_the_clock(times):
    read = times("t", "23:00;23:30;00:00;00:30", start=datetime.time(22, 30), end="00:00")
    assert (read.start, read.end, read.is_outside.tolist()) == (22.5, 24, [False, False, False, True])
    read = times("Date,t", "2030-01-06,09:00;2030-01-07,09:00;2030-01-08,09:00;soon,09:00", end="2030-01-07 12:00")
    assert (read.end, read.times.tolist()) == (36, [9, 33, 57])


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        *[("month", cells, "2031-12-31 2032-02-29") for cells in ("203112;203202", "Dec-31;Feb-32", "12/2031;2/2032")],
        *[("date", cells, "2031-12-31 2032-02-29") for cells in ("2031-12;2032-02", "Dec 2031;février 2032")],
        ("period", "2031M12;2032M02", "2031-12-31 2032-02-29"),
        ("quarter", "2031Q4;2032-Q1", "2031-12-31 2032-03-31"),
        ("year,month", "2031,Dec;2032,Feb", "2031-12-31 2032-02-29"),
        *[
            (heading, cells, "2016-01-02 2016-01-09")
            for heading, cells in [
                ("MMWR week", "2015-52;2016-01"),
                ("mmwr_yrwk", "201552;201601"),
                ("MMWRWeek", "2015-W52;2016-W01"),
                ("CDC week", "Week 52 2015;Week 1 2016"),
                ("MMWR Year,MMWR Week", "2015,52;2016,1"),
                ("mmwr_year,week", "2015,52;2016,1"),
            ]
        ],
        ("ISO week", "201552;201601", "2015-12-27 2016-01-10"),
        ("epiweek", "201453;201501", "2015-01-03 2015-01-10"),  # only MMWR gives 2014 a 53rd week
        ("year_week", "201553;201601", "2016-01-03 2016-01-10"),  # and only ISO gives 2015 one
        ("week", "2014-52;2015-01", "2014-12-28 2015-01-04"),
        ("date", "47484;47515", "2030-01-01 2030-02-01"),
    ],
)
def test_fits_and_reports_read_the_same_dates(times, table, heading, cells, expected):
    assert days(times(heading, cells)) == expected
    series = read_reports([table(text_of(heading, cells, "cases"))], ["Mali"]).cases["MLI"]
    assert " ".join(map(str, series.dates)) == expected


def test_mmwr_weeks_follow_their_definition(times):
    """Week 1 is the first from Sunday to Saturday with at least four days in the year."""
    saturday, cells, expected, year, week = date(1990, 1, 6), [], [], 0, 0
    while saturday.year < 2050:
        years = [(saturday - timedelta(days=back)).year for back in range(7)]
        own = max(years, key=years.count)
        year, week = own, week + 1 if own == year else 1
        cells.append(f"{year}{week:02}")
        expected.append(saturday.toordinal())
        saturday += timedelta(days=7)
    assert times("MMWR week", ";".join(cells)).times.tolist() == expected


def test_months_as_columns(table):
    series = read_reports([table("country,Jan 2031,Feb 2031\nMali,1,2", measure="cases")], ["Mali"]).cases["MLI"]
    assert series.dates.tolist() == [date(2031, 1, 31), date(2031, 2, 28)]


@pytest.mark.parametrize("cells", ["2015-52;2016-01", "201552;201601", "2015-W52;2016-W01"])
def test_weeks_of_an_unknown_calendar_are_asked_about(times, cells):
    with pytest.raises(InputError, match=r'(?s)14 days in ISO weeks and 7 in MMWR.*weeks = "mmwr" }  # gives times'):
        times("epi week", cells)
    assert days(times("epi week", cells, {"weeks": "mmwr"})) == "2016-01-02 2016-01-09"
    assert days(times("epi week", cells, end="2015-12-31")).startswith("2015-12-27")


@pytest.mark.parametrize(
    ("heading", "cells", "ends", "expected"),
    [
        ("MMWR week", "201551;201552;201601", {"start": 201550}, [201551, 201552, 201553]),
        ("MMWR year,week", "2015,51;2015,52;2016,1", {"end": 52}, [51, 52, 53]),
        ("year,week", "2015,3;2015,4", {}, [3, 4]),
        ("year,week", "2015,3;2016,4", {}, [3, 4]),  # of a study, which do not begin again
        ("year,week", "2015,1;2015,2;2016,1;2016,2", {}, [1, 2, 1, 2]),  # of a trial that was repeated
        ("month", "2031.00;2031.08;2031.17", {}, [2031, 2031.08, 2031.17]),
        ("t", "47484;47485", {}, [47484, 47485]),
    ],
)
def test_jobs_that_count_in_plain_numbers_keep_their_unit(times, heading, cells, ends, expected):
    assert times(heading, cells, **ends).times.tolist() == expected


def test_serials_keep_their_hours_and_may_be_the_start(times):
    read = times("Date", "47484.25;47485.5", start=47484)
    assert (read.times - read.start).tolist() == [0.25, 1.5]


def test_the_first_month_has_its_own_length(times):
    read = times("month", "2031-01;2031-02", start="2030-11-01")
    assert sorted(read.times - read.start) == [60, 91, 119]


@pytest.mark.parametrize(
    ("heading", "cells", "message"),
    [
        ("t", "09:00;17:00;09:00;17:00", "row 4: '09:00' is earlier .* may be of another day"),
        ("t", "58:00;59:00;00:00", "row 4: .* If an hour has passed"),
        ("t", "0:00;0:61;0:20", "row 3: '0:61' is not a time"),
        ("t", "2030-01-02 07:00;2030-01-02 07:99;2030-01-02 09:00", "row 3: '2030-01-02 07:99'"),
        ("month", "2031-11;2031-12;2031-13", "row 4: '2031-13' is not a month"),
        ("MMWR week", "2015-52;2015-53", "row 3: '2015-53' is not an MMWR week of that year"),
        ("week", "51;52;1;2", "run into a new year"),
    ],
)
def test_what_cannot_be_told_is_refused(times, heading, cells, message):
    with pytest.raises(InputError, match=message):
        times(heading, cells)


def hours(read):
    """The hours since the start, or else since the first row."""
    return [round(24 * (time - (read.start or read.times[0])), 5) for time in read.times.tolist()]


@pytest.mark.parametrize("day", ["2030-03-31", "2030-10-27"])
@pytest.mark.parametrize("form", [None, "%d.%m.%Y %H.%M %z"])
def test_hours_pass_evenly_when_the_clocks_change(times, day, form):
    stamps = pd.date_range(day, periods=6, freq="h", tz="Europe/Berlin")
    cells = ";".join(stamp.strftime(form) if form else stamp.isoformat() for stamp in stamps)
    options = {"date_format": form} if form else {}
    assert hours(times("t", cells, options)) == [0, 1, 2, 3, 4, 5]
    for end in (stamps[4], stamps[4].tz_localize(None), stamps[4].tz_convert("America/Lima")):
        read = times("t", cells, options, start=stamps[1].tz_convert("UTC"), end=end)
        assert (hours(read), read.is_outside.tolist()) == ([-1, 0, 1, 2, 3, 4], [True, *[False] * 4, True])


@pytest.mark.parametrize(
    ("start", "first"), [(None, 0), ("2030-03-29", 24), ("2030-03-30 08:00", 0), ("2030-03-29 20:00", 12)]
)
def test_daily_rows_stay_whole_days_apart_and_keep_their_time_for_a_start_that_has_one(times, start, first):
    cells = "2030-03-30T08:00+01:00;2030-03-31T08:00+02:00;2030-04-01T08:00+02:00"
    for end in ("2030-03-31", "2030-03-31 08:00", "2030-04-01 07:00"):
        read = times("t", cells, start=start, end=end)
        assert (hours(read), read.is_outside.tolist()) == ([first, first + 24, first + 48], [False, False, True])


def test_periods_of_pandas_that_are_shorter_than_a_day(tmp_path):
    frame = pd.DataFrame({"y": [1, 2, 3]}, index=pd.period_range("2030-01-01 23:00", periods=3, freq="h"))
    assert hours(read_observations(copied(frame, True), tmp_path, Wanted("", None, {"y": "y"}, False))) == [0, 1, 2]


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("Day,Time", "1,08:00;2,09:00;4,10:00", [8, 33, 82]),
        ("Day,Time", "1,0:30;1,12:00;2,24:00", [0.5, 12, 24]),
        ("Year,Month,Day,Time", "2030,1,31,08:00;2030,2,1,09:00", [8, 33]),
        ("Birth date,Sample date,Time", "1990-05-01,2030-01-01,08:00;1980-03-02,2030-01-02,09:00", [8, 33]),
        ("Year,Quarter", "2030,4;2031,1", [date(2030, 12, 31).toordinal(), date(2031, 3, 31).toordinal()]),
        ("Year,Day", "2028,366;2029,2", [date(2028, 12, 31).toordinal(), date(2029, 1, 2).toordinal()]),
        ("Year,doy", "2030,300;2031,40", [date(2030, 10, 27).toordinal(), date(2031, 2, 9).toordinal()]),
        ("Year,doy", "2030,100;2030,140", [100, 140]),
        ("Year,Day", "2030,1;2030,360;2031,400", [1, 360, 400]),
        ("Month", "1;6;12;1;6;12", [1, 6, 12, 1, 6, 12]),
    ],
)
def test_a_column_beside_the_times_completes_them(times, heading, cells, expected):
    assert times(heading, cells).times.tolist() == expected


@pytest.mark.parametrize(
    ("heading", "cells", "said"),
    [
        ("Time", "9:00;11:00;1:00;3:00", "in the afternoon"),
        ("Month", "11;12;1;2", "run into a new year"),
        ("Day,Time", "30,08:00;31,09:00;1,10:00", "run into a new month"),
        ("t", "2030-03-31T01:00+01:00;2030-03-31T03:00+02:00;2030-03-31T04:00", "has no offset from UTC"),
    ],
)
def test_times_that_would_fall_out_of_order_are_refused(times, heading, cells, said):
    with pytest.raises(InputError, match=said):
        times(heading, cells)


def test_times_of_day_that_are_not_read_as_such_are_named(times):
    assert "as plain numbers" in times("t", "0830;0900;1000").table.notes[0]
    assert 'give time = "Time"' in times("Time,Date", "08:00,2030-01-01;14:00,2030-01-01").table.notes[0]


def test_a_faulty_row_later_on_the_last_day_stops_nothing(times):
    read = times(
        "t", "2030-01-01 08:00;2030-01-01 09:00;2030-01-01 10:00;soon;2030-01-01 12:00", end="2030-01-01 09:00"
    )
    assert (hours(read), read.is_outside.tolist()) == ([0, 1, 2, 4], [False, False, True, True])


def test_a_wider_table_below_does_not_turn_the_first_into_titles(table):
    def read(text, end=None):
        source = table(text)
        return read_observations(source.entry, source.path.parent, Wanted("t", None, {"y": "y"}, False, end=end))

    stacked = "t,y\n1,2\n2,3\n3,4\n4,5\n\nt,y,z\n7,1,2\n"
    assert read(stacked, end=3).columns["y"].tolist() == [2, 3, 4, 5]
    assert read("t,y,z\n1,2,0\n2,3,0\n3,4,0\nt,z,y\n7,1,2\n", end=2).columns["y"].tolist() == [2, 3, 4]
    with pytest.raises(InputError, match="row 7: 3 cells under 2 headings"):
        read(stacked)
    assert read("t,y\n8,9\n\nt,y,z\n7,1,2\n8,9,2\n").columns["y"].tolist() == [1, 9]

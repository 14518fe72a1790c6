"""Weeks, line lists, nested places, units, and faults that are none of the job's business."""

from datetime import date

import pytest

from hpcopt.becodis.readers.flows import read_flows
from hpcopt.becodis.readers.values import BIRTH_RATE, POPULATION, read_country_values
from hpcopt.errors import InputError
from hpcopt.tables.files import grids
from hpcopt.tables.observations import Wanted, read_observations
from hpcopt.tables.places.countries import find_country
from hpcopt.tables.reports.reader import read_reports

A, B, C, D = (date(2030, 1, day) for day in (6, 13, 20, 27))  # the Sundays of ISO weeks 1 to 4


def plain(series):
    return dict(zip(series.dates.tolist(), series.values.tolist(), strict=True))


def cases(source, place="Mali", **period):
    (series,) = read_reports([source], [place], **period).cases.values()
    return plain(series)


def lines(*rows):
    return "\n".join(rows)


WEEKLY = {
    "ISO weeks": [["week", "cases"], ["2030-W01", 1], ["2030-W02", 3], ["2030-W03", 6]],
    "without a W": [["year_week", "cases"], ["2030-01", 1], ["2030-02", 3], ["2030-03", 6]],
    "run together": [["epiweek", "cases"], ["203001", 1], ["203002", 3], ["203003", 6]],
    "year and week": [["Year", "Week", "cases"], ["2030", 1, 1], ["2030", 2, 3], ["2030", 3, 6]],
    "weeks as columns": [["Country", "measure", "2030-W01", "2030-W02", "2030-W03"], ["Mali", "cases", 1, 3, 6]],
    "week numbers": [["week", "cases"], [1, 1], [2, 3], [3, 6]],
    "named weeks": [["Week no.", "cases"], ["Week 1", 1], ["Week 2", 3], ["Week 3", 6]],
    "day numbers": [["Day", "cases"], [0, 1], [7, 3], [14, 6]],
    "days from one": [["Day", "cases"], [1, 1], [8, 3], [15, 6]],
    "three columns": [["day", "month", "year", "cases"], [6, 1, "2030", 1], [13, 1, "2030", 3], [20, 1, "2030", 6]],
    "abbreviations": [["Date", "ConfCases", "CumCases"], [A, 1, 1], [B, 2, 3], [C, 3, 6]],
    "an average is not Morocco": [["Date", "cases", "cases_ma"], [A, 1, 1], [B, 3, 2], [C, 6, 4]],
    "line list": [
        ["ID", "Age", "Date of onset", "Outcome"],
        *([number, 30, day, "Died"] for number, day in enumerate([C, A, B, B, C, C, ""], start=1)),
    ],
    "districts within provinces": [
        ["date", "country", "province", "district", "cases"],
        *([day, "Mali", *names] for day, n in ((A, 0), (B, 1), (C, 2)) for names in (["N", "Oak", n], ["S", "Oak", n])),
        *([day, "Mali", "S", "Elm", n] for day, n in ((A, 1), (B, 1), (C, 2))),
        *([day, "Mali", "S", "Total", n] for day, n in ((A, 1), (B, 2), (C, 4))),
    ],
}


@pytest.mark.parametrize("layout", WEEKLY)
def test_ordinary_files_however_saved(table, saved, layout):
    assert cases(table(saved(WEEKLY[layout])), start=A) == {A: 1, B: 3, C: 6}


@pytest.mark.parametrize(("spelling", "last"), [("%G-%V", B), ("%Y-%W", C), ("%Y-%U", date(2030, 1, 19))])
def test_formats_of_weeks(table, spelling, last):
    assert cases(table("date,cases\n2030-02,5", date_format=spelling)) == {last: 5}


@pytest.mark.parametrize(
    ("text", "start", "message"),
    [
        ("week,cases\n1,1\n2,3", None, "week numbers. Give the job's `start`"),
        ("week,cases\n51,1\n52,3\n1,6", A, "run into a new year"),
        ("month,day,cases\n1,6,1", A, "only a part of the date"),
        ("date,cases\n2030-02,5", A, "is not a date"),
        (f"date,age,sex,cases\n{A},0-9,F,1\n{A},0-9,M,2", A, "differ from those in row 2"),
        (f"date,age,sex,number\n{A},0-9,F,1\n{A},0-9,M,2", A, "cases or deaths"),
        (f"id,status,date\n1,confirmed,{A}\n2,Not a case,{A}", A, "row 3: every row counts as a case"),
        (f"date,state,county,cases\n{A},N,Mali,1", A, "no reports for 'Mali'"),
    ],
)
def test_what_cannot_be_told_is_refused(table, text, start, message):
    with pytest.raises(InputError, match=message):
        cases(table(text), start=start)


def test_a_line_list_dates_deaths_by_their_own_column(table):
    text = lines("case id,sex,date of birth,date_onset,date_death", f"1,F,1990-01-01,{A},{C}", f"2,M,1991-01-01,{B},")
    reports = read_reports([table(text)], ["Mali"])
    assert (plain(reports.cases["MLI"]), plain(reports.deaths["MLI"])) == ({A: 1, B: 2}, {A: 0, B: 0, C: 1})


def test_deaths_without_a_date_are_pointed_out(table):
    reports = read_reports([table(f"id,outcome,onset date,death date\n1,Died,{A},{B}\n2,Died,{A},")], ["Mali"])
    assert "table.csv: left out 1 deaths that have no date (row 3)" in reports.notes


def test_districts_of_one_name_are_kept_apart(table):
    source = table(lines("date,state,county,cases", f"{A},North,Oak,1", f"{A},South,Oak,2", f"{A},South,Elm,4"))
    assert [cases(source, place)[A] for place in ("South", "Elm", "Oak, South")] == [6, 4, 2]
    with pytest.raises(InputError, match=r"row 3: there is a 'Oak' in 'South'.* 'Oak, North'"):
        cases(source, "Oak")


def provinces(table, *days, **options):
    rows = [
        f"{day},Mali,{name},{n}" for day, counts in zip((A, B, C, D), days, strict=False) for name, n in counts.items()
    ]
    return table(lines("date,country,province,cases", *rows), **options)


def test_counties_that_give_way_to_states(table):
    days = {"Oak": 10, "Elm": 20, "Ship": 5}, {"Oak": 15, "Elm": 25, "Ship": 5}, {"North": 50, "Ship": 5}, {"North": 60}
    with pytest.raises(InputError, match=r"'Elm', 'Oak' end on 2030-01-13, as those of 'North' begin"):
        cases(provinces(table, *days))
    assert list(cases(provinces(table, *days, provinces="replaced")).values()) == [35, 45, 55, 65]
    assert list(cases(provinces(table, *days, provinces="carried")).values()) == [35, 45, 95, 105]
    assert cases(provinces(table, *days), end=B)[B] == 45


def test_a_province_whose_outbreak_is_over_still_counts(table):
    reports = read_reports([provinces(table, {"Oak": 90, "Elm": 1}, {"Elm": 2, "Ash": 1})], ["Mali"])
    assert plain(reports.cases["MLI"]) == {A: 91, B: 93}
    assert "stop reporting, and go on counting with their last report: 'Oak' (90 on 2030-01-06)" in str(reports.notes)


@pytest.mark.parametrize(
    "fault",
    [
        *(f"{B},Niger,{cell}" for cell in ("many", -4, '"1,5"\n2030-01-20,Niger,1.5')),
        *("soon,Niger,1", f"{B},Korea, South,4", f"{B},Niger,1\n{B},,5", "13/01/2030,Niger,1\n01/20/2030,Niger,2"),
        *(f"{day},{rest}" for day in (A, D) for rest in ("Mali,many", "Mali,-4", "Mali,1,2", "Malli,4", ",4")),
    ],
)
def test_faults_outside_the_dates_and_places_stop_nothing(table, fault):
    source = table(lines("date,country,cases", f"{B},Mali,3", f"{C},Mali,6", fault))
    assert cases(source, start=B, end=C) == {B: 3, C: 6}
    with pytest.raises(InputError):
        read_reports([source], ["Mali"], all_countries=True)


def test_daily_counts_end_where_one_cannot_be_read(table):
    source = table(lines("date,cases", f"{A},1", f"{B},2", f"{C},some", f"{D},4"), counts="daily")
    assert cases(source, end=B) == {A: 1, B: 3}
    with pytest.raises(InputError, match="row 4: 'some'"):
        cases(source, start=D)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("country,Population (thousands)\nMali,5250", {}),
        ("country,population ('000)\nMali,5250", {}),
        ("country,pop_millions\nMali,5.25", {}),
        ("country,value,unit\nMali,5250,Thousands of persons", {}),
        ("Country (or dependency),year,value\nMali,2030,5250000\nMali,-1000,7\nMali,1500,9", {}),
        ("country,value\nMali,5250", {"unit": "thousands"}),
        ("Region/Country/Area,,Year,Series,Value\n466,Mali,2030,Population estimates (millions),5.25", {}),
        ("country,value\nMali,5250000\nNiger,many\nChad,1\nChad,2\nKorea, South,3\n,7", {}),
    ],
)
def test_populations_in_their_units(table, text, options):
    found = read_country_values(table(text, **options), 2030, ["Mali"], POPULATION)
    assert found.values == {"MLI": 5_250_000}
    assert found.origins["MLI"].startswith("table.csv, row 2 ('Mali' under ")


def test_other_units(table):
    for heading, cell in (("Births per 1,000 people", 30), ("births per 100,000", 3000), ("Birth rate (%)", 3)):
        assert read_country_values(table(f"country;{heading}\nMali;{cell}"), 2030, (), BIRTH_RATE).values == {"MLI": 30}
    with pytest.raises(InputError, match="is a count"):
        read_country_values(table("country,Births (thousands)\nMali,700"), 2030, (), BIRTH_RATE)
    assert read_flows(table("origin,destination,flow (thousands)\nMali,Niger,1.5"), 2030).matrix.sum() == 1500
    assert cases(table(f"Over 2 million cases\ndate,cases (thousands)\n{A},2.5")) == {A: 2500}
    assert "only 67,886 people" in str(read_country_values(table("country,value\nUK,67886"), 2030, ["UK"], POPULATION))


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("Yemen, Rep.", "YEM"),
        ("Kosovo[1]", "XKX"),
        ("occupied Palestinian territory, including east Jerusalem", "PSE"),
        ("Northern Mariana Islands (Commonwealth of the)", "MNP"),
        ("China, Taiwan Province of China", "TWN"),
        ("Guinea²", "GIN"),
    ],
)
def test_publishers_spellings(name, code):
    assert find_country(name) == code


@pytest.mark.parametrize("separator", ",; ")
def test_limit_on_columns(table, separator):
    with pytest.raises(InputError, match="row 1: it is past the limit of 100,000 columns"):
        cases(table(separator.join(["a"] * (grids.MAX_COLUMNS + 1))))


@pytest.mark.parametrize("layout", ["without a W", "week numbers", "line list", "districts within provinces"])
def test_a_fit_reads_reports(table, tmp_path, layout):
    table(lines(*(",".join(map(str, row)) for row in WEEKLY[layout])))
    wanted = Wanted("date", None, dict.fromkeys(["cases", "new_cases"], "fit.observe"), True, start=A)
    read = read_observations({"reports": "table.csv", "countries": ["Mali"]}, tmp_path, wanted)
    assert read.times.tolist() == [day.toordinal() for day in (A, B, C)]
    assert (read.columns["cases"].tolist(), read.columns["new_cases"][1:].tolist()) == ([1, 3, 6], [2, 3])


def test_a_fit_passes_over_faults_outside_its_dates(table, tmp_path):
    table("t,y\n1,2\n2,3\n3,pending")
    wanted = Wanted("t", None, {"y": "fit.observe"}, False)
    assert read_observations("table.csv", tmp_path, wanted._replace(end=2)).columns["y"][:2].tolist() == [2, 3]
    with pytest.raises(InputError, match="row 4: 'pending'"):
        read_observations("table.csv", tmp_path, wanted)

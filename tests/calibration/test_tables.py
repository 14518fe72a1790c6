"""From a job and its synthetic tables to the numbers that the model is given, following any advice on the way."""

import tomllib

import numpy as np
import pytest

import hpcopt
from hpcopt.becodis.data import read_outbreak
from hpcopt.errors import InputError
from hpcopt.store import Store

DAYS = [str(np.datetime64("2031-03-02") + np.timedelta64(week, "W")) for week in range(4)]  # ISO weeks 9 to 12
CASES, DEATHS = [4, 10, 22, 30], [0, 2, 6, 8]
JOB = {"name": "becodis", "reports": "r.csv", "countries": ["Erewhon"], "inhabitants": 2_800_125}


def table(header, *patterns, title=""):
    """Each pattern once for each week."""
    weeks = zip(DAYS, CASES, DEATHS, np.diff(CASES, prepend=0), np.diff(DEATHS, prepend=0), strict=True)
    rows = [
        pattern.format(day=day, n=n, week=8 + n, c=c, d=d, half_c=c // 2, half_d=d // 2, new_c=new_c, new_d=new_d)
        for n, (day, c, d, new_c, new_d) in enumerate(weeks, start=1)
        for pattern in patterns
    ]
    return "\n".join([title, header, *rows])


PLAIN = table("date,cases,deaths", "{day},{c},{d}")
HALVES = "{day},Erewhon,Upland,{half_c},{half_d}", "{day},Erewhon,Lowland,{half_c},{half_d}"
UN = "LocID,Location,Time,PopFemale,PopTotal\n77,Erewhon,2030,390.5,2790.25\n77,Erewhon,2031,400.5,2800.125"
PEOPLE = [
    f"{k},F,{DAYS[np.searchsorted(CASES, k)]},{DAYS[np.searchsorted(DEATHS, k)] if k < 9 else ''}" for k in range(1, 31)
]

# The reports, a table of populations, keys of [problem], and what the advice must set.
FOLDERS = {
    "headings that are no places": (
        table("Date,ConfCases,CumCases,ConfDeaths,CumDeaths", "{day},{new_c},{c},{new_d},{d}"),
        "",
        {},
        "",
    ),
    "health zones": (
        table("date,country,province,health_zone,cases,deaths", "{day},Mali,N,Erewhon,{c},{d}", "{day},Mali,N,Elm,9,1"),
        "",
        {},
        "health_zone",
    ),
    "ISO weeks": (
        table(
            "country,indicator,weekly_count,year_week,cumulative_count",
            "Erewhon,cases,{new_c},2031-{week:02},{c}",
            "Erewhon,deaths,{new_d},2031-{week:02},{d}",
        ),
        "",
        {},
        "cumulative_count",
    ),
    "week numbers": (table("week,cases,deaths", "{n},{c},{d}"), "", {"start": DAYS[0]}, ""),
    "line list": ("\n".join(["ID,Sex,Date of onset,Date of death", *PEOPLE]), "", {}, ""),
    "daily counts": (table("date,new_cases,new_deaths", "{day},{new_c},{new_d}"), "", {}, "daily"),
    "parts as places": (
        table("Date,Remark,Governorate,Cases,Deaths", *HALVES).replace("Erewhon", ""),
        "",
        {},
        "Governorate",
    ),
    "renamed province": (
        table("date,country,province,cases,deaths", *HALVES).replace("Lowland", "Low", 2),
        "",
        {},
        "replaced",
    ),
    "wrong column": (PLAIN, UN, {"inhabitants": "p.csv"}, "PopTotal"),
    "pasted column": (PLAIN, UN, {"inhabitants": {"file": "p.csv", "columns": {"value": "LocID"}}}, "PopTotal"),
    "thousands": (PLAIN, UN, {"inhabitants": {"file": "p.csv", "columns": {"value": "PopTotal"}}}, "thousands"),
    "yearbook": (
        PLAIN,
        "T02,Population\nRegion/Country/Area,,Year,Series,Value\n77,Erewhon,2030,Population (millions),2.800125\n"
        "77,Erewhon,2030,Population density,12.5",
        {"inhabitants": "p.csv"},
        "(millions)",
    ),
}


@pytest.mark.parametrize("name", FOLDERS)
def test_the_model_gets_the_right_numbers(tmp_path, name):
    reports, populations, keys, advised = FOLDERS[name]
    (tmp_path / "r.csv").write_text(reports)
    (tmp_path / "p.csv").write_text(populations)
    job = JOB | keys
    if advised:
        with pytest.raises(InputError) as refusal:
            read_outbreak(job, tmp_path)
        _, line = str(refusal.value).split("\n")
        assert advised in line
        job |= tomllib.loads(line)
    outbreak = read_outbreak(job, tmp_path)
    assert outbreak.reported[0, :, ::7].tolist() == [CASES, DEATHS]
    assert (str(outbreak.start), outbreak.countries.inhabitants[0]) == (DAYS[0], 2_800_125)


def test_a_value_from_a_table_is_printed_and_stored_with_its_source(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.csv").write_text(table("date,state,cases,deaths", "{day},Georgia,{c},{d}", "{day},Ohio,1,0"))
    (tmp_path / "p.csv").write_text("country,population\nFrance,7000000\nGeorgia,1200000")
    problem = JOB | {"countries": ["Georgia"], "inhabitants": "p.csv"}
    hpcopt.run({"problem": problem, "solver": {"name": "wasfga", "population": 8, "generations": 2}}, "out.h5")
    source = "1,200,000, from p.csv, row 3 ('Georgia' under 'country'), 1200000 under 'population'"
    said = "".join(capfd.readouterr())
    assert f"inhabitants of Georgia: {source}" in said
    assert "Georgia under 'state' has the name of a country" in said
    with Store("out.h5") as store:
        assert store.study.details["sources"]["inhabitants"]["GEO"] == source
        assert f"inhabitants of Georgia: {source}" in store.study.details["notes"]

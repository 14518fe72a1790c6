"""Every line that a refusal suggests is put in the job, and the numbers that it gives are checked."""

import ast
import re
import tomllib
from pathlib import Path

import pycountry
import pytest

import hpcopt
from hpcopt.becodis.readers.flows import read_flows
from hpcopt.becodis.readers.values import BIRTH_RATE, POPULATION, read_country_values
from hpcopt.errors import InputError
from hpcopt.tables.arrays import read_array
from hpcopt.tables.observations import Wanted, read_observations
from hpcopt.tables.options import TableSource
from hpcopt.tables.points import read_points
from hpcopt.tables.reports.reader import read_reports


def cases(*places):
    def read(entry, folder):
        found = read_reports(TableSource.list_from_job(entry, folder, "problem.reports"), places).cases
        (series,) = found.values()
        return series.values.tolist()

    return read


def last_date(entry, folder):
    return str(read_reports(TableSource.list_from_job(entry, folder, "reports"), ["Mali"]).cases["MLI"].dates[-1])


def value(place="Mali", quantity=POPULATION):
    def read(entry, folder):
        values = read_country_values(TableSource.from_job(entry, folder, "problem.x"), 2030, [place], quantity).values
        return values.get(place, values.get("MLI"))

    return read


def flows(entry, folder):
    return read_flows(TableSource.from_job(entry, folder, "problem.flows"), 2030, ["Mali"]).matrix.sum()


def points(entry, folder):
    return read_points(TableSource.from_job(entry, folder, "points.file")).columns["p"]


def vector(entry, folder):
    return read_array(folder, entry, (2,), "problem.rain")[1].tolist()


def observed(entry, folder):
    return read_observations(entry, folder, Wanted("t", None, {"y": "fit.observe"}, False)).columns["y"].tolist()


def dated(header, *rows):
    """Rows whose first character is the day in January."""
    return "\n".join([f"date,{header}", *(f"2030-01-0{row[0]},{row[2:]}" for row in rows)])


def series(header, *cells):
    return dated(header, *(f"{day} {cell}" for day, cell in enumerate(cells, start=1)))


MALI = cases("Mali")
ZONES = ["1 Mali,North,Alder,10", "1 Mali,North,Birch,20", "2 Mali,North,Alder,30", "2 Mali,North,Birch,60"]
UN = "LocID,Location,VarID,Time,PopMale,PopTotal,PopDensity\n901,Mali,2,2030,2480.125,5000.375,51.2"
COUNTRIES = [country.alpha_3 for country in pycountry.countries][:30]
RENAMED = ["1 Mali,N,10", "1 Mali,East,10", "2 Mali,N,30", "2 Mali,East,30", "3 Mali,N,70", "3 Mali,Eest,70"]

# The reader, the file, and what each suggested line must give. No lines means that nothing is suggested.
REFUSALS = {
    "order of dates": (last_date, "date,cases\n01/02/2030,1\n03/02/2030,2", ["2030-02-03", "2030-03-02"]),
    "decimal mark": (MALI, "date;cases\n2030-01-01;1.234", [[1234], [1.234]]),
    "falling counts": (MALI, series("cases", 3, 8, 5, 12, 4), [[3, 11, 16, 28, 32]]),
    "heading of daily counts": (MALI, series("new cases", 3, 8), [[3, 11]]),
    "negative correction": (MALI, series("cases", 10, 50, -3, 13), [[10, 60, 57, 70]]),
    "negative in cumulative counts": (MALI, series("cases", 10, 50, -60, 70), []),
    "two steps": (MALI, "date;new cases\n2030-01-01;1.234\n2030-01-02;2.000", [[1234, 3234], [1.234, 3.234]]),
    "two columns": (MALI, series("suspected cases,confirmed cases", "1,4"), [[1], [4]]),
    "two columns of daily counts": (
        MALI,
        series("new probable cases,new confirmed cases", "1,4", "2,5"),
        [[1, 3], [4, 9]],
    ),
    "more deaths than cases": (MALI, series("suspected cases,confirmed cases,deaths", "1,4,3"), [[4]]),
    "no column of cases": (MALI, series("population,ill", "900,4"), []),
    "two indicators": (MALI, dated("indicator,value", "1 probable cases,1", "1 confirmed cases,4"), [[1], [4]]),
    "no measure": (MALI, series("Mali", 4), [[4]]),
    "abbreviated headings": (MALI, series("ConfCases,ConfDeaths", "4,1"), [[4]]),
    "headings of several unknown places": (MALI, series("cases_erewhon,cases_narnia", "4,1"), []),
    "misspelt country": (MALI, dated("country,cases", "1 Mali,1", "2 Malli,2"), [[1, 2]]),
    "no country": (cases(), dated("country,cases", "1 Mali,1", "1 Cruise ship,2"), [[1]]),
    "wrong code": (MALI, dated("country,code,cases", "1 Mali,MWI,4"), [[4]]),
    "own place in another column": (cases("Alder"), dated("country,province,health_zone,cases", *ZONES), [[10, 30]]),
    "own place in the only column": (cases("Alder"), dated("zone,cases", "1 Alder,1", "1 Birch,2"), [[1]]),
    "a neighbour is no misspelling": (cases("Zone C"), dated("district,cases", "1 Zone A,1", "1 Zone B,2"), []),
    "zones in provinces": (MALI, dated("country,province,health_zone,cases", *ZONES), [[30, 90]]),
    "equal parts": (cases("Erewhon"), dated("Governorate,cases", "1 North,10", "1 East,10"), [[20]]),
    "only provinces": (MALI, dated("state,cases", "1 North,1", "1 East,2"), [[3]]),
    "two sources are no parts": (MALI, dated("agency,cases", *(f"{d} {a},{a}{d}" for d in "123" for a in "12")), []),
    "renamed province": (
        MALI,
        dated("country,province,cases", *RENAMED),
        [[20, 60, 140]],
    ),
    "line list with readings": (MALI, dated("id,age,temperature", "1 1,20,38.5", "1 2,30,39", "2 3,40,38"), [[2, 3]]),
    "rows that count people": (MALI, dated("id,sex,Anzahl", "1 1,F,3", "1 2,M,1"), []),
    "title in thousands": (MALI, "Cases (thousands)\n" + series("cases", 1.5), [[1500]]),
    "UN's columns": (value(), UN, [5_000_375]),
    "identifiers": (value(), "Location,LocID\nMali,901", []),
    "fractions of people": (value(), "country,population\nMali,5.25", [5250, 5_250_000]),
    "a world of small countries": (
        value(),
        "\n".join(["country,value", *(f"{c},6788" for c in ["MLI", *COUNTRIES])]),
        [6_788_000],
    ),
    "title": (value(), "Total population (thousands)\ncountry,2030\nMali,67886", [67_886_000]),
    "indicators": (
        value(),
        "country,series,2030\nMali,Area,3\nMali,Population,200000\nMali,Population density,9",
        [200_000],
    ),
    "rates": (value(quantity=BIRTH_RATE), "country,births,deaths\nMali,30,9", [30]),
    "years": (value(), "country,t,value\nMali,2029,3\nMali,2030,200000", [200_000]),
    "variants": (value(), "country,variant,value\nMali,low,3\nMali,high,4", []),
    "value of a district": (value("Alder"), "country,zone,value\nMali,Alder,300\nMali,Birch,400", [300]),
    "flows by year": (flows, "origin,destination,t,flow\nMali,Niger,2029,3\nMali,Niger,2030,4", [4]),
    "flows of nowhere": (flows, "origin,destination,flow\nMali,Niger,3\nMali,Stateless,4", [3]),
    "points": (points, "p;q\n1,125;2", [[1125], [1.125]]),
    "vector": (vector, "mm,hours\n1.5,7.5\n2.5,8.5", [[7.5, 8.5], [1.5, 2.5]]),
    "observations": (observed, "t;y\n1;1.234", [[1234], [1.234]]),
}


def suggested(read, entry, folder):
    with pytest.raises(InputError) as refusal:
        read(entry, folder)
    message, *lines = str(refusal.value).split("\n")
    return message, [entry for line in lines for entry in tomllib.loads(line).values()]


@pytest.mark.parametrize("name", REFUSALS)
def test_following_the_advice_gives_the_right_numbers(tmp_path, name):
    read, text, expected = REFUSALS[name]
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / 'a "b".csv').write_text(text)
    message, entries = suggested(read, 'data/a "b".csv', tmp_path)
    assert [read(entry, tmp_path) for entry in entries] == expected
    assert entries or "Its columns are" in message or "Correct the cell" in message


def test_the_line_keeps_the_other_files_and_options(tmp_path, workbook):
    (tmp_path / "a.csv").write_text(series("cases", 1))
    sheets = {name: [["when", "ill"], ["2030-01-02", count]] for name, count in (("Old", 5), ("New", 7))}
    (tmp_path / "b.xlsx").write_bytes(workbook(**sheets))
    _, entries = suggested(MALI, ["a.csv", {"file": "b.xlsx", "columns": {"cases": "ill"}}], tmp_path)
    assert [MALI(entry, tmp_path) for entry in entries] == [[1, 5], [1, 7]]


def test_an_identifier_is_no_population_even_if_named(tmp_path):
    (tmp_path / "un.csv").write_text(UN)
    _, entries = suggested(value(), {"file": "un.csv", "columns": {"value": "LocID"}}, tmp_path)
    assert [value()(entry, tmp_path) for entry in entries] == [5_000_375]


def test_no_reader_words_a_line_of_its_own():
    package = Path(hpcopt.__file__).parent
    for path in [*package.glob("tables/**/*.py"), *package.glob("becodis/readers/*.py")]:
        texts = [node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)]
        lines = [text for text in texts if re.search(r"(columns|indicators|rename) = \{", str(text))]
        assert not lines, path

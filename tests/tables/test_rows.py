"""Which rows and cells are data. Every table is synthetic."""

import datetime
import io
import zipfile

import pytest

from hpcopt.becodis.readers.values import POPULATION, read_country_values
from hpcopt.errors import InputError
from hpcopt.job import load_job
from hpcopt.tables.arrays import read_array
from hpcopt.tables.files import grids
from hpcopt.tables.observations import Wanted, read_observations
from hpcopt.tables.points import read_points
from hpcopt.tables.reports.reader import read_reports

LIKE_REMARKS = ["Exported goods", "* second try", "Printed leaflets", "# of beds", "Note: urban", "† late", "#1", "---"]
DAY = datetime.date(2030, 1, 6)


def observed(source, time="t", by=None, **ends):
    return read_observations(source.entry, source.path.parent, Wanted(time, by, {"y": "fit.observe"}, False, **ends))


def vector(source, **options):
    return read_array(source.path.parent, {**source.entry, **options}, (3,), "p")[1].tolist()


@pytest.mark.parametrize("name", LIKE_REMARKS)
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_row_with_every_value_is_data(table, name, place):
    names = ["north", "south"]
    names.insert(place, name)
    source = table("site,y\n" + "".join(f"{one},{at}.5\n" for at, one in enumerate(names)))
    assert read_points(source).columns == {"site": names, "y": [0.5, 1.5, 2.5]}
    source = table("site,t,y\n" + "".join(f"{one},{at},7\n" for at, one in enumerate(names)))
    assert observed(source, by="site").groups == names
    source = table("site,date,cases\n" + "".join(f"{one},{DAY},{at + 1}\n" for at, one in enumerate(names)))
    assert read_reports([source.amended({"columns": {"country": "site"}})], [name]).cases[name].values == [place + 1]


def test_labels_of_an_array_are_no_comments(table):
    assert vector(table("# rows,3\n#1,0.5\n# of beds,1.5\nrest,2.5")) == [0.5, 1.5, 2.5]
    assert vector(table("0.5\n# 9\n1.5\n2.5")) == [0.5, 1.5, 2.5]


def test_a_single_column_of_names(table):
    names = ["Exported goods", "Imported goods", "Generated networks", "* mine"]
    assert read_points(table("\n".join(["name", *names, "# a comment"]))).columns == {"name": names}


@pytest.mark.parametrize(
    "remark",
    ["Exported by me,on Monday", "Source: a survey,second wave", "\nSource: a survey,2030", "---,---", "# old,"],
)
def test_remarks_are_left_out_with_a_note(table, remark):
    found = read_points(table(f"site,y\nnorth,1\nsouth,2\n{remark}"))
    assert found.columns["y"] == [1, 2]
    assert "left out titles, tags and remarks (row" in found.notes[0]


def test_a_row_that_is_commented_out_stays_out(table):
    assert observed(table("t,y\n1,5\n# 2,6\n3,7\nGenerated in,2030")).times.tolist() == [1, 3]


def test_a_mistyped_row_is_no_remark(table):
    with pytest.raises(InputError, match="row 4: '3O' under 'y' is not a number"):
        read_points(table("site,y\nnorth,1\nsouth,2\nExported goods,3O"))


def test_a_job_shows_what_was_doubtful_in_its_points(table, tmp_path):
    source = table("site,y\nnorth,1\nExported goods,2\nTotal,3\nSource: made up")
    job = load_job({"function": {"call": lambda site, y: y}, "points": {"file": str(source.path)}})
    assert job.study.points == 3
    notes = " ".join(job.notes)
    assert all(part in notes for part in ("has values (row 3)", "total or a mean (row 4)", "remarks (row 5)"))


def test_a_group_may_be_called_total(table):
    read = observed(table("site,t,y\nTotal,1,5\nnorth,1,2\nTotal,2,6"), by="site")
    assert read.groups == ["Total", "north", "Total"]


@pytest.mark.parametrize(
    "text",
    [
        '"t" "y"\n"4" 0 2\n"9" 5 3.5\n',
        '"t","y"\n"a",0,2\n"b",5,3.5\n',
        '"","t","y"\n"1",0,2\n"2",5,3.5\n',
        '"","t","y"\n"a",0,2\n"b",5,3.5\n',
        "A title\nt\ty\n1\t0\t2\n2\t5\t3.5\n",
        "t,y,\n1,0,2,\n2,5,3.5,\n",
        "t,y\nh,mg/L\n0,2\n5,3.5\n",
        "t,y\n,[10^6 per well]\n0,2\n5,3.5\n",
        "t,y\n,-\n0,2\n5,3.5\n",
        "t;y\n1/s;°C\n0;2\n5;3,5\n",
    ],
)
def test_row_names_and_units(table, text):
    read = observed(table(text))
    assert (read.times.tolist(), read.columns["y"].tolist()) == ([0, 5], [2, 3.5])
    assert read_points(table(text)).columns == {"t": [0, 5], "y": [2, 3.5]}


@pytest.mark.parametrize("text", ["t,y\n1,2,5\n2,3,5\n", "t\ty\n0\t2\t0.1\n5\t3\t0.1\n"])
def test_a_spare_cell_is_not_taken_for_a_row_name(table, text):
    with pytest.raises(InputError, match="3 cells under 2 headings"):
        observed(table(text))


def test_a_first_value_that_is_mistyped_is_no_unit(table):
    with pytest.raises(InputError, match="row 2: 'g' under 'y' is not a number"):
        read_points(table("site,y\nnorth,g\nsouth,2\neast,3"))


def test_a_row_of_units_is_obeyed(table):
    assert read_reports([table(f"date,cases\n,thousands\n{DAY},1.5")], ["Mali"]).cases["MLI"].values == [1500]
    people = read_country_values(table("country,population\n,millions\nMali,5.25"), 2030, ["Mali"], POPULATION)
    assert people.values == {"MLI": 5_250_000}
    assert vector(table("day,rain\nd,mm\n1,4\n2,0\n3,7"), column="rain") == [4, 0, 7]


def test_a_time_column_without_a_heading(table):
    assert observed(table(",,y,\n0,0.5,2,\n1,1.5,3,"), time="").times.tolist() == [0.5, 1.5]
    with pytest.raises(InputError, match='give time = ""'):
        observed(table(",y\n0.5,2"))
    assert read_reports([table(f",cases\n{DAY},4")], ["Mali"]).cases["MLI"].dates.tolist() == [DAY]


def with_result(book, attributes, result):
    """Saves a result for each formula, as a spreadsheet program does."""
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(out, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            new.writestr(name, text.replace("><f>", f"{attributes}><f>").replace("<v></v>", f"<v>{result}</v>"))
    return out.getvalue()


@pytest.mark.parametrize(
    ("read", "rows", "cell"),
    [
        (observed, [["t", "y"], [1, 2], [2, "=B2*2"], [3, 8]], "B3"),
        (observed, [["t", "y"], [1, 2], ["=A2+1", "=B2*2"]], "A3"),
        (read_points, [["a", "b"], [1, "=A2"], [2, "=A3"]], "B2"),
        (vector, [[1], [2], [3], ["=A3+1"]], "A4"),
        (lambda source: read_reports([source], ["Mali"]), [["date", "cases"], [DAY, 1], ["=A2+7", "=B2+1"]], "A3"),
        (lambda source: read_reports([source], ["Mali"]), [["date", "cases", "deaths"], [DAY, 1, "=B2"]], "C2"),
        (lambda source: read_country_values(source, 2030, ["Mali"]), [["country", "people"], ["Mali", "=5*9"]], "B2"),
    ],
)
def test_a_formula_without_a_result_is_named(table, workbook, read, rows, cell):
    for book in (workbook(Data=rows), with_result(workbook(Data=rows), "", 0)):  # XlsxWriter saves 0 for each
        with pytest.raises(InputError, match=f"cell {cell} holds a formula with no saved result"):
            read(table(book))


def test_formulas_that_have_a_result_or_are_not_needed(table, workbook):
    rows = [["t", "y", "twice"], [1, 2, "=B2*2"], [2, 3, "=B3*2"], ["Total", "=SUM(B2:B3)"]]
    assert observed(table(workbook(Data=rows))).columns["y"].tolist() == [2, 3]
    book = workbook(Data=[["t", "y"], [1, 2], [2, "=B2*2"]])
    assert observed(table(with_result(book, "", 4))).columns["y"].tolist() == [2, 4]
    assert observed(table(book), end=1).columns["y"][0] == 2


@pytest.mark.parametrize("kind", ["text", "workbook"])
def test_a_table_at_the_limits_is_read(table, workbook, monkeypatch, kind):
    def read(count, width):
        rows = [["A title"], [f"p{at}" for at in range(width)], *[[1] * width] * count, ["Source: made up"]]
        text = "".join(",".join(map(str, row)) + "\n" for row in rows)
        return read_points(table(text if kind == "text" else workbook(Data=rows))).columns

    monkeypatch.setattr(grids, "MAX_ROWS", 20)
    monkeypatch.setattr(grids, "MAX_CELLS", 60)
    assert (len(read(20, 3)["p0"]), len(read(15, 4)["p0"])) == (20, 15)
    for size in ((21, 2), (16, 4)):
        with pytest.raises(InputError, match="past the limit of 20 rows or 60 cells"):
            read(*size)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        *[(name, name) for name in ("نجف\u200cآباد", "ශ්\u200dරී", "അവന്\u200d", "👩\u200d🌾")],
        ("\u200cنجف\u200c", "نجف"),
        ("no\u200crth\u200d", "north"),
    ],
)
def test_joiners_stay_where_they_spell(table, workbook, written, meant):
    for content in (f"site,y\n{written},1\u200c", workbook(Data=[["site", "y"], [written, 1]])):
        assert read_points(table(content)).columns == {"site": [meant], "y": [1]}


def test_a_group_is_one_with_and_without_its_joiner(table):
    assert len(set(observed(table("site,t,y\nنجف\u200cآباد,1,1\nنجفآباد,2,1"), by="site").groups)) == 1

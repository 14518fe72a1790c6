from datetime import date
from pathlib import Path

import pytest

from hpcopt.errors import InputError
from hpcopt.tables.files import grids, workbooks
from hpcopt.tables.options import TableSource
from hpcopt.tables.reports.reader import read_reports

A, B, C = DAYS = date(2020, 3, 2), date(2020, 3, 9), date(2020, 3, 23)
CASES = {"GIN": {A: 10, B: 250, C: 12345}, "CIV": {B: 5, C: 1500}}
DEATHS = {"GIN": {A: 2, C: 2100}, "CIV": {B: 0, C: 300}}
LONG = [(A, "Guinea", 10, 2), (B, "Guinea", 250, ""), (C, "GN", 12345, 2100), (B, "Côte d'Ivoire", 5, 0)]
LONG += [(C, "Ivory Coast", 1500, 300)]
WIDE = [[A, 10, 2, "", ""], [B, 250, "", 5, 0], [C, 12345, 2100, 1500, 300]]
ALL = "Cumulative number of confirmed, probable and suspected"
LAYOUTS = {
    "wide": [["Report date", "Total Cases, Guinea", "Total Deaths, Guinea", "Cases_CotedIvoire", "CIV deaths"], *WIDE],
    "newest first": [["DATE", "CASES_GUINEA", "DEATHS_GUINEA", "CASES IN IVORY COAST", "DEATHS_CI"], *WIDE[::-1]],
    "long": [["date", "country", "cases", "deaths"], *LONG],
    "with daily columns": [
        ["date", "location", "total_cases", "total_deaths", "new_cases", "total_cases_per_million"],
        *[[*row, 1, 0.5] for row in LONG],
    ],
    "indicators": [
        ["Indicator", "Country", "Date", "value"],
        *[[f"{ALL} cases", name, day, cases] for day, name, cases, _ in LONG],
        *[[f"{ALL} deaths", name, day, deaths] for day, name, _, deaths in LONG],
        ["Cumulative number of confirmed cases", "Guinea", A, 7],
        ["Number of confirmed, probable and suspected cases in the last 21 days", "Guinea", A, 3],
    ],
    "dates as columns": [
        ["Country", "Measure", *DAYS],
        ["Guinea", "cases", 10, 250, 12345],
        ["Guinea", "deaths", 2, "n/a", 2100],
        ["CIV", "cases", "", 5, 1500],
        ["CIV", "deaths", "", 0, 300],
    ],
}


def plain(by_place):
    return {key: dict(zip(s.dates.tolist(), s.values.tolist(), strict=True)) for key, s in by_place.items()}


def guinea(table, rows, **options):
    """The reports of a file with one count of cases per row."""
    return read_reports([table("date;cases\n" + "\n".join(rows), country="Guinea", **options)])


def counts(*values):
    return [f"2020-03-{day:02};{value}" for day, value in enumerate(values, start=1)]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_however_saved(table, saved, layout):
    reports = read_reports([table(saved(LAYOUTS[layout]))])
    assert (plain(reports.cases), plain(reports.deaths)) == (CASES, DEATHS)
    assert reports.cases["GIN"].dates.dtype == "datetime64[D]"


def test_old_excel_workbook():
    reports = read_reports([TableSource(Path(__file__).with_name("synthetic_reports.xls"))])
    assert (plain(reports.cases), plain(reports.deaths)) == (CASES, DEATHS)


def test_countries_above_measures(table, workbook):
    rows = [["", "Guinea", "", "Ivory Coast"], ["Date", "Cases", "Deaths", "Cases", "Deaths"], *WIDE, ["Total", 1, 2]]
    reports = read_reports([table(workbook(Data=rows))])
    assert (plain(reports.cases), plain(reports.deaths)) == (CASES, DEATHS)


def test_two_files_with_provinces_to_sum(table):
    header = "Province/State,Country/Region,Lat,Long,3/2/20,3/9/20,3/23/20\n"
    cases = table(header + "North,Mali,1.5,-9.25,1,3,9\nSouth,Mali,2,3,2,,5\n,Mali,0,0,10,20,30", "confirmed_all.csv")
    deaths = table(header + "North,Mali,1,1,0,1,2\nSouth,Mali,2,3,1,1,4\n,Mali,0,0,1,2,6", "b.csv", measure="deaths")
    reports = read_reports([cases, deaths], ["Mali", "North"])
    assert plain(reports.cases) == {"MLI": {A: 13, B: 25, C: 44}, "North": {A: 1, B: 3, C: 9}}
    assert plain(reports.deaths)["MLI"] == {A: 1, B: 2, C: 6}  # here the row without a province is the total


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%y/%m/%d", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%d%b%Y"),
        *("%B %d, %Y", "%a %d %B %Y", "%Y-%m-%dT23:30:00Z", "%d/%m/%Y 12:00:00 AM", "%d mars %Y", "%d. März %Y"),
    ],
)
def test_date_spellings(table, spelling):
    assert guinea(table, [f"{day:{spelling}};1" for day in DAYS]).cases["GIN"].dates.tolist() == list(DAYS)


def test_excel_serials(table):
    assert guinea(table, ["43892;1", "43899,5;1", "43913;1"]).cases["GIN"].dates.tolist() == list(DAYS)


def test_undecidable_dates_need_a_format(table):
    rows = ["02/03/2020;1", "09/03/2020;2"]
    with pytest.raises(InputError, match=r'(?s)row 2: .*02 March 2020 or 03 February.*date_format = "%d/%m/%Y"'):
        guinea(table, rows)
    assert guinea(table, [*rows, "2020-03-23;3"], date_format="%d/%m/%Y").cases["GIN"].dates.tolist() == list(DAYS)


def test_dates_that_excel_half_converted(table, workbook):
    rows = [["date", "country", "cases"], [date(2020, 2, 3), "Mali", 1], ["23/03/2020", "Mali", 2]]
    with pytest.raises(InputError, match=r"row 3: .*swapped"):
        read_reports([table(workbook(Data=rows))])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["23/03/2020;1", "03/24/2020;2"], "row 3: .* row 2 put day and month in different orders"),
        (["2020-03-01;1", "2020-02-30;2"], "row 3: '2020-02-30' is not a date"),
        (["2020-03-01;1", ";2"], "row 3: '' is not a date"),
        (counts(1, "1O"), "row 3: '1O' under 'cases' is not a number"),
        (counts(1, "12¹"), "row 3: .* is not a number"),
        (counts(1, -4), "row 3: .* is negative"),
        (counts(1, "1e999"), "row 3: .* is too large"),
        (counts("1.234", "2.345"), '(?s)row 2: .*could be 1234 .* decimal = "."'),
        (counts("1,5", "2.5"), "row 3: .* cannot have the same decimal mark"),
        (counts(1, '"2', 3), "row 3: a quotation mark is not closed"),
        (counts(1, "2;7"), "row 3: 3 cells under 2 headings"),
        (counts(3, 8, 5, 12, 9, 20, 14, 6), '(?s)row 9: cases of Guinea look daily.*counts = "daily"'),
        (counts(0, 0, 1, *[0] * 12, 1, 0, 0), "look daily"),
        (counts(1, 2, 3) + counts(4, 5, 6), "row 5: .* differ from those in row 2"),
        ([], "no rows under the header"),
    ],
)
def test_messages_name_the_row(table, rows, message):
    with pytest.raises(InputError, match=message):
        guinea(table, rows)


@pytest.mark.parametrize(
    ("rows", "options", "expected"),
    [
        (counts("1.234", "2.345"), {"decimal": ","}, [1234, 2345]),
        (counts("1.234", "2.345"), {"decimal": "."}, [1.234, 2.345]),
        (counts("1'234", "12,34,567"), {}, [1234, 1234567]),
        (counts(3, 8, 5, -1), {"counts": "daily"}, [3, 11, 16, 15]),
        (counts(3, 8, 5, 12, 4), {"counts": "cumulative"}, [3, 8, 5, 12, 4]),
    ],
)
def test_remedies_work(table, rows, options, expected):
    assert guinea(table, rows, **options).cases["GIN"].values.tolist() == expected


@pytest.mark.parametrize("step", [1, -1])
def test_revisions_are_kept_and_repeats_take_the_largest(table, step):
    reports = guinea(table, [*counts(10, 50, 45, 90), "2020-03-04;80"][::step])
    assert reports.cases["GIN"].values.tolist() == [10, 50, 45, 90]
    for said in ("revised downwards once, most from 50 to 45", "repeated dates", "from 2020-03-01 to 2020-03-04"):
        assert said in "\n".join(reports.notes)


def test_second_outbreak_is_added(table):
    text = f"date,country,cases\n{A},Liberia,100\n{B},Liberia,110\n{B},Liberia 2,3\n{C},Liberia 2,5"
    assert plain(read_reports([table(text)]).cases) == {"LBR": {A: 100, B: 113, C: 115}}


def test_earlier_file_wins_over_its_span(table):
    first = table("date,cases_mali\n2020-03-02,2\n2020-03-04,4", "a.csv")
    second = table("\n".join(["date;Mali cases", *counts(1, 20, 30, 40, 50)]), "b.csv")
    assert read_reports([first, second]).cases["MLI"].values.tolist() == [1, 2, 4, 50]


def test_unknown_names(table):
    text = f"date,country,cases,deaths\n{A},Guinea,1,0\n{B},Guinae,2,0\n{A},Mali,3,0\n{A},World,4,0"
    for arguments in ({"places": ["Guinea"]}, {"places": ["Mali"], "all_countries": True}):
        with pytest.raises(InputError, match=r"""(?s)row 3: unknown .*rename = { "Guinae" = "Guinea" }"""):
            read_reports([table(text)], **arguments)
    assert "'Guinae' (row 3)" in "".join(read_reports([table(text)], ["Mali"]).notes)
    assert plain(read_reports([table(text, rename={"Guinae": "Guinea"})]).cases) == {"GIN": {A: 1, B: 2}, "MLI": {A: 3}}
    assert plain(read_reports([table(text, rename={"Guinae": ""})]).cases)["GIN"] == {A: 1}
    with pytest.raises(InputError, match=r"no reports for 'Malli'. Did you mean 'Mali'"):
        read_reports([table(text)], ["Malli"])


def test_own_places(table):
    text = f"date,district,cases,deaths\n{A},Zone A,1,0\n{A},Zone B,2,0\n{A},BO,3,1"
    assert plain(read_reports([table(text)], ["Zone A", "Bo"]).cases) == {"Zone A": {A: 1}, "Bo": {A: 3}}
    assert plain(read_reports([table(text, country="Mali")], ["Mali"]).cases) == {"MLI": {A: 6}}
    assert plain(read_reports([table(f"date,cases,deaths\n{A},4,1")], ["Erewhon"]).cases) == {"Erewhon": {A: 4}}


def test_names_that_hold_words_of_a_heading(table):
    text = f"date,Cases_NewZealand,Cases in Papua New Guinea,Cases_NO,Total cases\n{A},1,2,3,6"
    assert plain(read_reports([table(text)]).cases) == {"NZL": {A: 1}, "PNG": {A: 2}, "NOR": {A: 3}}


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (f"when,where,ill\n{A},Mali,4", "found no header", {"columns": {"country": "where", "cases": "ILL"}}),
        (f"date,country,new cases\n{A},Mali,4", "sounds like daily", {"counts": "daily"}),
        (f"date,cases\n{A},4", "no heading names a country", {"country": "Mali"}),
        (f"date,Mali\n{A},4", "cases or deaths", {"measure": "cases"}),
        (
            f"date,country,suspected cases,confirmed cases\n{A},Mali,1,4",
            "several columns could hold the cases",
            {"columns": {"cases": "confirmed cases"}},
        ),
        (
            f"date,country,indicator,value\n{A},Mali,probable cases,1\n{A},Mali,confirmed cases,4",
            "row 3: several indicators",
            {"indicators": {"cases": "Confirmed cases"}},
        ),
    ],
)
def test_options_settle_what_cannot_be_guessed(table, text, message, options):
    with pytest.raises(InputError, match=message):
        read_reports([table(text)])
    assert plain(read_reports([table(text, **options)]).cases) == {"MLI": {A: 4}}


def test_missing_measure(table):
    assert read_reports([table(f"date,country,cases\n{A},Mali,4")], ["Mali"]).deaths == {}
    with pytest.raises(InputError, match="no cases for 'Mali'"):
        read_reports([table(f"date,country,deaths\n{A},Mali,4")], ["Mali"])


def test_unquoted_thousands_do_not_slip_into_a_blank_cell(table):
    with pytest.raises(InputError, match="row 4: 4 cells under 3 headings"):
        read_reports([table(f"date,cases,deaths\n{A},1,0\n{B},2,0\n{C},1,234,")], ["Mali"])


def test_sheets(table, workbook):
    content = workbook(Old=LAYOUTS["long"][:2], New=LAYOUTS["long"])
    with pytest.raises(InputError, match=r"(?s)several sheets.*sheet = "):
        read_reports([table(content)])
    assert plain(read_reports([table(content, sheet="new")]).cases) == CASES
    with pytest.raises(InputError, match="Did you mean 'New'"):
        read_reports([table(content, sheet="Neww")])
    with pytest.raises(InputError, match="cannot be read as an Excel workbook"):
        read_reports([table(content[:300])])


def test_limits(table, workbook, monkeypatch):
    for text in ("\n" * (grids.MAX_ROWS + 1001), "," * (grids.MAX_CELLS + 1)):
        with pytest.raises(InputError, match="past the limit"):
            read_reports([table(text)])
    monkeypatch.setattr(workbooks, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more"):
        read_reports([table(workbook(Data=LAYOUTS["long"]))])

import pytest

from hpcopt.becodis.readers.values import read_country_values
from hpcopt.errors import InputError

LAYOUTS = {
    "plain": [["country", "rate"], ["Guinée", 1036.5], ["NA", 8.125], ["World", 19], ["Eritrea", ""]],
    "long": [
        ["Country Name", "Country Code", "Year", "Value"],
        ["Guinea", "GIN", 2013, 1],
        ["Guinea", "GIN", 2014, 1036.5],
        ["Namibia", "NAM", 2012, 8.125],
        ["Namibia", "NAM", 2017, 2],
        ["Euro area", "EMU", 2014, 3],
    ],
    "years as columns": [
        ["Series Name", "Country Name", "Country Code", "2013 [YR2013]", "2014 [YR2014]"],
        ["Rate, crude", "Guinea", "GIN", 1, 1036.5],
        ["Rate, crude", "Namibia", "NAM", 8.125, ".."],
        ["Rate, crude", "Sub-Saharan Africa", "SSF", 4, 5],
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_however_saved(table, saved, layout):
    found = read_country_values(table(saved(LAYOUTS[layout])), 2014)
    assert found.values == {"GIN": 1036.5, "NAM": 8.125}
    assert "groups of countries" in found.notes[-1]
    assert ("nearest year for Namibia" in "".join(found.notes)) == (layout != "plain")


def test_world_bank_downloads(table, workbook):
    rows = [
        ["Data Source", "World Development Indicators"],
        [],
        ["Last Updated Date", "2020-01-01"],
        [],
        ["Country Name", "Country Code", "Indicator Name", "Indicator Code", "2013", "2014"],
        ["Mali", "MLI", "Population", "SP.POP.TOTL", 100, 200],
    ]
    text = "\n".join("".join(f'"{cell}",' for cell in row) for row in rows)
    metadata = [["Country Code", "Region", "SpecialNotes", "TableName"], ["MLI", "Africa", "", "Mali"]]
    for content in (text, workbook(Data=rows, Metadata=metadata)):
        assert read_country_values(table(content), 2014).values["MLI"] == 200


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ("Eritrea", r"table.csv, row 2: Eritrea has no value. Fill it in"),
        ("Liberia", r"row 3: unknown country 'Liberria'.*rename"),
        ("Peru", r"none of rows 2 to 4 is for 'Peru'. Add a row"),
    ],
)
def test_country_without_a_value(table, place, message):
    source = table("country,value\nEritrea,\nLiberria,4\nErewhon,7")
    assert read_country_values(source, 2014, ["Erewhon"]).values["Erewhon"] == 7
    with pytest.raises(InputError, match=message):
        read_country_values(source, 2014, [place])


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        ("country;value\nMali;1.234", "row 2: '1.234' could be 1234", {"decimal": ","}),
        ("country,births,people\nMali,3,1234", "several columns", {"columns": {"value": "people"}}),
        ("country,series,2014\nMali,a,3\nMali,b,1234", "several indicators", {"indicators": {"value": "b"}}),
        ("country,code,value\nMali,MWI,1234", "row 2: .* that of Malawi", {"rename": {"Mali": "Mali"}}),
        ("country,t,value\nMali,2013,3\nMali,2014,1234", "row 3: .* in row 2", {"columns": {"year": "t"}}),
        ("country,year,value\nMali,2013,3\nMalli,2014,1234", "row 3: unknown", {"rename": {"Malli": "Mali"}}),
    ],
)
def test_options_settle_what_cannot_be_guessed(table, text, message, options):
    with pytest.raises(InputError, match=message):
        read_country_values(table(text), 2014, ["Mali"])
    assert read_country_values(table(text, **options), 2014, ["Mali"]).values == {"MLI": 1234}

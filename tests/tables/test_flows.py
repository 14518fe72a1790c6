import pytest

from hpcopt.becodis.readers.flows import read_flows
from hpcopt.errors import InputError

FLOWS = [("Guinea", "Liberia", 16000), ("Liberia", "Côte d'Ivoire", 250), ("CIV", "GIN", 1200), ("Guinea", "Guinea", 9)]
LAYOUTS = {
    "list": (None, [["Origin", "Destination", "Flow"], *FLOWS, ["Total", "", 17459]]),
    "periods as columns": (
        5,
        [
            ["region_orig", "country_orig", "country_dest", "regionflow_2005", "countryflow_2000", "countryflow_2005"],
            *[["Africa", origin, destination, 7, 8, flow] for origin, destination, flow in FLOWS],
        ],
    ),
    "periods as rows": (
        10,
        [["from", "to", "people", "period"], *[[*flow, "2010-2020"] for flow in FLOWS], ["GIN", "LBR", 1, "2000-2010"]],
    ),
    "years": (1, [["from", "to", "flow", "year"], *[[*flow, 2014] for flow in FLOWS], ["GIN", "LBR", 1, 2015]]),
    "matrix": (
        None,
        [
            ["", "Liberia", "Guinea", "Ivory Coast", "Total", "Remarks"],
            ["Guinea", 16000, "-", 0, 16000, "checked"],
            ["Liberia", "", 0, 250, 250, ""],
            ["Côte d'Ivoire", 0, 1200, "", 1200, ""],
        ],
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_however_saved(table, saved, layout):
    period_years, rows = LAYOUTS[layout]
    flows = read_flows(table(saved(rows)), 2014)
    assert (flows.places, flows.period_years) == (("CIV", "GIN", "LBR"), period_years)
    assert flows.matrix.tolist() == [[0, 1200, 0], [0, 0, 16000], [250, 0, 0]]


@pytest.mark.parametrize(("year", "flow"), [(1980, 1), (2004, 1), (2005, 2), (2014, 2)])
def test_period_of_the_year(table, year, flow):
    source = table("country_orig,country_dest,countryflow_2000,countryflow_2005\nGuinea,Mali,1,2")
    assert read_flows(source, year).matrix[0, 1] == flow


def test_own_places_and_merged_ones(table):
    source = table("from,to,flow\nErewhon,Mali,1\nNorth,Mali,2\nSouth,Mali,4", rename={"North": "TD", "South": "TD"})
    flows = read_flows(source, 2014, ["Erewhon"])
    assert dict(zip(flows.places, flows.matrix[:, 1], strict=True)) == {"Erewhon": 1, "MLI": 0, "TCD": 6}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("Mali,Guinae,1", "row 2: unknown country 'Guinae'"),
        ("Mali,Chad,1\nMLI,Chad,2", "row 3: the flow from Mali to Chad is 2 here and 1 in row 2"),
        ("Mali,Chad,-1", "row 2: .* is negative"),
        ("Peru,Chad,1", "no flows from or to 'Mali'"),
    ],
)
def test_messages(table, rows, message):
    with pytest.raises(InputError, match=message):
        read_flows(table("origin,destination,flow\n" + rows), 2014, ["Mali"])


def test_a_flow_without_a_number_is_named(table):
    flows = read_flows(table("from,to,flow\nGuinea,Mali,n/a\nMali,Guinea,5\nMali,Mali,"), 2014)
    assert flows.matrix.tolist() == [[0, 0], [5, 0]]
    assert "flows without a number, which count as 0 (row 2)" in " ".join(flows.notes)

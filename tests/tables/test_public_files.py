"""The published tables, unchanged."""

import numpy as np
import pandas as pd
import pytest

from hpcopt.becodis.readers.flows import read_flows
from hpcopt.becodis.readers.values import read_country_values
from hpcopt.tables.options import TableSource
from hpcopt.tables.reports.reader import read_reports

each_series = pytest.mark.parametrize(
    ("measure", "key", "name"),
    [
        (measure, *country)
        for measure in ("cases", "deaths")
        for country in (("GIN", "Guinea"), ("LBR", "Liberia"), ("SLE", "Sierra Leone"))
    ],
)


@pytest.fixture(scope="module")
def sources(data_folder):
    files = {"cdc": "cdc_wide", "rivers": "cmrivers_wide", "hdx": "hdx_long"}
    return {name: TableSource(data_folder / f"ebola2014_{file}.csv") for name, file in files.items()}


@pytest.fixture(scope="module")
def reports(sources):
    return {name: read_reports([source]) for name, source in sources.items()}


@each_series
def test_counts_are_those_that_pandas_reads(sources, reports, measure, key, name):
    cdc, rivers = (pd.read_csv(sources[file].path, index_col=0, parse_dates=True) for file in ("cdc", "rivers"))
    hdx = pd.read_csv(sources["hdx"].path, index_col="Date", parse_dates=True)
    hdx = hdx[hdx.Indicator.str.match(f"Cumulative.*probable and suspected.*{measure}")]
    expected = {
        "cdc": cdc[f"Total {measure.title()}, {name}"],
        "rivers": rivers[f"{measure.title()}_{name.replace(' ', '')}"].dropna(),
        "hdx": hdx[hdx.Country.isin([name, f"{name} 2"])].groupby("Date")["value"].sum(),
    }
    for file, column in expected.items():
        series = getattr(reports[file], measure)[key]
        assert series.dates.tolist() == sorted(column.index.date)
        assert series.values.tolist() == column.sort_index().tolist()


@each_series
def test_files_agree_where_they_overlap(reports, measure, key, name):
    cdc, rivers, hdx = (getattr(reports[file], measure)[key] for file in ("cdc", "rivers", "hdx"))
    days, in_cdc, in_hdx = np.intersect1d(cdc.dates, hdx.dates, return_indices=True)
    assert len(days) == 75
    assert np.linalg.norm(cdc.values[in_cdc] - hdx.values[in_hdx]) < 0.005 * np.linalg.norm(hdx.values[in_hdx])
    # Rivers dates a count by the day it refers to, the others by the day WHO published it, up to a week later.
    for other in (cdc, hdx):
        overlap = (other.dates > rivers.dates[0]) & (other.dates <= rivers.dates[-1])
        matches = [
            value in rivers.values[(rivers.dates <= day) & (rivers.dates >= day - np.timedelta64(7, "D"))]
            for day, value in zip(other.dates[overlap], other.values[overlap], strict=True)
        ]
        assert np.mean(matches) > 0.5


def test_two_files_serve_the_world(sources):
    world = read_reports([sources["cdc"], sources["hdx"]], ["Guinea"], all_countries=True)
    assert set(world.cases) == {"GIN", "LBR", "SLE", "NGA", "MLI", "SEN", "USA", "ESP", "GBR", "ITA"}
    guinea = world.cases["GIN"]
    assert guinea.values[guinea.dates == np.datetime64("2014-03-25")].tolist() == [86]
    assert str(guinea.dates[-1]) == "2016-03-23"


def test_world_bank_and_migration(data_folder):
    flows = read_flows(TableSource(data_folder / "migration_flows.csv"), 2014)
    guinea, liberia = flows.places.index("GIN"), flows.places.index("LBR")
    assert (flows.matrix[guinea, liberia], flows.matrix[liberia, guinea], flows.period_years) == (164677, 0, 5)
    for indicator in ("sp.pop.totl", "sp.dyn.cbrt.in", "sp.dyn.cdrt.in"):
        path = data_folder / f"wdi_{indicator}.csv"
        found = read_country_values(TableSource(path), 2014)
        published = pd.read_csv(path).query("Year == 2014").set_index("Country Code")
        assert found.values == pytest.approx(published.Value[list(found.values)].to_dict(), rel=1e-14)
        assert len(found.values.keys() & set(flows.places)) == 190
        assert "unknown" not in "".join(found.notes)

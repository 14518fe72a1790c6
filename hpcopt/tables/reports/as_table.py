"""Case reports in any layout as one plain table, for a fit of the user's own model."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import refuse_unknown
from hpcopt.tables.files.grids import Row, Typed
from hpcopt.tables.options import MEASURES, TableSource
from hpcopt.tables.places.countries import place_name
from hpcopt.tables.reports.reader import read_reports
from hpcopt.tables.reports.series import Series
from hpcopt.tables.table import Table, listed

_HEADINGS = ["date", "country", *MEASURES, *(f"new_{measure}" for measure in MEASURES)]


def table_of_reports(given: Mapping[str, Any], folder: Path, start: date | None, end: date | None) -> Table:
    """Make a row for each place and date, with the cumulative counts and the new ones since the row before."""
    refuse_unknown(given, ["reports", "countries"], "fit.data")
    places = [value] if isinstance(value := given.get("countries", []), str) else value
    if not (isinstance(places, list | tuple) and all(isinstance(name, str) and name.strip() for name in places)):
        raise InputError(f'fit.data.countries = {shorten(value)}: expected a list of names, such as ["Guinea"]')
    sources = TableSource.list_from_job(given["reports"], folder, "fit.data.reports")
    reports = read_reports(sources, places, start=start, end=end)
    title = Path(f"the reports of {listed(source.path.name for source in sources)}")
    table = Table(TableSource(title, key="fit.data"), Row(0, _HEADINGS), [], ",", notes=reports.notes)
    for key in sorted(reports.cases.keys() | reports.deaths.keys()):
        measures = [reports.cases.get(key), reports.deaths.get(key)]
        dates = np.unique(np.concatenate([series.dates for series in measures if series]))
        totals = np.column_stack([_on(dates, series) for series in measures])
        new = np.diff(totals, axis=0, prepend=np.nan)
        if (is_revised := new < 0).any():
            days = listed(dates[is_revised.any(axis=1)], 3)
            table.note(f"{place_name(key)} has no new_cases or new_deaths where the total falls: on {days}")
        for day, numbers in zip(dates, np.hstack([totals, np.where(is_revised, np.nan, new)]).tolist(), strict=True):
            cells = ["" if np.isnan(number) else Typed(f"{number:.15g}") for number in numbers]
            table.rows.append(Row(len(table.rows) + 1, [Typed(day), place_name(key), *cells]))
    return table


def _on(dates: np.ndarray, series: Series | None) -> np.ndarray:
    values = np.full(len(dates), np.nan)
    if series:
        values[np.searchsorted(dates, series.dates)] = series.values
    return values

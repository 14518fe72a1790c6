"""`forecast`: a fit's curves and bands at the times of its rows and beyond, beside what was observed."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from hpcopt.analysis.access import Source, on_grid, opened
from hpcopt.analysis.findings import warn
from hpcopt.analysis.fits.fitted import Fitted, fits_of, require_fits
from hpcopt.analysis.fits.summary import fit_warnings
from hpcopt.errors import InputError
from hpcopt.store import Store

_CURVES = {
    "mean": "",
    "lower": "_lower",
    "upper": "_upper",
    "new_lower": "_prediction_lower",
    "new_upper": "_prediction_upper",
}
_MILLISECONDS_A_DAY = 86_400_000


def forecast(store: Source) -> xr.Dataset:
    """A fit's curves along `column` and `time`, which has real dates if the data do.

    `mean` is the fitted curve, with its 95 % band from `lower` to `upper`, and 95 % of new observations lie from
    `new_lower` to `new_upper`. `observed` is the value in the table, or the mean of several at one time, and `held_out`
    is 1 where that was not fitted. The columns are the observed ones, and then those of `fit.predict`. The times are
    those of the table's rows, and then those of `fit.forecast`.

    Args:
        store: The path of a store, or an open `Store`.

    Example:
        >>> store = hpcopt.run(hpcopt.example("posterior"), quiet=True).store
        >>> found = hpcopt.analysis.forecast(store)
        >>> found["column"].values.tolist(), str(found["time"].values[0])[:10]
        (['cases', 'Rt'], '2030-01-13')
    """
    with opened(store) as source:
        found, study = list(forecast_tables(source)), source.study
        coords = source.coordinates(study.dims)
        warn(fit_warnings(source, "misses")[0], stacklevel=2)
    columns = list(dict.fromkeys(name for _, table in found for name in table["column"].tolist()))
    times = np.unique(np.concatenate([table["time"] for _, table in found]))
    arrays = {name: np.full((study.points, len(columns), len(times)), np.nan) for name in [*found[0][1]][2:]}
    for point, table in found:
        names, which = np.unique(table["column"], return_inverse=True)
        places = point, np.array([columns.index(name) for name in names])[which], np.searchsorted(times, table["time"])
        for name, array in arrays.items():
            array[places] = table[name]
    return xr.Dataset(on_grid(study, coords, arrays, ("column", "time")), coords | {"column": columns, "time": times})


def forecast_tables(store: Store) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
    """Yield each finished fit's point, and its table with a row for each column and time."""
    require_fits(store, "forecast")
    is_empty = True
    for fit in (fit for fit in fits_of(store, None, ("curve",)) if fit.is_concluded):
        parts, is_empty = [_of_column(fit, column, name) for column, name in enumerate(fit.column_names)], False
        table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        if fit.about["dates"]:
            table["time"] = np.rint(table["time"] * _MILLISECONDS_A_DAY).astype(np.int64).astype("datetime64[ms]")
        else:  # Groups with different origins may differ in the last bits of the same time.
            table["time"] = np.array([float(f"{time:.14g}") for time in table["time"].tolist()])
        yield fit.point, table
    if is_empty:
        raise InputError(f"{store.path} has no finished fit, and so no forecast. Run its job again")


def _of_column(fit: Fitted, column: int, name: str) -> dict[str, np.ndarray]:
    times = fit.curve(column, "_time")
    rows = fit.optional("curve_rows", np.empty(0))
    (places,) = np.nonzero(np.isin(times, rows) if np.isfinite(rows).any() else np.isfinite(times))
    table = {"column": np.full(len(places), name), "time": times[places]}
    table |= {key: fit.curve(column, part)[places] for key, part in _CURVES.items()}
    (own,) = np.nonzero(fit["observed_column"] == column)
    at = np.searchsorted(table["time"], fit["observed_time"][own])
    is_exact, trials = fit.sides[own] == 0, fit.trials[own]  # The limit of a censored value is not what was observed.
    with np.errstate(invalid="ignore"):
        totals, counts = (np.bincount(at, part * is_exact, len(places)) for part in (fit["observed"][own], trials))
        table["observed"] = totals / counts
        table["held_out"] = np.bincount(at, fit["observed_is_held_out"][own], len(places)) / np.bincount(
            at, None, len(places)
        )
    return table

"""The observed cells of a fit's table, checked against their noise, and the values that its columns give parameters."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.problems.fit.measures import Measure
from hpcopt.problems.fit.request import FitRequest
from hpcopt.tables.observations import Observations, Wanted, read_observations


class ObservedCells(NamedTuple):
    """Each array is shaped (row, measure)."""

    values: np.ndarray  # This is NaN where nothing was observed, and the limit of a censored value.
    dispersions: np.ndarray  # This is NaN unless a column of the table gives the dispersion.
    sides: np.ndarray  # A censored value is below its limit if this is -1, and above it if this is 1.


def read_table_of(request: FitRequest, folder: Path) -> Observations:
    keys, measures = request.keys, request.measures
    if isinstance(data := keys["data"], Observations):
        return data
    observed = {one.heading: "fit.observe" for one in measures}
    beside = request.dispersion_columns.keys() - request.computed
    beside -= {one.dispersion for one in measures if one.noise == "binomial"}
    are_counts = all(one.is_count for one in measures) and not (beside or request.given)
    wanted = Wanted(
        keys["time"], keys["by"], observed | request.dispersion_columns, are_counts, keys["start"], keys["end"],
        has_lead=request.lead is not None,
        censorable=observed.keys() - request.dispersion_columns.keys(),
        if_present=set(request.computed) - observed.keys(),
        covariates={column: f"fit.given.{name}" for name, column in request.given.items()},
    )  # fmt: skip
    return read_observations(data, folder, wanted)


def observed_cells(request: FitRequest, read: Observations) -> ObservedCells:
    columns = []
    for one in request.measures:
        values, signs = read.columns[one.heading].copy(), read.sides.get(one.heading, np.zeros(len(read.rows)))
        is_beside = one.dispersion in request.dispersion_columns and one.dispersion in read.columns
        dispersions = read.columns[str(one.dispersion)] if is_beside else np.full(len(values), np.nan)
        if one.noise == "binomial":
            values[(values == 0) & (dispersions == 0)] = np.nan  # No trials tell nothing.
        if one.is_count:  # A count of at most 3 is below 4, and so is one below 3.5.
            limits = [np.floor(values) + 1, np.ceil(values), np.floor(values), np.ceil(values) - 1]
            values = np.select([signs == code for code in (-2, -1, 1, 2)], limits, values)
        for fault, is_wrong in _faults(one, values, dispersions if is_beside else None, signs).items():
            if (inside := is_wrong & ~read.is_outside).any():
                first = int(inside.argmax())
                cell = f"{('<=', '<', '', '>', '>=')[int(signs[first]) + 2]}{read.columns[one.heading][first]:g}"
                fault = fault.replace("{}", f"{dispersions[first]:g}", 1) if fault.startswith("is more") else fault
                raise read.table.error(read.rows[first], f"{cell} under {one.heading!r} {fault}")
            read.table.note_left_out(read.rows[is_wrong].tolist(), "impossible values outside the dates")
            values[is_wrong] = np.nan
        columns.append((values, dispersions, np.sign(signs)))
    return ObservedCells(*(np.column_stack(part) for part in zip(*columns, strict=True)))


def _faults(one: Measure, values: np.ndarray, beside: np.ndarray | None, signs: np.ndarray) -> dict[str, np.ndarray]:
    """Flag the values that cannot be, by what is wrong. `beside` are the dispersions, if a column has them."""
    advice = f", which {one.noise} noise cannot give. Correct it, leave it blank, or use normal noise."
    faults = {
        f"is negative{advice}": one.is_count & (values < -np.sign(signs)),
        f"is not whole{advice}": one.is_count & (values % 1 > 0),
        f"is not above 0{advice}": one.is_logarithmic & (values <= 0),
    }
    least = np.where(signs < 0, 0, values + (signs > 0))
    if beside is not None:
        faults[f"needs a number above 0 under {one.dispersion!r}"] = ~np.isnan(values) & ~(beside > 0)
    if one.noise == "binomial" and beside is not None:
        faults[f"needs a whole number of trials under {one.dispersion!r}"] = ~np.isnan(values) & (beside % 1 > 0)
        faults[f"is more successes than the {{}} trials under {one.dispersion!r}"] = least > beside
    elif one.noise == "binomial" and not isinstance(one.dispersion, str):
        faults[f"is more successes than the {one.dispersion} trials of fit.observe"] = least > one.dispersion
    return faults


def scatters_of(request: FitRequest, cells: ObservedCells, groups: list[np.ndarray]) -> dict[str, list[float]]:
    """Return how widely each column's values scatter in each group, on the scale of its noise."""
    found = {}
    for one, values in zip(request.measures, cells.values.T, strict=True):
        values = np.log(values) if one.is_logarithmic else values
        parts = [part[~np.isnan(part)] for part in (values[rows] for rows in groups)]
        # The sizes are rounded, so that they do not depend on the order of the rows.
        found[one.heading] = [float(f"{part.std():.2g}") for part in parts if len(set(part)) > 1] or [1.0]
    return found


def given_values(request: FitRequest, read: Observations, rows: np.ndarray, whose: str) -> Mapping[str, Any]:
    """Return what `fit.given` takes from the rows of one group. One filled cell is enough."""
    found = {}
    for name, heading in request.given.items():
        filled = rows[~np.isnan(read.columns[heading][rows])]
        numbers, values = read.rows[filled], read.columns[heading][filled]
        if not len(filled):
            raise read.table.error(
                None, f"fit.given.{name} needs a number under {shorten(heading)}, and there is none{whose}"
            )
        if (differs := values != values[0]).any():
            both = f"{values[differs][0]:.12g} here, and {values[0]:.12g} in row {numbers[0]}"
            message = f"{shorten(heading)} varies{whose}: it is {both}. fit.given.{name} takes one value for each group"
            raise read.table.error(numbers[differs][0], message)
        try:
            for limits in request.limits(name):
                found[name] = limits.check(f"{name}, from {shorten(heading)},", float(values[0]))
        except InputError as error:
            raise read.table.error(numbers[0], str(error)) from None
    return found

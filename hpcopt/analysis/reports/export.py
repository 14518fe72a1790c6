"""`hpcopt export`: a store as one CSV table, written a block at a time, or as an archive for IOHanalyzer."""

import csv
import io
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcopt.analysis.access import Source, opened
from hpcopt.analysis.benchmarking.iohprofiler import write_archive
from hpcopt.analysis.cautions import negative_warnings
from hpcopt.analysis.decisions.contrasts import Contrasts, all_numbers
from hpcopt.analysis.findings import warn, warning
from hpcopt.analysis.fits.petab_export import write_parameter_table
from hpcopt.analysis.outputs import Output, Table, as_text, checked_output, replacing
from hpcopt.analysis.reports.summary import warnings_of
from hpcopt.analysis.reports.tables import TO_COME, of_contrasts, of_forecasts, of_variable
from hpcopt.analysis.selection import Select
from hpcopt.analysis.views import view_of
from hpcopt.analysis.wording import counted
from hpcopt.errors import InputError, shorten
from hpcopt.store import Store
from hpcopt.store.intervals import count_fits
from hpcopt.store.replacement import rereading

CELLS_AT_ONCE = 200_000


@rereading
def export(
    store: Source, output: Output, *, per: str = "run", variable: str | None = None, baseline: Select = None
) -> Path:
    """Write results as a CSV table, in which missing numbers are empty, or as an archive for IOHanalyzer.

    Arrays are spread over columns such as `trajectory[I,3]`. A front has a row for each solution. Skipped
    points have no rows.

    Args:
        store: The path of a store, or an open `Store`.
        output: The file to write. If its name ends in .zip, it gets each run's progress in IOHprofiler's format.
            If it ends in .tsv, it gets a fit's estimates as a PEtab parameter table.
        per: "run" for a row for each run, "point" for a row of statistics for each point, "parameter" for a row of
            sensitivities for each sampled parameter, or "time" for the rows of a fit's `analysis.forecast`.
        variable: Write only this one, with a row for each of its elements.
        baseline: If this is given, the table has `analysis.difference` from it, with a row for each point and number.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.export(store, "rates.csv", per="point").read_text().split(",")[:3]
        ['alpha', 'runs', 'failed']
    """
    if per not in ("run", "point", "parameter", "time"):
        raise InputError(f"per is {shorten(per)}; expected 'run', 'point', 'parameter' or 'time'")
    target = checked_output(output, (".csv", ".zip", ".tsv"))
    with opened(store) as source:
        if target.suffix.lower() == ".tsv":
            if per != "run" or variable or baseline:
                raise InputError(f"{target} would be a PEtab parameter table, so it takes no per, variable or baseline")
            write_parameter_table(source, target)
            warn(warnings_of(source), stacklevel=2)
            return target
        if target.suffix.lower() == ".zip":
            if per != "run" or variable or baseline:
                kind = "an archive of runs for IOHanalyzer"
                raise InputError(f"{target} would be {kind}, so it takes no per or variable, and no baseline")
            warn([*map(warning, write_archive(source, target)), *warnings_of(source)], stacklevel=2)
            return target
        view = view_of(source)
        if baseline:
            if per not in ("run", "point"):
                raise InputError(f"a table of differences has a row for each point, and none for each {per}")
            contrasts = Contrasts.of(source, baseline, [variable] if variable else all_numbers(source))
            warn(map(warning, contrasts.doubts), stacklevel=2)
            names, tables = list[str](), of_contrasts(contrasts)
        elif per == "parameter":
            from hpcopt.analysis.sensitivities.dataset import exported

            names, tables = [], exported(source, variable)
        elif per == "time":
            if variable:
                raise InputError("a table with a row for each time has all of a fit's curves, so it takes no variable")
            names, tables = [], of_forecasts(source)
        elif variable:
            names, tables = [variable], of_variable(view, variable, per == "point")
        else:
            names, tables = view.table(per)
        with replacing(target) as file:
            # Without a byte-order mark, Excel misreads all but ASCII.
            encoding = "utf-8" if all(map(str.isascii, _texts(source))) else "utf-8-sig"
            text = io.TextIOWrapper(file, encoding, newline="")
            _write(text, tables)
            text.detach()
        warn([*negative_warnings(source, None, names=names), *warnings_of(source)], stacklevel=2)
        if waiting := count_fits(source)[1]:
            warnings.warn(f"the intervals of {counted(waiting, 'fit')} are {TO_COME}", stacklevel=2)
    return target


def _write(file: io.TextIOWrapper, tables: Iterator[Table]) -> None:
    writer = csv.writer(file)
    for number, table in enumerate(tables):
        if number == 0:
            writer.writerow(as_text(name) for name, _ in table)
        step = max(1, CELLS_AT_ONCE // len(table))
        for start in range(0, len(table[0][1]), step):
            writer.writerows(zip(*(_cells(column[start : start + step]) for _, column in table), strict=True))


def _cells(column: np.ndarray) -> list[object]:
    if column.dtype.kind == "f":
        cells = column.astype(object)
        integral = (np.abs(column) < 2**53) & (column == np.rint(column))
        cells[integral], cells[np.isnan(column)] = column[integral].astype(np.int64), ""
        return list(cells)
    if column.dtype.kind == "U":
        values, which = np.unique(column, return_inverse=True)
        column = np.array([as_text(value) for value in values.tolist()], object)[which]
    return list(column.tolist())


def _texts(store: Store) -> Iterator[str]:
    study = store.study
    columns = [column for axis in study.axes for column in (axis.names, *axis.columns)] + list(store.labels.values())
    columns += [*study.texts.values(), study.details.get("fit", {}).get("readable", [])]
    yield from (*study.dims, *store.variables, *store.sizes)
    yield from (str(value) for column in columns if column and isinstance(column[0], str) for value in column)

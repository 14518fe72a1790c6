"""`hpcopt export`: a store as one CSV table, written a block at a time, or as an archive for IOHanalyzer."""

import csv
import io
import itertools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcopt.analysis import binomial, racing, run_lengths, sensitivities, solutions, trajectories
from hpcopt.analysis.access import Block, Source, blocks, is_number, measures, opened
from hpcopt.analysis.benchmarking.iohprofiler import write_archive
from hpcopt.analysis.calibration.hypervolumes import Hypervolumes
from hpcopt.analysis.calibration.runs import OLDER_PICKS, has_older_picks
from hpcopt.analysis.fits.doubts import doubts
from hpcopt.analysis.fits.fitted import Fitted, fits_of
from hpcopt.analysis.outputs import Output, checked_output, replacing
from hpcopt.analysis.reductions import reduce
from hpcopt.analysis.success import SOURCES, Success, find_success, has_hits, tally
from hpcopt.analysis.summaries import negative_warnings, warnings_of
from hpcopt.analysis.wording import counted, free_name
from hpcopt.errors import InputError, shorten
from hpcopt.store import DONE, MISSING, SKIPPED, Store, slabs
from hpcopt.store.intervals import count_fits
from hpcopt.store.replacement import rereading
from hpcopt.store.searches import is_searched
from hpcopt.store.study import CONSTRAINTS, ESTIMATES, FRONTS, SEARCHES

MOST_ELEMENTS = 5000  # of one array that is spread over columns
CELLS_AT_ONCE = 200_000
_TO_COME = "still to come, and the estimates may change. Run the job on this store to finish it"

Table = list[tuple[str, np.ndarray]]  # columns by name


@rereading
def export(store: Source, output: Output, *, per: str = "run", variable: str | None = None) -> Path:
    """Write results as a CSV table, in which missing numbers are empty, or as an archive for IOHanalyzer.

    Arrays are spread over columns such as `trajectory[I,3]`. A front has a row for each solution. Skipped
    points have no rows.

    Args:
        store: The path of a store, or an open `Store`.
        output: The file to write. If its name ends in .zip, it gets each run's progress in IOHprofiler's format.
        per: "run" for a row for each run, "point" for a row of statistics for each point, or "parameter" for a row of
            sensitivities for each sampled parameter.
        variable: Write only this one, with a row for each of its elements.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.export(store, "rates.csv", per="point").read_text().split(",")[:3]
        ['alpha', 'runs', 'failed']
    """
    if per not in ("run", "point", "parameter"):
        raise InputError(f"per is {shorten(per)}; expected 'run', 'point' or 'parameter'")
    target = checked_output(output, (".csv", ".zip"))
    with opened(store) as source:
        if target.suffix.lower() == ".zip":
            if per != "run" or variable:
                raise InputError(
                    f"{target} would be an archive of runs for IOHanalyzer, so it takes no per or variable"
                )
            for line in [*write_archive(source, target), *warnings_of(source)]:
                warnings.warn(line.removeprefix("Warning: "), stacklevel=2)
            return target
        names: list[str]
        if per == "parameter":
            names, tables = [], sensitivities.tables(source, variable)
        elif variable:
            names, tables = [variable], _long(source, variable, per == "point")
        elif source.study.declares(FRONTS) and "objectives" in source.variables:
            names = [name for name in measures(source) if name.startswith("pick_")]
            tables = _fronts(source) if per == "run" else _per_point(source, names, Hypervolumes(source).columns())
            if per == "point" and has_older_picks(source):
                warnings.warn(f"{OLDER_PICKS}, but this table has the stored picks", stacklevel=2)
        elif source.study.declares(ESTIMATES) and per == "point":
            names, tables = [], _estimates(source)
        else:
            names = _narrow_enough(source)
            tables = _per_run(source, names) if per == "run" else _per_point(source, names)
        with replacing(target) as file:
            # Without a byte-order mark, Excel misreads all but ASCII.
            encoding = "utf-8" if all(map(str.isascii, _texts(source))) else "utf-8-sig"
            text = io.TextIOWrapper(file, encoding, newline="")
            _write(text, tables)
            text.detach()
        for line in [*negative_warnings(source, None, names=names), *warnings_of(source)]:
            warnings.warn(line.removeprefix("Warning: "), stacklevel=2)
        if waiting := count_fits(source)[1]:
            warnings.warn(f"the intervals of {counted(waiting, 'fit')} are {_TO_COME}", stacklevel=2)
    return target


def _write(file: io.TextIOWrapper, tables: Iterator[Table]) -> None:
    writer = csv.writer(file)
    for number, table in enumerate(tables):
        if number == 0:
            writer.writerow(_as_text(name) for name, _ in table)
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
        column = np.array([_as_text(value) for value in values.tolist()], object)[which]
    return list(column.tolist())


def _as_text(text: str) -> str:
    """A spreadsheet would run these as formulas; an apostrophe makes them text."""
    return f"'{text}" if text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@")) else text


def _texts(store: Store) -> Iterator[str]:
    study = store.study
    columns = [column for axis in study.axes for column in (axis.names, *axis.columns)] + list(store.labels.values())
    columns += study.texts.values()
    yield from (*study.dims, *store.variables, *store.sizes)
    yield from (str(value) for column in columns if column and isinstance(column[0], str) for value in column)


def _narrow_enough(store: Store) -> list[str]:
    names = []
    for name in measures(store):
        if (size := math.prod(store.row_shape(name))) <= MOST_ELEMENTS:
            names.append(name)
        else:
            remedy = "name it as the variable to export it alone"
            warnings.warn(f"{name!r} was left out, as it would take {size:,} columns; {remedy}", stacklevel=3)
    return names + sorted(store.study.texts)


class _Columns:
    """The columns that say where a row is, and names for ours that clash with none of the user's."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._axes = [
            (position, name, np.asarray(column))
            for position, axis in enumerate(store.study.axes)
            for name, column in zip(axis.names, axis.columns, strict=True)
        ]
        self._taken = {*store.variables, *(name for _, name, _ in self._axes)}

    def where(self, points: np.ndarray) -> Table:
        indices = self.store.study.indices(points)
        return [(name, column[indices[position]]) for position, name, column in self._axes]

    def ours(self, **columns: np.ndarray) -> Table:
        return [(free_name(name, self._taken), column) for name, column in columns.items()]

    def spread(self, name: str, rows: np.ndarray, heading: str) -> Table:
        """One column for each element of a row."""
        if words := self.store.study.flags.get(name):
            return [(heading, np.array([*words, ""])[np.nan_to_num(rows, nan=-1).astype(int)])]
        labels = [trajectories.labels(self.store, dim).tolist() for dim in self.store.variables[name].dims]
        headings = [f"{heading}[{','.join(map(str, at))}]" if at else heading for at in itertools.product(*labels)]
        return list(zip(headings, rows.reshape(len(rows), len(headings)).T, strict=True))

    def counts(self, block: Block, name: str) -> Table:
        """How many of each point's runs gave each text."""
        headings = [f"{name}[{text}]" for text in self.store.study.texts[name]]
        return list(zip(headings, block.text_counts(name).T, strict=True))

    def widest(self, names: list[str]) -> str:
        return max(["status", *names], key=lambda name: math.prod(self.store.row_shape(name)))


def _per_run(store: Store, names: list[str]) -> Iterator[Table]:
    study, columns = store.study, _Columns(store)
    is_constrained = study.declares(CONSTRAINTS) and "feasible" in store.variables
    success = find_success(store) if has_hits(store) else None
    for start, stop in _cell_ranges(store, columns.widest(names)):
        points, runs = np.divmod(np.arange(start, stop), study.count)
        status = store.read("status", start, stop)
        table = [*columns.where(points), ("run", runs), *columns.spread("status", status, "status")]
        if success:
            hit = (status == DONE) & (store.read("cost", start, stop) <= success.threshold(points))
            hit &= store.read("feasible", start, stop) == 1 if is_constrained else True
            table += columns.ours(hit=np.where(status > 0, hit, np.nan))
        table += [column for name in names for column in columns.spread(name, store.read(name, start, stop), name)]
        # A search leaves nearly all of its grid unrun, on purpose.
        yield _rows_where((status != SKIPPED) & ((status != MISSING) | (not is_searched(study))), table)


def _rows_where(is_kept: np.ndarray, table: Table) -> Table:
    return table if is_kept.all() else [(heading, column[is_kept]) for heading, column in table]


def _fronts(store: Store) -> Iterator[Table]:
    columns = _Columns(store)
    for start, stop in _cell_ranges(store, columns.widest(["objectives", "parameters"])):
        fronts = {name: store.read(name, start, stop) for name in ("objectives", "parameters")}
        cells, members = np.nonzero(~np.isnan(fronts["objectives"]).all(axis=2))
        points, runs = np.divmod(start + cells, store.study.count)
        table = [*columns.where(points), ("run", runs), ("solution", members)]
        for name in ("feasible", "violation") if store.study.declares(CONSTRAINTS) else ():
            table.append((name, store.read(name, start, stop)[cells]))
        for name, front in fronts.items():
            labels = trajectories.labels(store, store.variables[name].dims[-1])
            table += [(f"{name}[{label}]", front[cells, members, at]) for at, label in enumerate(labels)]
        yield table


def _estimates(store: Store) -> Iterator[Table]:
    columns, fits = _Columns(store), fits_of(store)
    while some := list(itertools.islice(fits, 1000)):
        facts = {name: np.array([getattr(fit, name) for fit in some]) for name in ("cost", "aic", "starts", "agreeing")}
        table = [*columns.where(np.array([fit.point for fit in some])), ("cost", facts.pop("cost"))]
        table += columns.ours(**facts)
        tables = np.array([fit.table() for fit in some])
        for entry, name in enumerate(store.study.labels["quantity"]):
            parts = enumerate(("estimate", "lower", "upper", "standard_error"))
            table += [(f"{part}[{name}]", tables[:, row, entry]) for row, part in parts]
        yield table + columns.ours(warnings=np.array(list(map(_warnings_on, some))))


def _warnings_on(fit: Fitted) -> str:
    texts = [f"the intervals are {_TO_COME}"] * (fit.has_start and not fit.is_concluded)
    return " ".join(f"Warning: {text}." for text in (*texts, *(text for _, text in doubts(fit))))


def _cell_ranges(store: Store, name: str) -> Iterator[tuple[int, int]]:
    return slabs.blocks(store.grid_shape(name), 8 * math.prod(store.row_shape(name)))


def _per_point(store: Store, names: list[str], more: dict[str, np.ndarray] | None = None) -> Iterator[Table]:
    columns, success = _Columns(store), find_success(store) if has_hits(store) else None
    counts = tally(store, success)
    patchy = [name for name in names if is_number(store, name) and _has_gaps(store, name)]
    risk = 0.05 / racing.looks(store.study, counts.runs)
    for block in blocks(store, sized_for=columns.widest(names)):
        runs, failed, hits, _ = (column[block.place] for column in counts)
        table = columns.where(block.points) + columns.ours(runs=runs, failed=failed)
        table += columns.ours(**{name: column[block.place] for name, column in (more or {}).items()})
        if success:
            table += columns.ours(**_hit_columns(block, success, hits, runs, risk))
        for name in names:
            rows = block.as_stored(name) if name in store.study.texts else block.read(name)
            if store.study.count == 1:
                table += columns.spread(name, rows[:, 0], name)
            elif name in store.study.texts:
                table += columns.counts(block, name)
            elif words := store.study.flags.get(name):
                table += columns.ours(**{word: (rows == code).sum(axis=1) for code, word in enumerate(words)})
            elif is_number(store, name):
                statistics = ("mean", "std", "min", "median", "max", *["count"] * (name in patchy))
                table += columns.ours(**{f"{name}_{statistic}": reduce(rows, statistic) for statistic in statistics})
            # A mean of times would pass over the runs that never got there, and one of solutions need not be one.
            elif not store.study.declares(SEARCHES):
                table += columns.spread(name, reduce(rows, "mean"), f"{name}_mean")
        if solutions.has_names(store) and len(labels := store.study.labels["parameter"]) <= MOST_ELEMENTS:
            best = solutions.best_values(store, int(block.points[0]), int(block.points[-1]) + 1)
            table += [(f"best[{label}]", column) for label, column in zip(labels, best.T, strict=True)]
        table += [(name, block.read(name)) for name, kind in store.variables.items() if kind == (False, ())]
        yield _rows_where(~store.study.is_skipped(block.points), table)


def _has_gaps(store: Store, name: str) -> bool:
    """Whether runs that are done lack a value, so that `runs` and `failed` do not say what a mean rests on."""
    return any((np.isnan(block.read(name)) & (block.read("status") == DONE)).any() for block in blocks(store))


def _hit_columns(
    block: Block, success: Success, hits: np.ndarray, runs: np.ndarray, risk: float
) -> dict[str, np.ndarray]:
    group, thresholds = success.groups.of_point[block.points], success.threshold(block.points)
    found = {"hits": hits, "hit_rate": hits / np.where(runs > 0, runs, np.nan)}
    found["hit_rate_lower"], found["hit_rate_upper"] = binomial.wilson(hits, runs, risk)
    if is_number(block.store, "evaluations"):
        found["ert"] = run_lengths.expected(run_lengths.lengths(block, thresholds))
        found["ert_of_whole_runs"] = run_lengths.stored_target(block.store, thresholds) < 0
    return found | {"reference": success.reference[group], "reference_source": np.array(SOURCES)[success.source[group]]}


def _long(store: Store, name: str, averaged: bool) -> Iterator[Table]:
    """Padding, and runs without a result, have no rows."""
    (per_run, own), columns, count = store.variable(name), _Columns(store), store.study.count
    if averaged and name in store.study.texts:
        yield from _per_point(store, [name])
        return
    by_run, labels = per_run and not averaged, [trajectories.labels(store, dim) for dim in own]
    for start, stop in _cell_ranges(store, name) if by_run else store.point_blocks(name):
        rows = store.read(name, start, stop) if by_run else store.read_points(name, start, stop)
        rows = reduce(rows, "mean") if per_run and averaged else rows
        row, *element = at = np.nonzero(~np.isnan(rows))
        points, runs = np.divmod(start + row, count if by_run else 1)
        table = columns.where(points) + ([("run", runs)] if by_run else [])
        table += [(dim, values[index]) for dim, values, index in zip(own, labels, element, strict=True)]
        if trajectories.is_timed(store.study, own):
            moments = trajectories.padded_times(
                store.study, np.arange(start, stop) // (count if by_run else 1), rows, own[-1]
            )
            table[-1] = "time", moments[at]
        if name in store.study.texts:
            yield table + columns.spread(name, rows[at], name)
        else:
            yield [*table, (f"{name}_mean" if per_run and averaged and count > 1 else name, rows[at])]

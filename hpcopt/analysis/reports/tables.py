"""The tables that `export` writes, each made a block of rows at a time."""

import itertools
import json
import math
import warnings
from collections.abc import Iterator

import numpy as np

from hpcopt.analysis import solutions, trajectories
from hpcopt.analysis.access import Block, blocks, is_number, measures
from hpcopt.analysis.decisions.contrasts import Contrasts
from hpcopt.analysis.findings import warning
from hpcopt.analysis.fits.diagnostics import doubts
from hpcopt.analysis.fits.fitted import Fitted, fits_of
from hpcopt.analysis.outputs import Table
from hpcopt.analysis.statistics import RISK, binomial, racing, run_lengths
from hpcopt.analysis.statistics.reductions import reduce
from hpcopt.analysis.statistics.success import SOURCES, Success, tally
from hpcopt.analysis.views.contents import Contents
from hpcopt.analysis.wording import free_name
from hpcopt.store import DONE, MISSING, SKIPPED, Store, slabs
from hpcopt.store.study import CONSTRAINTS

MOST_ELEMENTS = 5000  # The most columns that one array may take.
_OF_A_DIFFERENCE = (
    "value",
    "difference",
    "lower",
    "upper",
    "standard_error",
    "pairs",
    "chance_lowest",
    "chance_highest",
)
TO_COME = "still to come, and the estimates may change. Run the job on this store to finish it"


def narrow_variables(store: Store) -> list[str]:
    names = []
    for name in measures(store):
        if (size := math.prod(store.row_shape(name))) <= MOST_ELEMENTS:
            names.append(name)
        else:
            remedy = "name it as the variable to export it alone"
            warnings.warn(f"{name!r} was left out, as it would take {size:,} columns; {remedy}", stacklevel=4)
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

    def scenario_values(self, points: np.ndarray) -> Table:
        """Return what the label of a scenario stands for. Such columns end a table, and a list is written as text."""
        study, table = self.store.study, []
        for axis, indices in zip(study.axes, study.indices(points), strict=True):
            for key, values in axis.parameters.items() if axis.keys[0].startswith("scenarios.") else ():
                is_plain = all(type(value) in (int, float) for value in values)
                column = values if is_plain else [one if isinstance(one, str) else json.dumps(one) for one in values]
                table.append((key, np.array(column)[indices]))
        return table

    def ours(self, **columns: np.ndarray) -> Table:
        return [(free_name(name, self._taken), column) for name, column in columns.items()]

    def expanded(self, name: str, rows: np.ndarray, heading: str) -> Table:
        """Return a column for each element of a row."""
        if words := self.store.study.flags.get(name):
            return [(heading, np.array([*words, ""])[np.nan_to_num(rows, nan=-1).astype(int)])]
        labels = [trajectories.labels(self.store, dim).tolist() for dim in self.store.variables[name].dims]
        headings = [f"{heading}[{','.join(map(str, at))}]" if at else heading for at in itertools.product(*labels)]
        return list(zip(headings, rows.reshape(len(rows), len(headings)).T, strict=True))

    def counts(self, block: Block, name: str) -> Table:
        """Return a column for each text, which counts the runs that gave it."""
        headings = [f"{name}[{text}]" for text in self.store.study.texts[name]]
        return list(zip(headings, block.text_counts(name).T, strict=True))

    def widest(self, names: list[str]) -> str:
        return max(["status", *names], key=lambda name: math.prod(self.store.row_shape(name)))


def of_runs(view: Contents, names: list[str]) -> Iterator[Table]:
    store, study, columns = view.store, view.study, _Columns(view.store)
    is_constrained = study.declares(CONSTRAINTS) and "feasible" in store.variables
    success = view.success if view.counts_hits else None
    for start, stop in _cell_ranges(store, columns.widest(names)):
        points, runs = np.divmod(np.arange(start, stop), study.count)
        status = store.read("status", start, stop)
        table = [*columns.where(points), ("run", runs), *columns.expanded("status", status, "status")]
        if success:
            hit = (status == DONE) & (store.read("cost", start, stop) <= success.threshold(points))
            hit &= store.read("feasible", start, stop) == 1 if is_constrained else True
            table += columns.ours(hit=np.where(status > 0, hit, np.nan))
        table += [column for name in names for column in columns.expanded(name, store.read(name, start, stop), name)]
        table += columns.scenario_values(points)
        # A search leaves nearly all of its grid unrun, on purpose.
        yield _rows_where((status != SKIPPED) & ((status != MISSING) | (not view.is_searched)), table)


def _rows_where(is_kept: np.ndarray, table: Table) -> Table:
    return table if is_kept.all() else [(heading, column[is_kept]) for heading, column in table]


def of_fronts(store: Store) -> Iterator[Table]:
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


def of_estimates(store: Store) -> Iterator[Table]:
    columns, fits = _Columns(store), fits_of(store)
    is_sampled = "fit_steps" in store.variables and bool(np.isfinite(store.read("fit_steps")).any())
    while some := list(itertools.islice(fits, 1000)):
        facts = {name: np.array([getattr(fit, name) for fit in some]) for name in ("cost", "aic", "starts", "agreeing")}
        table = [*columns.where(np.array([fit.point for fit in some])), ("cost", facts.pop("cost"))]
        table += columns.ours(**facts)
        tables = np.array([np.vstack([fit.table(), fit.mixing()]) for fit in some])
        for entry, name in enumerate(store.study.labels["quantity"]):
            parts = enumerate(("estimate", "lower", "upper", "standard_error", *["r_hat", "ess"] * is_sampled))
            table += [(f"{part}[{name}]", tables[:, row, entry]) for row, part in parts]
        yield table + columns.ours(warnings=np.array(list(map(_warnings_on, some))))


def of_forecasts(store: Store) -> Iterator[Table]:
    from hpcopt.analysis.fits.forecasts import forecast_tables

    columns = _Columns(store)
    for point, table in forecast_tables(store):
        if (times := table["time"]).dtype.kind == "M":
            table["time"] = np.datetime_as_string(times, "D" if (times == times.astype("M8[D]")).all() else "auto")
        yield columns.where(np.full(len(times), point)) + [
            (free_name(name, store.study.coordinates(0)), one) for name, one in table.items()
        ]


def _warnings_on(fit: Fitted) -> str:
    texts = [f"the intervals are {TO_COME}"] * (fit.has_start and not fit.is_concluded)
    return " ".join(str(warning(f"{text}.")) for text in (*texts, *(text for _, text in doubts(fit))))


def _cell_ranges(store: Store, name: str) -> Iterator[tuple[int, int]]:
    return slabs.blocks(store.grid_shape(name), 8 * math.prod(store.row_shape(name)))


def of_points(view: Contents, names: list[str], more: dict[str, np.ndarray] | None = None) -> Iterator[Table]:
    store, columns, success = view.store, _Columns(view.store), view.success if view.counts_hits else None
    counts = tally(store, success)
    patchy = [name for name in names if is_number(store, name) and _has_gaps(store, name)]
    risk = RISK / racing.looks(store.study, counts.runs)
    for block in blocks(store, sized_for=columns.widest(names)):
        runs, failed, hits, _ = (column[block.place] for column in counts)
        table = columns.where(block.points) + columns.ours(runs=runs, failed=failed)
        table += columns.ours(**{name: column[block.place] for name, column in (more or {}).items()})
        if success:
            table += columns.ours(**_hit_columns(block, success, hits, runs, risk))
        for name in names:
            rows = block.as_stored(name) if name in store.study.texts else block.read(name)
            if store.study.count == 1:
                table += columns.expanded(name, rows[:, 0], name)
            elif name in store.study.texts:
                table += columns.counts(block, name)
            elif words := store.study.flags.get(name):
                table += columns.ours(**{word: (rows == code).sum(axis=1) for code, word in enumerate(words)})
            elif is_number(store, name):
                statistics = ("mean", "std", "min", "median", "max", *["count"] * (name in patchy))
                table += columns.ours(**{f"{name}_{statistic}": reduce(rows, statistic) for statistic in statistics})
            elif view.averages_arrays:
                table += columns.expanded(name, reduce(rows, "mean"), f"{name}_mean")
        if solutions.has_names(store) and len(labels := store.study.labels["parameter"]) <= MOST_ELEMENTS:
            best = solutions.best_values(store, int(block.points[0]), int(block.points[-1]) + 1)
            table += [(f"best[{label}]", column) for label, column in zip(labels, best.T, strict=True)]
        table += [(name, block.read(name)) for name, kind in store.variables.items() if kind == (False, ())]
        yield _rows_where(~store.study.is_skipped(block.points), table + columns.scenario_values(block.points))


def of_contrasts(contrasts: Contrasts) -> Iterator[Table]:
    """Yield a row for each point and each number. An array has a row for each of its elements."""
    store, columns = contrasts.store, _Columns(contrasts.store)
    points = np.array(store.study.kept(range(store.study.kept_points)))
    for name, (values, _) in contrasts.found.items():
        is_array = values["value"].ndim > 1
        headings = [heading for heading, _ in columns.expanded(name, values["value"], name)] if is_array else [name]
        where = np.repeat(points, len(headings))
        found = {key: values.get(key, np.nan * values["value"])[points].ravel() for key in _OF_A_DIFFERENCE}
        table = columns.where(where) + columns.ours(quantity=np.tile(headings, len(points)), **found)
        yield table + columns.scenario_values(where)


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


def of_variable(view: Contents, name: str, averaged: bool) -> Iterator[Table]:
    """Yield a row for each element of one variable. Padding, and runs without a result, have no rows."""
    store = view.store
    (is_per_run, own), columns, count = store.variable(name), _Columns(store), store.study.count
    if averaged and name in store.study.texts:
        yield from of_points(view, [name])
        return
    by_run, labels = is_per_run and not averaged, [trajectories.labels(store, dim) for dim in own]
    for start, stop in _cell_ranges(store, name) if by_run else store.point_blocks(name):
        rows = store.read(name, start, stop) if by_run else store.read_points(name, start, stop)
        rows = reduce(rows, "mean") if is_per_run and averaged else rows
        row, *element = at = np.nonzero(~np.isnan(rows))
        points, runs = np.divmod(start + row, count if by_run else 1)
        table = columns.where(points) + ([("run", runs)] if by_run else [])
        table += [(dim, values[index]) for dim, values, index in zip(own, labels, element, strict=True)]
        if trajectories.is_timed(store.study, own):
            of_rows = np.arange(start, stop) // (count if by_run else 1)
            table[-1] = "time", trajectories.padded_times(store.study, of_rows, rows, own[-1])[at]
        if name in store.study.texts:
            yield table + columns.expanded(name, rows[at], name)
        else:
            yield [*table, (f"{name}_mean" if is_per_run and averaged and count > 1 else name, rows[at])]

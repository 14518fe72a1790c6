"""A fit in words and tables."""

import collections
from typing import TYPE_CHECKING

import numpy as np

from hpcopt.analysis.findings import Finding, Line, warning
from hpcopt.analysis.fits.diagnostics import doubts, failure
from hpcopt.analysis.fits.fitted import Fitted, fits_of
from hpcopt.analysis.wording import counted, in_columns, number, place, printable, setting, settings
from hpcopt.store import Store

if TYPE_CHECKING:
    import pandas as pd

MOST_IN_FULL, MOST_DOUBTS = 3, 16


def fit_warnings(store: Store) -> tuple[list[Finding], list[Finding]]:
    """Return the warnings that fits have failed, and the doubts about them. Each kind is given for its first fit."""
    study, failed = store.study, []
    found: dict[str, list[tuple[int, str]]] = collections.defaultdict(list)
    for fit in fits_of(store):
        if text := failure(fit):
            failed.append(warning(text, place(study, fit.point)))
        for kind, text in doubts(fit):
            found[kind].append((fit.point, text))
    if len(failed) > 1:
        failed[1:] = [warning(f"{counted(len(failed) - 1, 'other fit')} failed likewise.")]
    doubted = []
    for (point, text), *others in sorted(found.values(), key=len, reverse=True)[:MOST_DOUBTS]:
        likewise = f" Likewise in {counted(len(others), 'other fit')}." if others else ""
        doubted.append(warning(f"{text}.{likewise}", place(study, point)))
    if len(found) > MOST_DOUBTS:
        doubted.append(warning(f"the report has {len(found) - MOST_DOUBTS:,} more kinds of warning."))
    return failed, doubted


def summary_lines(store: Store) -> list[Line]:
    study, lines, tables, unfinished, unstarted = store.study, list[Line](), [], 0, 0
    for fit in fits_of(store):
        unfinished, unstarted = unfinished + (fit.has_start and not fit.is_concluded), unstarted + (not fit.has_start)
        if not np.isnan(fit.cost):
            tables.append([*fit.table()[0], fit.aic, fit.point])
            if study.points <= MOST_IN_FULL:
                lines += _in_full(fit, place(study, fit.point))
    if study.points > MOST_IN_FULL and tables:
        lines += _of_many(store, np.array(tables))
    failed, doubted = fit_warnings(store)
    lines += doubted
    if unstarted:
        share = f" for {unstarted:,} of the {study.kept_points:,} fits" if study.points > 1 else ""
        lines.append(f"No start has succeeded{share}.")
    if unfinished:
        lines.append(f"Unfinished: {counted(unfinished, 'fit')} without intervals so far. Run the job to go on.")
    return [*failed, *lines]


def _in_full(fit: Fitted, where: str) -> list[str]:
    rows = [["", "estimate", "95 % interval", "standard error", *["Monte Carlo error"] * fit.is_filtered]]
    for entry, (name, (estimate, lower, upper, error)) in enumerate(zip(fit.names, fit.table().T, strict=True)):
        middle, low, high = _distinct(estimate, lower, upper, error, 3 if fit.is_filtered else 6)
        interval = "" if np.isnan([lower, upper]).all() else f"{low} to {high}"
        if fit.is_concluded or not np.isnan(estimate):
            rows.append([printable(name, 40), middle, interval, "" if np.isnan(error) else number(error, 3)])
        if fit.is_filtered and not np.isnan(noise := fit["estimate_monte_carlo_error"][entry]):
            rows[-1].append(number(noise, 1))
    lines = [
        f"Fit{where}: {_heading(fit)}",
        *(f"  {line}" for line in in_columns(rows)),
        *(_as_date(fit, name, origin) for name, origin in fit.about.get("origins", {}).items()),
    ]
    inside = fit["observed_is_inside"][fit["observed_is_held_out"] == 1] if fit.is_concluded else np.empty(0)
    if not np.isnan(inside).all():
        share = f"{np.nansum(inside):.0f} of {len(inside):,}"
        lines.append(f"Forecast: {share} held-out values lie in the 95 % band of new observations.")
    return lines


def _heading(fit: Fitted) -> str:
    starts = f"{fit.agreeing:,} of {counted(fit.starts, 'start')}"
    if not fit.is_filtered:
        return f"cost {fit.cost:.5f} (the negative log-likelihood), AIC {fit.aic:.2f}. {starts} found it."
    return (
        f"cost {fit.cost:.2f} (the negative log-likelihood), with a Monte Carlo error of "
        f"{fit['fit_monte_carlo_error']:.2f} from filters of {fit['fit_particles']:,.0f} particles. AIC {fit.aic:.1f}. "
        f"The search began at the deterministic fit, which {starts} found."
    )


def _distinct(estimate: float, lower: float, upper: float, error: float, digits: int) -> list[str]:
    """The estimate and its ends, with more digits if it is so far from 0 that they would otherwise look alike."""
    margins = np.abs([estimate - lower, upper - estimate, error])
    if 0 < (margin := np.fmin.reduce(margins[margins > 0], initial=np.inf)) < abs(estimate):
        digits = min(max(digits, int(np.log10(abs(estimate) / margin)) + 3), 15)
    return [number(value, digits) for value in (estimate, lower, upper)]


def _as_date(fit: Fitted, name: str, origin: str) -> str:
    """Give as a date a parameter that counts the days from `origin`."""
    days = fit.table()[:3, fit.names.index(name)]
    start = np.datetime64(origin)
    estimate, lower, upper = (start + round(day) if np.isfinite(day) else "an unknown date" for day in days)
    interval = "" if np.isnan(days[1:]).all() else f" (95 % interval: {lower} to {upper})"
    return f"As a date, {name} is {estimate}{interval}."


def _of_many(store: Store, tables: np.ndarray) -> list[str]:
    study, rows = store.study, [["", "lowest", "median", "highest"]]
    for name, column in zip([*study.labels["quantity"], "(AIC)"], tables.T, strict=False):
        if not np.isnan(column).all():
            rows.append([printable(name, 40), *map(number, np.nanquantile(column, [0, 0.5, 1], method="nearest"))])
    heading = f"Estimates of {counted(len(tables), 'fit')}. The report and `hpcopt export --per point` have each one."
    return [heading, *(f"  {line}" for line in in_columns(rows))]


def summary_tables(store: Store) -> dict[str, "pd.DataFrame"]:
    """Return the tables of estimates and warnings that the summary has no room for."""
    import pandas as pd

    study, rows, warned = store.study, [], []
    for fit in (fit for fit in fits_of(store) if not np.isnan(fit.cost)):
        where = settings(study.coordinates(fit.point))
        cells = [
            ("{}" if np.isnan(lower) else "{} ({} to {})").format(*_distinct(estimate, lower, upper, error, 4))
            for estimate, lower, upper, error in fit.table().T
        ]
        coordinates = map(setting, study.coordinates(fit.point).values())
        rows.append([*coordinates, *cells, f"{fit.aic:.2f}", f"{fit.agreeing:,} of {fit.starts:,}"])
        warned += [[where, f"{text}."] for _, text in doubts(fit)]
    columns = [*study.coordinates(0), *study.labels["quantity"], "AIC", "starts that agree"]
    tables = {}
    if study.points > 1 and rows:
        tables["Estimates, with 95 % intervals"] = pd.DataFrame(rows, columns=columns)
    if len(warned) > MOST_DOUBTS or (study.points > 1 and warned):
        tables["All warnings"] = pd.DataFrame(warned, columns=["fit", "warning"])
    return tables

"""A fit in words and tables."""

import collections
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from hpcopt.analysis.findings import Finding, Line, table_lines, warning
from hpcopt.analysis.fits.chain_diagnostics import chain_doubts
from hpcopt.analysis.fits.diagnostics import doubts, failure, held_out_inside
from hpcopt.analysis.fits.digits import justified, rounded
from hpcopt.analysis.fits.fitted import Fitted, fits_of
from hpcopt.analysis.wording import common_settings, counted, dates_after, place, printable, setting, settings
from hpcopt.store import Store
from hpcopt.store.intervals import groups_of

if TYPE_CHECKING:
    import pandas as pd

MOST_IN_FULL, MOST_DOUBTS = 3, 16


def fit_warnings(store: Store, *kinds: str) -> tuple[list[Finding], list[Finding]]:
    """Return the warnings that come before any number, and the other doubts. Each kind is given for its first fit.

    The former say that fits have failed, or doubt a posterior, or are of these further `kinds`.
    """
    study, failed, grave = store.study, [], set(kinds)
    found: dict[str, list[tuple[int, str]]] = collections.defaultdict(list)
    for fit in fits_of(store):
        if text := failure(fit):
            failed.append(warning(text, place(study, fit.point)))
        grave.update(kind for kind, _ in chain_doubts(fit))
        for kind, text in doubts(fit):
            found[kind].append((fit.point, text))
    if len(failed) > 1:
        failed[1:] = [warning(f"{counted(len(failed) - 1, 'other fit')} failed likewise.")]
    doubted = list[Finding]()
    for kind in sorted(found, key=lambda kind: (kind not in grave, 0 if kind in grave else -len(found[kind])))[
        :MOST_DOUBTS
    ]:
        (point, text), *others = found[kind]
        likewise = f" Likewise in {counted(len(others), 'other fit')}." if others else ""
        (failed if kind in grave else doubted).append(warning(f"{text}.{likewise}", place(study, point)))
    if len(found) > MOST_DOUBTS:
        doubted.append(warning(f"the report has {len(found) - MOST_DOUBTS:,} more kinds of warning."))
    return failed, doubted


def summary_lines(store: Store) -> list[Line]:
    study, lines, tables, unfinished, unstarted, held_out = (
        store.study,
        _of_joint_fits(store),
        [],
        0,
        0,
        np.zeros(2, int),
    )
    for fit in fits_of(store):
        unfinished, unstarted = unfinished + (fit.has_start and not fit.is_concluded), unstarted + (not fit.has_start)
        if not np.isnan(fit.cost):
            tables.append([*fit.table()[0], fit.aic, fit.point])
            held_out += held_out_inside(fit)
            if study.points <= MOST_IN_FULL:
                lines += _in_full(fit, place(study, fit.point))
    if study.points > MOST_IN_FULL and tables:
        lines += [*_of_many(store, np.array(tables)), *_of_held_out(*held_out)]
    failed, doubted = fit_warnings(store)
    lines += doubted
    if unstarted:
        share = f" for {unstarted:,} of the {study.kept_points:,} fits" if study.points > 1 else ""
        lines.append(f"No start has succeeded{share}.")
    if unfinished and unstarted and study.details["fit"].get("shared"):
        lines.append("A joint fit needs a start for every group, and until then has no estimates.")
    elif unfinished:
        lines.append(f"Unfinished: {counted(unfinished, 'fit')} without intervals so far. Run the job to go on.")
    return [*failed, *lines]


def _of_joint_fits(store: Store) -> list[Line]:
    """Give the first few joint fits, each with its whole cost and its shared parameters."""
    study, lines = store.study, list[Line]()
    rows = groups_of(study) if study.details["fit"].get("shared") else np.empty((0, 1), int)
    for points in rows[~study.is_skipped(rows[:, 0])][:MOST_IN_FULL]:
        if not (first := next(fits_of(store, points[:1]))).is_concluded:
            continue
        cost, aic = np.sum([(fit.cost, fit.aic) for fit in fits_of(store, points)], axis=0)
        where = f" at {settings(common_settings(study, points))}" if len(rows) > 1 else ""
        heading = f"Joint fit of {counted(len(points), 'group')}{where}: {_heading(first, cost, aic)} They share:"
        lines += [heading, *_table(first, np.flatnonzero(first.optional("estimate_is_common")).tolist())]
    return lines


def _table(fit: Fitted, entries: Iterable[int]) -> list[Finding]:
    columns = (
        ["median", "95 % interval", "sd", "R-hat", "ESS"]
        if fit.is_sampled
        else ["estimate", "95 % interval", "standard error"]
    )
    rows, table = [["", *columns, *["Monte Carlo error"] * (fit.is_filtered and not fit.is_sampled)]], fit.table()
    for entry in (entry for entry in entries if fit.is_concluded or not np.isnan(table[0, entry])):
        (middle, low, high), error = justified(table[:, entry], 3 if fit.is_filtered else 6), table[3, entry]
        interval = "" if np.isnan(table[1:3, entry]).all() else f"{low} to {high}"
        more = list(zip(fit.mixing()[:, entry], ["{:.3f}", "{:,.0f}"] * fit.is_sampled, strict=False))
        more += [(fit["estimate_monte_carlo_error"][entry], "{:.1g}")] if fit.is_filtered and not fit.is_sampled else []
        cells = ("" if np.isnan(value) else form.format(value) for value, form in more)
        rows.append(
            [
                printable(fit.names[entry], 40),
                middle,
                interval,
                "" if np.isnan(error) else rounded(error, error),
                *cells,
            ]
        )
    return table_lines(rows) if len(rows) > 1 else []


def _in_full(fit: Fitted, where: str) -> list[Line]:
    heading = (
        f"Group{where}: its part of the cost is {fit.cost:.2f}."
        if fit.shared
        else f"Fit{where}: {_heading(fit, fit.cost, fit.aic)}"
    )
    return [
        heading,
        *_table(fit, np.flatnonzero(fit.optional("estimate_is_common") == 0).tolist()),
        *(_as_date(fit, name, origin) for name, origin in fit.about.get("origins", {}).items()),
        *_of_held_out(*held_out_inside(fit)),
    ]


def _of_held_out(inside: int, count: int) -> list[str]:
    return [f"Forecast: {inside:,} of {count:,} held-out values lie in the 95 % band of new observations."] * bool(
        count
    )


def _heading(fit: Fitted, cost: float, aic: float) -> str:
    starts = f"{fit.agreeing:,} of {counted(fit.starts, 'start')}"
    meaning = (
        "the negative logarithm of the likelihood times the priors"
        if fit.about.get("priors")
        else "the negative log-likelihood"
    )
    sampled = f"the posterior, from {fit['fit_steps']:,.0f} steps of each chain. " if fit.is_sampled else ""
    if not fit.is_filtered:
        found = f"cost {cost:.5f} ({meaning})" + f", AIC {aic:.2f}" * bool(aic == aic)
        return f"{sampled}{'The best fit has ' * fit.is_sampled}{found}. {starts} found it."
    return (
        f"{sampled}{'The median has ' * fit.is_sampled}cost {cost:.2f} ({meaning}), with a Monte Carlo error of "
        f"{fit['fit_monte_carlo_error']:.2f} from filters of {fit['fit_particles']:,.0f} particles. AIC {aic:.1f}. "
        f"The search began at the deterministic fit, which {starts} found."
    )


def _as_date(fit: Fitted, name: str, origin: str) -> str:
    """Give as a date a parameter that counts the days from `origin`."""
    days = fit.table()[:3, fit.names.index(name)]
    estimate, lower, upper = (
        dates_after(origin, round(day)) if np.isfinite(day) else "an unknown date" for day in days
    )
    interval = "" if np.isnan(days[1:]).all() else f" (95 % interval: {lower} to {upper})"
    return f"As a date, {name} is {estimate}{interval}."


def _of_many(store: Store, tables: np.ndarray) -> list[Line]:
    study, rows = store.study, [["", "lowest", "median", "highest"]]
    for name, column in zip([*study.labels["quantity"], "(AIC)"], tables.T, strict=False):
        if not (np.isnan(column).all() or (study.details["fit"].get("shared") and not np.ptp(column))):
            ends = np.nanquantile(column, [0, 0.5, 1], method="nearest")
            middle, lowest, highest = justified((ends[1], ends[0], ends[2], np.nan))
            rows.append([printable(name, 40), lowest, middle, highest])
    heading = f"Estimates of {counted(len(tables), 'fit')}. The report and `hpcopt export --per point` have each one."
    return [heading, *table_lines(rows)]


def summary_tables(store: Store) -> dict[str, "pd.DataFrame"]:
    """Return the tables of estimates and warnings that the summary has no room for."""
    import pandas as pd

    study, rows, warned = store.study, [], []
    for fit in (fit for fit in fits_of(store) if not np.isnan(fit.cost)):
        where = settings(study.coordinates(fit.point))
        cells = [
            ("{}" if np.isnan(lower) else "{} ({} to {})").format(*justified((estimate, lower, upper, error), 4))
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

"""The tables at the top of a report on several stores."""

import collections
import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from hpcopt.analysis.fits.ranking import RankedFit, obstacle, rank
from hpcopt.analysis.reports.parts import PageTable
from hpcopt.analysis.statistics.comparison import compare, problem_difference
from hpcopt.analysis.wording import duration, number, printable, whole, with_interval
from hpcopt.errors import InputError
from hpcopt.store import Store
from hpcopt.store.intervals import groups_of
from hpcopt.store.study import ESTIMATES, SEARCHES

MOST_PAIRS = 15


def comparisons(stores: Sequence[Store]) -> Iterator[tuple[str, PageTable]]:
    """Compare the stores that hold one setting each. A sweep takes no part, since luck helps to pick its best point."""
    single = [store for store in stores if store.study.points == 1 and store.study.declares(SEARCHES)]
    fits = [store for store in stores if store.study.declares(ESTIMATES) and len(groups_of(store.study)) == 1]
    if any(problem_difference((fits[0], 0), (store, 0)) for store in fits):
        yield from _of_models(fits)
    pairs = (pair for pair in itertools.combinations(single, 2) if not problem_difference((pair[0], 0), (pair[1], 0)))
    for pair in itertools.islice(pairs, MOST_PAIRS):
        with contextlib.suppress(InputError):  # A store has no runs yet, or the two define a hit differently.
            yield _of_solvers(*pair)


def _of_models(stores: Sequence[Store]) -> Iterator[tuple[str, PageTable]]:
    """A table for each set of data that several were fitted to, and a sentence for each set that stands apart."""
    stems = collections.Counter(store.path.stem for store in stores)
    groups: list[list[RankedFit]] = []
    for store in stores:
        fit = RankedFit(
            store,
            np.arange(store.study.points),
            printable(store.path.stem if stems[store.path.stem] == 1 else str(store.path)),
        )
        if group := next((group for group in groups if not obstacle(group[0], fit)), None):
            group.append(fit)
        else:
            groups.append([fit])
    groups.sort(key=len, reverse=True)
    yield from (("Models fitted to the same data", _ranking(group)) for group in groups if len(group) > 1)
    if apart := [obstacle(groups[0][0], group[0]) for group in groups[1:]]:
        yield "Fits that cannot be compared", PageTable([], [], apart)


def _ranking(fits: list[RankedFit]) -> PageTable:
    found, rows = rank(sorted(fits, key=lambda one: one.aic)), []
    columns = ["", "cost", "parameters", "AIC", "above the lowest"]
    columns += ["held out: in the 95 % band", "root mean square error", "their cost"] * ("held_out" in found)
    for index, name in enumerate(found["fit"].values):
        side = {key: value.item() for key, value in found.isel(fit=index).items()}
        row = [name, f"{side['cost']:.3f}", str(side["parameters"])]
        row += [f"{side['aic']:.2f}", f"{side['aic_difference']:.2f}"]
        if "held_out" in side:
            inside = side["held_out_inside"]
            row.append(f"{inside:.0f} of {side['held_out']:,}" if inside == inside else "")
            row += [number(side["held_out_error"], 4), f"{side['held_out_cost']:.1f}".replace("nan", "")]
        rows.append(row)
    return PageTable(columns, rows, [found.attrs["text"], found.attrs["note"]])


def _of_solvers(first: Store, second: Store) -> tuple[str, PageTable]:
    found, rows = compare(first, second), []
    for index, store in enumerate((first, second)):
        side = {name: value.item() for name, value in found.drop_dims("test").isel(solver=index).items()}
        hits = f"{side['hits']:,} of {side['runs']:,}"
        rate = with_interval(side["hit_rate"], side["lower"], side["upper"])
        ert = f"{whole(side['ert'])} ({whole(side['ert_lower'])} to {whole(side['ert_upper'])})"
        time = duration(store.core_seconds / side["runs"])
        rows.append([found["solver"].values[index], hits, rate, whole(side["evaluations"]), ert, time])
    columns = ["", "hits", "hit rate (95 % interval)", "evaluations a run", "evaluations to a hit", "time a run"]
    notes = [found.attrs[name] for name in ("text", "success", "note")]
    return " against ".join(found["solver"].values), PageTable(columns, rows, notes)

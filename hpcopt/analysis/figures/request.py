"""The general figure of any variable or statistic: a curve, a map, or panels of those."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from hpcopt.analysis.access import blocks, measures
from hpcopt.analysis.figures import fields, grids, rates, single
from hpcopt.analysis.figures.layout import arrange, thinned, thinning_notes
from hpcopt.analysis.instances import Instances
from hpcopt.analysis.selection import Dimension, Select, dimensions, points_of
from hpcopt.analysis.statistics import reductions, run_lengths
from hpcopt.analysis.statistics.goals import Goal
from hpcopt.analysis.surfaces.smoothing import is_mostly_noise
from hpcopt.analysis.trajectories import is_trajectory
from hpcopt.analysis.views.contents import Contents
from hpcopt.analysis.wording import free_name, title_of
from hpcopt.errors import InputError, shorten, suggest
from hpcopt.store import Store
from hpcopt.store.study import SEARCHES

_KEPT_MARKS = fields.RECOMMENDED, fields.BEST, fields.LOWEST  # Thinning keeps the first of these that is marked.
OF_HITS, OF_STATUS = ("hit_rate", "smoothed", "ert", "ecdf"), ("runs", "failed")
_OF_WHOLE_RUNS = (*OF_HITS, *OF_STATUS)


class FigureRequest:
    def __init__(self, view: Contents, variable: str | None, statistic: str | None, select: Select) -> None:
        store, select = view.store, dict(select or {})
        self.view, self.store, self.run = view, store, _run(store, select.pop("run")) if "run" in select else None
        self.variable, self.statistic = subject(view, variable, statistic, select, self.run is not None)
        self._is_unasked, self._pooled = not variable and not statistic and self.run is None, list[str]()
        self._selected = set(select)
        self.is_text = self.variable in store.study.texts
        if self.is_text and (statistic or self.run is not None):
            raise InputError(f"{self.variable!r} holds texts, whose shares are drawn: it takes no statistic and no run")
        own = store.variable(self.variable).dims if self.variable else ()
        self.dims = dimensions(store, (self.variable,) if self.is_text else own, select)
        if store.study.is_skipped(points_of(store, self.dims)).all():
            raise InputError("runs.skip leaves out all that is selected, so there is nothing to draw")
        self.success = view.success if self.statistic in OF_HITS and not self.variable else None
        if self.success and self.statistic == "ecdf":
            run_lengths.require_evaluations(store)
            budgets = run_lengths.default_budgets(store, self.success, np.unique(points_of(store, self.dims)), 200)
            name = free_name("evaluations", store.coordinates(store.study.dims))
            self.dims.append(Dimension(name, np.arange(len(budgets)), {name: budgets}, False))
        elif self.variable == "evaluations_to_target" and store.study.declares(SEARCHES):
            names = np.array([f"{cost:.10g}" for cost in self.dims[-1].values])
            self.dims[-1] = replace(self.dims[-1], columns={"target": names})

    def _field(self, dims: list[Dimension], with_band: bool) -> fields.Field:
        return fields.with_skips(self._values(dims, with_band), self.store)

    def _values(self, dims: list[Dimension], with_band: bool) -> fields.Field:
        if self.is_text:
            return fields.text_shares(self.store, dims, self.variable)
        if self.statistic == "smoothed":
            return rates.surface(self.view, dims, self.variable, self.success, bool(self._pooled))
        if self.variable:
            return fields.stored(self.store, dims, self.variable, self.statistic, self.run)
        if not self.success:
            return fields.run_counts(self.store, dims, self.statistic)
        if self.statistic == "ert":
            return fields.expected_lengths(self.store, dims, self.success, with_band)
        if self.statistic == "ecdf":
            return fields.length_shares(self.store, dims, self.success)
        return rates.hit_rates(self.view, dims, bool(self._pooled))

    def _is_best_smoothed(self) -> bool:
        """Whether the runs are too few for a plain figure."""
        if not self._is_unasked or points_of(self.store, self.dims).size == 1 or not self.store.tally()[0]:
            return False
        if self.view.is_searched:
            return True
        if self.statistic == "hit_rate":
            return self.view.advice.is_noisy
        return self.statistic == "mean" and is_mostly_noise(self.store, self.variable)

    def _pool(self, x: str | None, y: str | None) -> None:
        """Pool the instances unless the request names some. One instance then stands for all in `dims`."""
        instances, named = Instances(self.store.study), {x, y, *self._selected}
        across = instances.grid.axes
        is_named = any(named & {axis.name, *axis.names, *axis.keys} for axis in across)
        if across and self.statistic in ("hit_rate", "smoothed") and not is_named and instances.settings.points > 1:
            self._pooled = [axis.name for axis in across]
            at = dict(zip(self._pooled, instances.grid.indices(instances.training[:1]), strict=True))
            self.dims = [dim.take(at[dim.name]) if dim.name in at else dim for dim in self.dims]

    def draw(self, x: str | None, y: str | None) -> Figure:
        self.statistic = "smoothed" if self._is_best_smoothed() else self.statistic
        self._pool(x, y)
        dims = [dim.led((x, y)) for dim in self.dims]
        layout = arrange(dims, x, y)
        fixed = ", ".join(dim.describe(0) for dim in dims if len(dim) == 1 and dim.name not in self._pooled)
        title = title_of(self.store.study) + (f" ({fixed})" if fixed else "")
        if layout is None:
            return self._one_point(title)
        if all(dim.on_grid or len(dim) == 1 for dim in dims):
            field = self._field(dims, layout.up is None and len(dims[layout.across[0].dim]) <= 1000)
            marks = [field.layers[mark] for mark in _KEPT_MARKS if mark in field.layers]
            keep = next((tuple(np.argwhere(mark)[0]) for mark in marks if mark.any()), None)
            field = field.take(thinned(dims, layout, keep))
        else:  # Arrays are thinned before they are read, since they may not all fit in memory.
            field = self._field([dim.take(at) for dim, at in zip(dims, thinned(dims, layout), strict=True)], False)
        notes = thinning_notes(dims, field.dims)
        notes += [f"These vary together: {', '.join(dim.columns)}." for dim in dims if dim.leader and len(dim) > 1]
        renamed = {old.name: new.name for old, new in zip(dims, field.dims, strict=True)}
        across = [side._replace(name=renamed.get(side.name, side.name)) for side in layout.across]
        up = layout.up._replace(name=renamed.get(layout.up.name, layout.up.name)) if layout.up else None
        return grids.draw_field(field, layout._replace(across=across, up=up), title, notes)

    def _one_point(self, title: str) -> Figure:
        field, samples = self._field(self.dims, True), np.empty(0)
        block = next(blocks(self.store, points_of(self.store, self.dims).ravel()))
        if self.success and not self._pooled:
            return single.draw_runs(block, self.success, field, title)
        is_per_run = self.variable and self.store.variables[self.variable].per_run and not self.is_text
        if is_per_run and self.run is None and not self._pooled:
            element = tuple(dim.indices[0] for dim in self.dims if not dim.on_grid)
            samples = np.moveaxis(block.read(self.variable)[0], 0, -1)[element]
        return single.draw_value(field, samples, self.variable, title)


def _run(store: Store, given: object) -> int:
    text = str(given).strip()
    if not (text.isdecimal() and int(text) < store.study.count):
        raise InputError(f"run is {shorten(given)}; expected a whole number from 0 to {store.study.count - 1}")
    return int(text)


def subject(
    view: Contents, variable: str | None, statistic: str | None, select: Select, is_one_run: bool
) -> tuple[str, str]:
    """The variable, empty for a statistic of whole runs, and the statistic."""
    store, searched = view.store, Goal.of(view.study).variable
    known = (*_OF_WHOLE_RUNS, *reductions.NAMES)
    if statistic and statistic not in known and not reductions.PERCENTILE.fullmatch(statistic):
        names = (*known, "q90", "sensitivity", "ranks")
        raise InputError(f"there is no statistic {shorten(statistic)}. {suggest(statistic, names)}")
    if variable in _OF_WHOLE_RUNS and variable not in store.variables and not statistic:
        variable, statistic = None, variable
    if variable == "status" and statistic in (None, *OF_STATUS):
        variable, statistic = None, statistic or "runs"
    if not (variable or statistic or is_one_run):
        variable, statistic = (searched, "mean") if searched in store.variables else view.default_subject()
    if statistic == "smoothed" and not is_one_run and (name := _smoothed_variable(view, variable, searched)):
        return name, statistic
    if statistic in _OF_WHOLE_RUNS:
        if variable not in (None, "cost") or is_one_run:
            raise InputError(f"{statistic} is a statistic of all of a point's runs; it takes no variable and no run")
        return "", statistic
    if not variable:
        if not measures(store):
            return (min(store.study.texts), "") if store.study.texts else ("", "runs")
        variable = measures(store)[0]
        if is_trajectory(store, "trajectory"):
            within = any(name in store.variables["trajectory"].dims for name in select or ())
            if within or points_of(store, dimensions(store, (), select)).size == 1:
                variable = "trajectory"
    if not store.variable(variable).per_run and (statistic or is_one_run):
        raise InputError(f"{variable!r} has one value for each point, so it takes no statistic and no run")
    if 0 in store.row_shape(variable):
        raise InputError(f"{variable!r} in {store.path} is an empty array, so there is nothing to draw")
    return variable, statistic or "mean"


def _smoothed_variable(view: Contents, given: str | None, searched: str | None) -> str | None:
    """The variable whose mean is to be smoothed, or None for the hit rate, for which a solver's cost also stands."""
    if given and not (given == "cost" and view.counts_hits):
        return given
    if searched or view.counts_hits or "cost" in view.store.variables:
        return searched
    return next(iter(measures(view.store)), None)

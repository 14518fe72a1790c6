"""`hpcopt plot`: the fitting figure for a variable or statistic of a store."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpcopt.analysis import benchmarking, run_lengths, sensitivities
from hpcopt.analysis.access import Source, blocks, opened
from hpcopt.analysis.answers.advice import Advice
from hpcopt.analysis.drawing import fields, grids, rates, single
from hpcopt.analysis.drawing.layout import arrange, thinned
from hpcopt.analysis.drawing.style import FORMATS, save
from hpcopt.analysis.drawing.subjects import OF_HITS, subject
from hpcopt.analysis.instances import Instances
from hpcopt.analysis.outputs import Output, checked_output
from hpcopt.analysis.selection import Dimension, Select, dimensions, points_of
from hpcopt.analysis.smoothing import is_mostly_noise
from hpcopt.analysis.success import find_success
from hpcopt.analysis.views import view_of
from hpcopt.analysis.wording import free_name
from hpcopt.errors import InputError, shorten
from hpcopt.store import Store
from hpcopt.store.replacement import rereading
from hpcopt.store.searches import is_searched
from hpcopt.store.study import ESTIMATES, SEARCHES


@rereading
def plot(
    store: Source,
    output: Output | None = None,
    *,
    variable: str | None = None,
    statistic: str | None = None,
    select: Select = None,
    x: str | None = None,
    y: str | None = None,
) -> Path:
    """Save `analysis.figure` as PNG, PDF or SVG. Returns the file.

    Args:
        store, variable, statistic, select, x, y: As for `analysis.figure`.
        output: By default it is a PNG beside the store.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.plot(store, statistic="ert").name
        'sir1p_sa.png'
    """
    with opened(store) as source:
        target = checked_output(source.path.with_suffix(".png") if output is None else output, FORMATS)
        return save(figure(source, variable=variable, statistic=statistic, select=select, x=x, y=y), target)


def figure(
    store: Source,
    *,
    variable: str | None = None,
    statistic: str | None = None,
    select: Select = None,
    x: str | None = None,
    y: str | None = None,
) -> Figure:
    """A curve for one axis, a map for two, and panels for more.

    Args:
        store: The path of a store, or an open `Store`.
        variable: What to show. By default it is the hit rate, or else the chief result, smoothed where runs are few.
        statistic: hit_rate, smoothed, ert, ecdf, ranks, runs or failed; or, of `variable`, mean, smoothed, median, min,
            max, std, a percentile such as q90, or sensitivity, which is the default on a Saltelli design.
        select: A value, or a list of them, for some dimensions.
        x, y: What goes across and up.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.analysis.figure(store, variable="cost", statistic="median").axes[0].get_xlabel()
        'alpha'
    """
    with opened(store) as source:
        view, is_plain = view_of(source.study), not any((variable, statistic, x, y))
        if view and is_plain and (not select or source.study.declares(ESTIMATES)):
            drawn: Figure = view.overview(source, select) if select else view.overview(source)
            return drawn
        if benchmarking.draws(source, statistic, variable, x, y):
            return benchmarking.figure(source, statistic, select, variable, x, y)
        is_chief = not any((statistic, x, y)) and sensitivities.is_chief_result(source, variable, select)
        if statistic == "sensitivity" or is_chief:
            if y:
                raise InputError("a figure of sensitivities takes no y, since the indices go up")
            return sensitivities.figure(source, variable, select, x)
        return _Request(source, variable, statistic, dict(select or {})).draw(x, y)


def figure_of_values(store: Store, variable: str | None = None) -> Figure:
    """The default figure of the results themselves, even where `figure` would draw their sensitivities."""
    return _Request(store, variable, None, {}).draw(None, None)


class _Request:
    def __init__(self, store: Store, variable: str | None, statistic: str | None, select: dict[str, object]) -> None:
        self.store, self.run = store, _run(store, select.pop("run")) if "run" in select else None
        self.variable, self.statistic = subject(store, variable, statistic, select, self.run is not None)
        self._is_unasked, self._pooled = not variable and not statistic and self.run is None, list[str]()
        self._selected = set(select)
        self.is_text = self.variable in store.study.texts
        if self.is_text and (statistic or self.run is not None):
            raise InputError(f"{self.variable!r} holds texts, whose shares are drawn: it takes no statistic and no run")
        own = store.variable(self.variable).dims if self.variable else ()
        self.dims = dimensions(store, (self.variable,) if self.is_text else own, select)
        if store.study.is_skipped(points_of(store, self.dims)).all():
            raise InputError("runs.skip leaves out all that is selected, so there is nothing to draw")
        self.success = find_success(store) if self.statistic in OF_HITS and not self.variable else None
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
            return rates.surface(self.store, dims, self.variable, self.success, bool(self._pooled))
        if self.variable:
            return fields.stored(self.store, dims, self.variable, self.statistic, self.run)
        if not self.success:
            return fields.run_counts(self.store, dims, self.statistic)
        if self.statistic == "ert":
            return fields.expected_lengths(self.store, dims, self.success, with_band)
        if self.statistic == "ecdf":
            return fields.length_shares(self.store, dims, self.success)
        return rates.hit_rates(self.store, dims, self.success, bool(self._pooled))

    def _is_best_smoothed(self) -> bool:
        """Whether the runs are too few for a plain figure."""
        if not self._is_unasked or points_of(self.store, self.dims).size == 1 or not self.store.tally()[0]:
            return False
        if is_searched(self.store.study):
            return True
        if self.statistic == "hit_rate":
            return Advice(self.store).is_noisy
        return self.statistic == "mean" and is_mostly_noise(self.store, self.variable)

    def _pool(self, x: str | None, y: str | None) -> None:
        """Instances are pooled unless some are named. One of them then stands for all."""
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
        title = (self.store.study.title or self.store.study.name) + (f" ({fixed})" if fixed else "")
        if layout is None:
            return self._one_point(title)
        if all(dim.on_grid or len(dim) == 1 for dim in dims):
            field = self._field(dims, layout.up is None and len(dims[layout.across[0].dim]) <= 1000)
            marks = [
                field.layers[mark] for mark in (fields.RECOMMENDED, fields.BEST, fields.LOWEST) if mark in field.layers
            ]
            keep = next((tuple(np.argwhere(mark)[0]) for mark in marks if mark.any()), None)
            field = field.take(thinned(dims, layout, keep))
        else:  # arrays are thinned before they are read, as all of them may not fit in memory
            field = self._field([dim.take(at) for dim, at in zip(dims, thinned(dims, layout), strict=True)], False)
        notes = [
            f"Showing {len(shown):,} of the {len(dim):,} values of {dim.name}; select others to see them."
            for dim, shown in zip(dims, field.dims, strict=True)
            if len(shown) < len(dim)
        ]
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

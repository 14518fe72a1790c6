"""`analysis.surface` and `analysis.crossing`."""

import warnings

import numpy as np
import xarray as xr

from hpcopt.analysis.access import Source, opened
from hpcopt.analysis.answers.progress import unfinished_lines
from hpcopt.analysis.statistics.dataset import on_settings, risk_of
from hpcopt.analysis.statistics.goals import Goal
from hpcopt.analysis.statistics.success import checked, find_success
from hpcopt.analysis.surfaces.crossings import crossings
from hpcopt.analysis.surfaces.smoothing import Smoothing
from hpcopt.analysis.wording import counted, free_name
from hpcopt.errors import InputError, shorten, suggest
from hpcopt.store import Store


def surface(store: Source, variable: str | None = None, *, confidence: float = 0.95) -> xr.Dataset:
    """A smooth `estimate` at every point, also those without runs, with its interval `lower` to `upper`.

    Instances are pooled, so their axes are gone. `runs` counts each point's own runs.

    Args:
        store: The path of a store, or an open `Store`.
        variable: The result whose mean is wanted. By default it is that of the job's [search], or else the hit rate.
        confidence: Of the interval at each point.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.analysis.surface(store).estimate.sel(alpha=[0.95, 0.999]).values.round(1).tolist()
        [0.0, 1.0]
    """
    with opened(store) as source:
        return _surface(source, variable, confidence)[0]


def crossing(
    store: Source, axis: str, level: float, variable: str | None = None, *, confidence: float = 0.95
) -> xr.Dataset:
    """Find where along an axis the surface first meets a level: `crossing`, between `lower` and `upper`.

    There is one for each combination of the other axes. It is NaN where the surface does not cross, and a bound is
    infinite where the crossing may lie beyond the end of the axis.

    Args:
        store, variable, confidence: As for `analysis.surface`.
        axis: A swept number.
        level: A hit rate between 0 and 1, or a value of the variable's mean.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> round(hpcopt.analysis.crossing(store, "alpha", 0.5).crossing.item(), 3)
        0.988
    """
    with opened(store) as source:
        found, smoothing, goal = _surface(source, variable, confidence)
    study = smoothing.instances.settings
    meaning = ("a finite number",) if goal.variable else ("a hit rate above 0 and below 1", 0, 1)
    level = checked("level", level, *meaning)
    names = {key: name for one in study.axes for key, name in zip(one.keys, one.names, strict=True)}
    name = names.get(axis, axis)
    at = next((at for at, one in enumerate(study.axes) if name in one.names), None)
    if at is None:
        advice = suggest(str(axis), list(names.values()))
        raise InputError(f"there is no axis {shorten(axis)} on the surface. {advice}".strip())
    along = study.axes[at]
    places = np.asarray(along.columns[along.names.index(name)])
    if along.name == "point" and len(along.names) > 1:
        advice = "Put it under [sweep]"
        raise InputError(f"{name} is sampled together with others, so no line of points runs along it. {advice}")
    if places.dtype.kind not in "iuf" or np.isnan(places).any() or not 1 < len(np.unique(places)) == len(places):
        raise InputError(f"a crossing needs an axis of at least two numbers that all differ, and {name} is none")
    order, others = np.argsort(places), [dim for dim in study.dims if dim != along.name]
    layers = (found[free_name(one, list(map(str, found.coords)))].values for one in ("estimate", "lower", "upper"))
    lines = np.stack([np.moveaxis(layer, at, -1)[..., order] for layer in layers], axis=-2)
    results = np.array([crossings(places[order], line, level) for line in lines.reshape(-1, *lines.shape[-2:])])
    subject, counts = f"the {goal.subject}", results[:, 3]
    if not counts.any():
        warnings.warn(f"{subject} is not shown to cross {level:g} anywhere along {name}", stacklevel=2)
    if several := int((counts > 1).sum()):
        where = f"more than once along {counted(several, 'line')}"
        warnings.warn(f"{subject} crosses {level:g} {where}; the lowest {name} is given", stacklevel=2)
    coords = found.drop_dims(along.name).coords
    arrays = zip(("crossing", "lower", "upper"), results.T[:3].reshape(3, *lines.shape[:-2]), strict=True)
    taken = list(map(str, coords))
    return xr.Dataset({free_name(one, taken): (others, data) for one, data in arrays}, coords, found.attrs)


def _surface(store: Store, variable: str | None, confidence: float) -> tuple[xr.Dataset, Smoothing, Goal]:
    goal, risk = Goal.mean_of(variable or Goal.of(store.study).variable), risk_of(confidence)
    if not store.tally()[0]:
        raise InputError(f"{store.path} has no run that is done, so it has no surface")
    goal.check(store, "a surface")
    success = None if goal.variable else find_success(store)
    smoothing = Smoothing(store, goal, success)
    estimate, lower, upper, note, misfits = smoothing.values(risk)
    if misfits:
        warnings.warn(note, stacklevel=3)
    values = {"estimate": estimate, "lower": lower, "upper": upper, "runs": smoothing.runs}
    found = on_settings(store, smoothing.instances.settings, values, success)
    note = " ".join([note, *unfinished_lines(store)])
    return found.assign_attrs(confidence=confidence, note=note), smoothing, goal

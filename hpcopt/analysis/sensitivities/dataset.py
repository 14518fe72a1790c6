"""The indices as a labelled dataset, and as a table with a row for each parameter."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from hpcopt.analysis.access import Source, opened
from hpcopt.analysis.outputs import Table
from hpcopt.analysis.reports.parts import MOST_ROWS
from hpcopt.analysis.selection import Select
from hpcopt.analysis.sensitivities.design import SampledDesign
from hpcopt.analysis.sensitivities.estimation import Sensitivities, warning_texts
from hpcopt.analysis.sensitivities.subjects import Subject, headline_subjects, subject_of
from hpcopt.analysis.statistics.dataset import risk_of
from hpcopt.analysis.wording import free_name
from hpcopt.errors import InputError
from hpcopt.store import Store


def sensitivity(
    store: Source, variable: str | None = None, *, select: Select = None, confidence: float = 0.95
) -> xr.Dataset:
    """Measure how much a result depends on each sampled `parameter`. See docs/sensitivity.md.

    On "saltelli" points it gives Sobol indices: `first` is the share of the result's variance that a parameter causes
    alone, and `total` is the share that it has any part in. On "lhs" and "sobol" points it gives `prcc`, the partial
    rank correlation. Each has an interval, such as `total_lower` to `total_upper`. They are of the mean over runs, and
    are given along the other axes of the sweep and the variable's own dimensions.

    `samples` counts the points, or base points, that were used. `noise` is the share of one run's variance that
    differs between runs. Whatever makes the indices doubtful, such as failed runs, is named in a warning.

    Args:
        store: The path of a store, or an open `Store`.
        variable: Any stored number or array. By default it is the optimal cost, or else the chief result.
        select: A value, or a list of them, for some dimensions. For one of the variable's own, "max", "min", "mean" or
            "last" reduces each run along it: `{"state": "I", "time": "max"}` is a simulation's peak.
        confidence: Of the intervals.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sensitivity"), quiet=True).store
        >>> hpcopt.analysis.sensitivity(store, "peak").total.idxmax().item()
        'r0'
    """
    risk = risk_of(confidence)
    with opened(store) as source:
        design = SampledDesign(source.study)
        estimates = Sensitivities(source, design, subject_of(source, variable, select), risk)
    for text in (doubts := warning_texts([estimates])):
        warnings.warn(text, stacklevel=2)
    dims = tuple(dim.name for dim in estimates.subject.dims)
    coords = {name: (dim.name, column) for dim in estimates.subject.dims for name, column in dim.columns.items()}
    along = free_name("parameter", {*dims, *coords})
    arrays = {name: ((*dims, along), values) for name, values in estimates.arrays().items()}
    for name in ("samples", "noise"):
        arrays[name] = dims, np.reshape([getattr(found, name) for found in estimates.indices.values()], estimates.shape)
    arrays = {free_name(name, {*dims, *coords}): array for name, array in arrays.items()}
    attrs = {"variable": estimates.subject.name, "confidence": confidence, "note": " ".join(doubts)}
    return xr.Dataset(arrays, coords | {along: (along, np.array(design.names))}, attrs)


def exported(store: Store, variable: str | None) -> Iterator[Table]:
    design = SampledDesign(store.study)
    subjects = ([] if variable else headline_subjects(store)) or [subject_of(store, variable, None)]
    estimates = [Sensitivities(store, design, subject) for subject in subjects]
    for text in warning_texts(estimates):
        warnings.warn(text, stacklevel=3)
    return (_columns(one, subjects) for one in estimates)


def report_tables(store: Store) -> dict[str, pd.DataFrame]:
    design, subjects, frames = SampledDesign(store.study), headline_subjects(store), []
    if len(design.names) * sum(math.prod(map(len, subject.dims)) for subject in subjects) > MOST_ROWS:
        return {}
    try:
        for subject in subjects:
            if not (estimates := Sensitivities(store, design, subject)).is_empty:
                frames.append(pd.DataFrame(dict(_columns(estimates, subjects))).round(3))
    except InputError:  # The summary says why.
        return {}
    return {"Sensitivities": pd.concat(frames)} if frames else {}


def _columns(estimates: Sensitivities, subjects: list[Subject]) -> Table:
    """Tabulate one subject, with the same headings for all of `subjects`."""
    names = estimates.design.names
    *positions, parameter = np.indices((*estimates.shape, len(names))).reshape(len(estimates.shape) + 1, -1)
    where = {name: np.full(len(parameter), "") for one in subjects for dim in one.dims for name in dim.columns}
    for dim, position in zip(estimates.subject.dims, positions, strict=True):
        where |= {name: column[position] for name, column in dim.columns.items()}
    ours = {"parameter": np.array(names)[parameter]} | {name: one.ravel() for name, one in estimates.arrays().items()}
    ours["samples"] = np.repeat([found.samples for found in estimates.indices.values()], len(names))
    return [
        (free_name("variable", where), np.full(len(parameter), estimates.subject.name)),
        *where.items(),
        *((free_name(name, where), column) for name, column in ours.items()),
    ]

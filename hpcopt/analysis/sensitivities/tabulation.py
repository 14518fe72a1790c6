"""The indices as a table, with a row for each parameter."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcopt.analysis.outputs import Table
from hpcopt.analysis.reports.parts import MOST_ROWS
from hpcopt.analysis.sensitivities.design import SampledDesign
from hpcopt.analysis.sensitivities.estimation import Sensitivities, warning_texts
from hpcopt.analysis.sensitivities.subjects import Subject, headline_subjects, subject_of
from hpcopt.analysis.wording import free_name
from hpcopt.errors import InputError
from hpcopt.store import Store


def exported(store: Store, variable: str | None) -> Iterator[Table]:
    design = SampledDesign(store.study)
    subjects = ([] if variable else headline_subjects(store)) or [subject_of(store, variable, None)]
    estimates = [Sensitivities(store, design, subject) for subject in subjects]
    for text in warning_texts(estimates):
        warnings.warn(text, stacklevel=3)
    return (_columns(one, subjects) for one in estimates)


def report_tables(store: Store) -> dict[str, Any]:
    import pandas

    design, subjects, frames = SampledDesign(store.study), headline_subjects(store), []
    if len(design.names) * sum(math.prod(map(len, subject.dims)) for subject in subjects) > MOST_ROWS:
        return {}
    try:
        for subject in subjects:
            if not (estimates := Sensitivities(store, design, subject)).is_empty:
                frames.append(pandas.DataFrame(dict(_columns(estimates, subjects))).round(3))
    except InputError:  # the summary says why
        return {}
    return {"Sensitivities": pandas.concat(frames)} if frames else {}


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

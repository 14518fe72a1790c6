"""Synthetic stores on the points that a job samples, with results from a function of whole columns."""

import dataclasses
from pathlib import Path

import numpy as np
from analysis.synthetic_stores import sampled, study, write

from hpcopt.job.points import Points
from hpcopt.parameters import Parameter

ISHIGAMI = {name: [-np.pi, np.pi] for name in ("x1", "x2", "x3")}
FIRST, TOTAL = [0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]
UNIT = {name: [0, 1] for name in "abc"}


def ishigami(x1, x2, x3):
    return np.sin(x1) + 7 * np.sin(x2) ** 2 + 0.1 * x3**4 * np.sin(x1)


def sampled_study(ranges, count, *, method="saltelli", seed=1, runs=1, axes=(), paired=False, **details):
    """The study, and its sampled values as arrays shaped (point, 1), which broadcast against runs."""
    table = {"method": method, "count": count, "ranges": ranges}
    columns = Points(table, Path()).columns(seed, dict.fromkeys(ranges, Parameter(0)))
    job = {"points": table, "runs": {"count": runs, "paired": paired}}
    made = study([*axes, sampled("function", **columns)], runs, "function", job=job, **details)
    made = dataclasses.replace(made, identity={"runs.seed": seed})
    return made, {name: np.array(column)[:, None] for name, column in columns.items()}


def store_of(path, function, ranges, count, *, failed=None, done=None, **options):
    """`failed` and `done` are functions of the same columns."""
    made, columns = sampled_study(ranges, count, **options)
    results = function(**columns)
    if not isinstance(results, dict):
        results = {"value": np.broadcast_to(results, (*made.shape, made.count))}
    masks = {name: mask(**columns) for name, mask in (("failed", failed), ("done", done)) if mask}
    return write(path, made, results, **masks)

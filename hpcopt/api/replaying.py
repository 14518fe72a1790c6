"""`replay`: recompute one run of a job, and show more of it than a store keeps."""

import contextlib
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from hpcopt.analysis.cautions import doubts_of_run
from hpcopt.analysis.trajectories import timing
from hpcopt.api.shards import default_store
from hpcopt.errors import InputError, shorten, suggest
from hpcopt.job.job import Job, JobSource, load_job
from hpcopt.store import DONE, Store, Study
from hpcopt.store.growth import RegriddedStore, differences
from hpcopt.store.origin import origin_of
from hpcopt.store.records import Batch, Labelled
from hpcopt.store.schema import Schema
from hpcopt.tasks.command.task import Command
from hpcopt.tasks.isolation import seeded_globally


def replay(
    job: JobSource,
    at: Mapping[str, Any] | None = None,
    run: int = 0,
    *,
    store: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Recompute one run, with its controls, trajectories and convergence.

    attrs["stored"] says how it compares with the store: "identical", "different" or "absent". For a [command],
    attrs["folder"] is a copy of the folder that the program ran in.

    Args:
        job: A job file, or its tables as a dict.
        at: The value of each axis at the run's point.
        run: The run's number.
        store: The store to compare with. By default it is results/<job name>.h5.
        overrides: Values that replace the job's, such as {"runs.count": 100}.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> hpcopt.replay("sir1p_sa.toml", {"alpha": 0.99}, 7, overrides={"runs.count": 64}).attrs["stored"]
        'identical'
    """
    path = Path(store or default_store(job)).absolute()
    with seeded_globally(), contextlib.chdir("."):
        loaded = load_job(job, overrides, origin_of(path))
        if not isinstance(task := loaded.task, Command):
            return _replay(loaded, dict(at or {}), run, path, must_exist=bool(store))
        task.replay_root = path.with_suffix(".replay")
        with contextlib.closing(task):
            dataset = _replay(loaded, dict(at or {}), run, path, must_exist=bool(store))
        for note in loaded.notes:
            warnings.warn(note, stacklevel=2)
        return dataset.assign_attrs(folder=str(task.replayed))


def _replay(loaded: Job, at: dict[str, Any], run: int, path: Path, must_exist: bool) -> xr.Dataset:
    study = loaded.study
    if not 0 <= run < study.count:
        raise InputError(f"run {run}: expected 0 to {study.count - 1}, since runs.count is {study.count}")
    cell = _point(study, at) * study.count + run
    if study.is_skipped(np.asarray(cell // study.count)):
        raise InputError(f"runs.skip leaves out {study.describe(cell)}. To run it anyway, add --set 'runs.skip=[]'")
    loaded.prepare()
    with threadpool_limits(1):
        items = loaded.compute(np.array([cell]), {}, lambda cell, runs: None, math.inf)
        batch = [item for item in items if len(item.cells) + len(item.failures)][-1]
        if batch.failures:
            failure = batch.failures[0]
            error = InputError(f"{study.describe(cell)} fails:\n{failure.traceback or failure.message}")
            error.exit_status = 1
            raise error
        dataset = _dataset(loaded, cell, batch)
    verdict = _compare(loaded, cell, batch, path) if must_exist or path.exists() else "absent"
    return dataset.assign_attrs(title=f"{study.title}: {study.describe(cell)}", stored=verdict)


def _point(study: Study, at: dict[str, Any]) -> int:
    names = {
        name: (axis, column)
        for axis in study.axes
        for *both, column in zip(axis.names, axis.keys, axis.shown, strict=True)
        for name in both
    }
    names |= {axis.name: (axis, list(range(len(axis)))) for axis in study.axes if not axis.is_plain}
    left = {axis.name: set(range(len(axis))) for axis in study.axes}
    for name, value in at.items():
        if name not in names:
            raise InputError(f"{name!r} is not an axis of the job. {suggest(name, study.dims)}")
        axis, column = names[name]
        matches = (held == (str(value) if isinstance(held, str) else value) for held in column)
        left[axis.name] &= {index for index, is_match in enumerate(matches) if is_match}
        if not left[axis.name]:
            values = shorten(column, 200)
            raise InputError(f"the job has no point with {name} = {shorten(value)}; the axis has {values}")
    point = 0
    for axis in study.axes:
        if len(left[axis.name]) > 1:
            example = axis.columns[0][0] if axis.is_plain else 0
            raise InputError(f"say which point, for example with --at {axis.name}={example}")
        point = point * len(axis) + left[axis.name].pop()
    return point


def _dataset(job: Job, cell: int, batch: Batch) -> xr.Dataset:
    study, point = job.study, job.study.values(cell // job.study.count)
    shown = batch.values | {name.removeprefix("best_"): array for name, array in batch.best.items()}
    arrays = {name: Labelled(dims, data[0]) for name, (dims, data) in shown.items()}
    labels = study.labels | batch.labels | job.task.details_of(point, job.key(cell), arrays)
    dataset = xr.Dataset({name: tuple(array) for name, array in arrays.items()})
    coords = {dim: labels[str(dim)] for dim, size in dataset.sizes.items() if len(labels.get(str(dim), ())) == size}
    if "controls" in arrays:
        coords.setdefault("control", [f"pick {number + 1}" for number in range(dataset.sizes["control"])])
        coords.setdefault("step", list(range(dataset.sizes["step"])))
    for name, words in (study.flags | batch.texts).items():
        if name in arrays:
            dataset[name] = words[int(dataset[name])]
    return dataset.assign_coords(coords).assign_attrs(timing(study, cell // study.count))


def _compare(job: Job, cell: int, batch: Batch, path: Path) -> str:
    with Store(path) as store:
        if found := differences(store.study, job.study, job.defaults):
            raise InputError(f"{path} holds a different job: {'; '.join(found[:8])}. Repeat any --set that made it")
        if regrid := RegriddedStore(store, job.study, job.defaults).regrid:
            cell = int(regrid.old_cells(np.array([cell]))[0])
        if cell < 0 or store.read("status", cell, cell + 1)[0] != DONE:
            return "absent"
        ours, both = Schema.of(batch), Schema.from_json(store.schema.as_json())
        both.update(ours)
        for name, (_, data) in batch.values.items():
            if name in job.study.flags and (name not in store.variables or np.isnan(store.read(name, cell, cell + 1))):
                continue  # Format version 1 did not keep this variable.
            shared = next(one for one in both.variables if both.name_in(ours, one) == name)
            if (stored := both.name_in(store.schema, shared)) is None:
                return "different"
            held = both.conform(shared, store.read(stored, cell, cell + 1), store.schema)
            if not np.array_equal(held, both.conform(shared, data, ours), equal_nan=True):
                return "different"
        return "identical"


def lines(dataset: xr.Dataset) -> list[str]:
    """Describe a replayed run, with its numbers in full."""
    told = [dataset.attrs["title"]]
    if "controls" in dataset or "trajectory" in dataset:
        results = {name: array.values for name, array in dataset.data_vars.items()}
        told += [f"warning: {doubt}" for doubt in doubts_of_run(results, dataset.coords.get("state", ()))]
    for name, array in dataset.data_vars.items():
        if name in ("limits", "substeps_needed") and "controls" in dataset:
            continue
        if "trajectory" in dataset and (name in ("solve_state", "dt_flow") or str(name).endswith("_needed")):
            continue
        if not array.ndim:
            told.append(f"{name}: {int(array) if name == 'evaluations' else array.item()}")
        elif array.dims == ("parameter",):
            pairs = zip(array["parameter"].values, array.values.tolist(), strict=True)
            told += [f"{label} = {value!r}" for label, value in pairs]
        elif name == "controls" and "parameters" not in dataset:
            rows = zip(array["control"].values, array.values, strict=True)
            told += [f"{control}: {' '.join(f'{value:.6g}' for value in row)}" for control, row in rows]
        elif array.dims == ("state",) and "trajectory" in dataset:
            pairs = zip(array["state"].values, array.values.tolist(), strict=True)
            told += [f"{name}[{label}]: {value}" for label, value in pairs]
        elif {"state", "time"} <= set(array.dims):
            if negative := array["state"].values[(array < 0).any("time").values].tolist():
                told.append(f"warning: the {str(name).replace('_', ' ')} has negative values of {', '.join(negative)}")
        elif "controls" not in dataset and array.size <= 20:
            told.append(f"{name}: {array.values.tolist()}")
    if "folder" in dataset.attrs:
        told.append(f"Its folder is kept as {dataset.attrs['folder']}")
    verdicts = {
        "identical": "Identical to the stored run, bit for bit.",
        "different": "DIFFERENT from the stored run: another release or kind of machine made it, or the code varies.",
        "absent": "There is no stored run to compare with.",
    }
    return [*told, verdicts[dataset.attrs["stored"]]]

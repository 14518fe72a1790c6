"""Writing a whole store from others: folding in a journal, growing a grid and merging shards are all this."""

import functools
import importlib.metadata
import io
import json
import os
import platform
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcopt.store import netcdf, slabs
from hpcopt.store.growth import Regrid, with_defaults
from hpcopt.store.ranking import beats, standing
from hpcopt.store.reader import FAILURES_KEPT, Store
from hpcopt.store.records import DONE
from hpcopt.store.schema import Schema, Variable
from hpcopt.store.study import COSTS, Study
from hpcopt.version import __version__


class _ShieldedFile(io.FileIO):
    """Keeps write errors for later. HDF5 cannot recover from one, and may crash the process when it closes."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        left = view
        try:
            while len(left) and not self.error:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0

    def check(self) -> None:
        if self.error:
            raise self.error

    def __exit__(self, *details: Any) -> None:
        """Whatever HDF5 made of reading back what was never written, the write error is the cause."""
        super().__exit__(*details)
        self.check()


class _Source:
    """A store seen on the new study's grid."""

    def __init__(self, store: Store, study: Study, defaults: Mapping[str, Any]) -> None:
        self.store = store
        same = store.study.layout == study.layout
        self._regrid = None if same else Regrid(with_defaults(store.study, study, defaults), study)

    def read(self, name: str, start: int, stop: int) -> np.ndarray:
        if not self._regrid:
            return self.store.read(name, start, stop)
        locate = self._regrid.old_cells if self.store.variables[name].per_run else self._regrid.old_points
        old = locate(np.arange(start, stop))
        found = self.store.take(name, old[old >= 0])
        rows = np.full((len(old), *found.shape[1:]), 0 if name == "status" else np.nan, found.dtype)
        rows[old >= 0] = found
        return rows

    def cell(self, old: int) -> int:
        return self._regrid.new_cell(old) if self._regrid else old


def write_store(
    path: Path, study: Study, stores: Sequence[Store], defaults: Mapping[str, Any], between_blocks: Callable[[], None]
) -> int:
    """Write and sync a new file that holds all of `stores` on the grid of `study`. Returns its epoch."""
    sources = [_Source(store, study, defaults) for store in stores]
    schema = _schema(study, stores)
    epoch = max((store.epoch + 1 for store in stores), default=0)
    with _ShieldedFile(path, "w+") as target:
        with h5py.File(target, "w", track_order=True) as file:
            netcdf.write_study(file, study, schema)
            file.attrs["versions"] = json.dumps(_versions())
            file.attrs["core_seconds"] = float(sum(store.core_seconds for store in stores))
            for name, variable in schema.variables.items():
                dataset = _create(file, study, name, variable)
                shape = (*study.shape, study.count) if variable.per_run else study.shape
                row_shape = schema.row_shape(name)
                holders = [source for source in sources if name in source.store.variables]
                blocks = slabs.blocks(shape, netcdf.row_bytes(row_shape)) if holders and all(row_shape) else ()
                for start, stop in blocks:
                    rows = _combine(holders, name, schema, start, stop)
                    if rows.any() if name == "status" else not np.isnan(rows).all():
                        slabs.write_rows(dataset, shape, start, rows)
                    target.check()
                    between_blocks()
            _write_internal(file, sources, {"epoch": epoch} | schema.as_json())
        target.check()
        os.fsync(target.fileno())
    return epoch


def _schema(study: Study, stores: Sequence[Store]) -> Schema:
    schema = Schema(
        {"status": Variable(True, ())}, {dim: len(labels) for dim, labels in study.labels.items() if labels}
    )
    if study.declares(COSTS):
        schema.variables["cost"] = Variable(True, ())
    for dims, data in study.constants.values():
        schema.update(Schema(sizes=dict(zip(dims, np.shape(data), strict=True))))
    for store in stores:
        schema.update(store.schema)
    used = {dim for variable in schema.variables.values() for dim in variable.dims}
    schema.sizes = {dim: size for dim, size in sorted(schema.sizes.items()) if size or dim in used}
    schema.variables = dict(sorted(schema.variables.items()))
    return schema


def _create(file: h5py.File, study: Study, name: str, variable: Variable) -> Any:
    grid = (*study.dims, "run") if variable.per_run else study.dims
    dataset = netcdf.create_variable(file, name, grid, variable.dims, "i1" if name == "status" else "f8")
    if listed := [column for axis in study.axes if not axis.is_plain for column in axis.names]:
        dataset.attrs["coordinates"] = " ".join(listed)
    if words := study.flags.get(name):
        dataset.attrs["flag_values"] = np.arange(len(words), dtype=dataset.dtype)
        dataset.attrs["flag_meanings"] = " ".join(words)
    return dataset


def _combine(holders: list[_Source], name: str, schema: Schema, start: int, stop: int) -> np.ndarray:
    def read(source: _Source) -> np.ndarray:
        return schema.conform(name, source.read(name, start, stop), source.store.schema)

    def standing_of(source: _Source) -> np.ndarray:
        known = source.store.variables
        return standing(
            lambda one: source.read(one, start, stop) if one in known else None, source.read("best_run", start, stop)
        )

    rows, others = read(holders[0]), holders[1:]
    if holders[0].store.variables[name].per_run:
        for new in map(read, others):
            np.copyto(rows, new, where=(rows != DONE) & (new != 0) if name == "status" else np.isnan(rows))
    elif others:
        held = standing_of(holders[0])
        for source in others:
            wins = beats(new := standing_of(source), held)
            rows[wins], held[:, wins] = read(source)[wins], new[:, wins]
    return rows


def _write_internal(file: h5py.File, sources: list[_Source], contents: dict[str, Any]) -> None:
    group = file.create_group(netcdf.INTERNAL, track_order=True)
    group.attrs["contents"] = json.dumps(contents)
    failures: dict[int, tuple[Any, ...]] = {}
    checkpoints: dict[int, bytes] = {}
    for source in sources:
        failures |= {source.cell(failure.cell): failure[1:] for failure in source.store.failures()}
        checkpoints |= {source.cell(cell): payload for cell, payload in source.store.checkpoints().items()}
    kept = [(cell, *failures[cell]) for cell in sorted(failures)[:FAILURES_KEPT]]
    netcdf.write_bytes(group, "failures", json.dumps(kept).encode())
    for cell, payload in checkpoints.items():
        netcdf.write_bytes(group, f"checkpoint_{cell}", payload)


@functools.cache
def _versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in ("numpy", "numba", "scipy", "h5py")}
    return {"hpcopt": __version__, "python": platform.python_version(), **packages, "machine": platform.machine()}

"""Writing a whole store from others: folding in a journal, growing a grid and merging shards are all this."""

import functools
import importlib.metadata
import io
import json
import os
import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcopt.store import netcdf, slabs
from hpcopt.store.growth import Regrid, with_defaults
from hpcopt.store.ranking import beats, standing
from hpcopt.store.reader import FAILURES_KEPT, Store
from hpcopt.store.records import DONE, MISSING, SKIPPED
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
            return self.store.held(name, start, stop)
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
            _write_internal(file, sources, {"epoch": epoch} | schema.as_json())
            if study.skips:
                netcdf.write_bytes(file, netcdf.SKIPS, study.skips)
            for name in schema.variables:
                for _ in _write_variable(file, study, schema, name, sources):
                    target.check()
                    between_blocks()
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
    schema.refuse_namesakes(study.dims)
    used = {dim for variable in schema.variables.values() for dim in variable.dims}
    schema.sizes = {dim: size for dim, size in sorted(schema.sizes.items()) if size or dim in used}
    schema.variables = dict(sorted(schema.variables.items()))
    return schema


def _write_variable(file: h5py.File, study: Study, schema: Schema, name: str, sources: list[_Source]) -> Iterator[None]:
    """Yields after each block."""
    per_run, is_status, aside = schema.variables[name].per_run, name == "status", None
    dataset, row_shape = _create(file, study, schema, name, name), schema.row_shape(name)
    shape = (*study.shape, study.count) if per_run else study.shape
    holders = [source for source in sources if schema.name_in(source.store.schema, name)]
    if not (all(row_shape) if holders else is_status and study.skips):
        return
    for start, stop in slabs.blocks(shape, netcdf.row_bytes(row_shape)):
        rows = _combine(holders, name, schema, start, stop) if holders else np.zeros(stop - start, np.int8)
        if study.skips:
            is_skipped = study.is_skipped(np.arange(start, stop) // (study.count if per_run else 1))
            if _has_content(rows[is_skipped], is_status):
                earlier = rows.copy()
                earlier[~is_skipped] = MISSING if is_status else np.nan
                aside = aside or _create(file, study, schema, name, f"{netcdf.SET_ASIDE}/{name}")
                slabs.write_rows(aside, shape, start, earlier)
            rows[is_skipped] = SKIPPED if is_status else np.nan
        if _has_content(rows, is_status):
            slabs.write_rows(dataset, shape, start, rows)
        yield


def _has_content(rows: np.ndarray, is_status: bool) -> bool:
    return bool(rows.any() if is_status else not np.isnan(rows).all())


def _create(file: h5py.File, study: Study, schema: Schema, name: str, path: str) -> Any:
    per_run, own = schema.variables[name]
    grid = (*study.dims, "run") if per_run else study.dims
    dataset = netcdf.create_variable(file, path, grid, own, "i1" if name == "status" else "f8")
    if listed := [column for axis in study.axes if not axis.is_plain for column in axis.names]:
        dataset.attrs["coordinates"] = " ".join(listed)
    if words := replace(study, texts=schema.texts).flags.get(name):
        dataset.attrs.update(netcdf.flag_attributes(words, dataset.dtype))
    if name in schema.texts:
        dataset.attrs["texts"] = json.dumps(words)
    return dataset


def _combine(holders: list[_Source], name: str, schema: Schema, start: int, stop: int) -> np.ndarray:
    def read(source: _Source) -> np.ndarray:
        theirs = source.store.schema
        return schema.conform(name, source.read(schema.name_in(theirs, name) or name, start, stop), theirs)

    def standing_of(source: _Source) -> np.ndarray:
        known = source.store.variables
        return standing(
            lambda one: source.read(one, start, stop) if one in known else None, source.read("best_run", start, stop)
        )

    rows, others = read(holders[0]), holders[1:]
    if schema.variables[name].per_run:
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
        failures |= {source.cell(failure.cell): failure[1:] for failure in source.store.failures(with_set_aside=True)}
        checkpoints |= {source.cell(cell): payload for cell, payload in source.store.checkpoints().items()}
    kept = [(cell, *failures[cell]) for cell in sorted(failures)[:FAILURES_KEPT]]
    netcdf.write_bytes(group, "failures", json.dumps(kept).encode())
    for cell, payload in checkpoints.items():
        netcdf.write_bytes(group, f"checkpoint_{cell}", payload)


@functools.cache
def _versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in ("numpy", "numba", "scipy", "h5py")}
    return {"hpcopt": __version__, "python": platform.python_version(), **packages, "machine": platform.machine()}

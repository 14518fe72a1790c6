"""Writes a new store from existing ones, in order to fold in a journal, grow a grid or merge shards."""

import contextlib
import functools
import importlib.metadata
import io
import json
import os
import platform
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpcopt.store import netcdf, slabs
from hpcopt.store.growth import RegriddedStore
from hpcopt.store.intervals import interval_states
from hpcopt.store.ranking import beats, standing
from hpcopt.store.reader import FAILURES_KEPT, Store
from hpcopt.store.records import DONE, MISSING, SKIPPED
from hpcopt.store.schema import Schema, Variable
from hpcopt.store.study import COSTS, Study
from hpcopt.version import __version__


class _DeferredErrorFile(io.FileIO):
    """A file that defers its write errors. HDF5 cannot recover from one, and may crash the process when it closes."""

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
        """Raise any deferred error, since it is the cause of whatever HDF5 has raised after it."""
        super().__exit__(*details)
        self.check()


class Blocks(NamedTuple):
    """Variables whose rows are written in the same ranges, so that they share the reading of the journal."""

    names: list[str]
    per_run: bool
    edges: np.ndarray  # Range i has the rows from edges[i] to edges[i + 1].
    is_written: np.ndarray  # Each range has a flag.


class Rebuild(contextlib.AbstractContextManager["Rebuild"]):
    """A new file that is to hold all of `stores` on the grid of `study`. Its blocks can be written in any order."""

    def __init__(self, path: Path, study: Study, stores: Sequence[Store], defaults: Mapping[str, Any]) -> None:
        self._study, self._stores = study, stores
        self._sources = [RegriddedStore(store, study, defaults) for store in stores]
        self._schema = schema = _schema(study, stores)
        with contextlib.ExitStack() as stack:
            self._target = stack.enter_context(_DeferredErrorFile(path, "w+"))
            self._file = file = stack.enter_context(h5py.File(self._target, "w", track_order=True))
            netcdf.write_study(file, study, schema)
            file.create_group(netcdf.INTERNAL, track_order=True)
            self._datasets = {name: _create(file, study, schema, name, "") for name in schema.variables}
            self._open = stack.pop_all()
        self._set_aside: dict[str, Any] = {}
        self.groups = self._grouped()

    def __exit__(self, *details: Any) -> None:
        self._open.__exit__(*details)

    def is_outdated(self) -> bool:
        """Return whether the stores have gained results of other shapes since this rebuild began."""
        return _schema(self._study, self._stores) != self._schema

    def write(self, group: Blocks, index: int) -> None:
        for name in group.names:
            self._write_rows(name, *map(int, group.edges[index : index + 2]))
        group.is_written[index] = True
        self._target.check()

    def finish(self, between_blocks: Callable[[], None]) -> int:
        """Write the remaining blocks, sync the file, and return its epoch."""
        for group in self.groups:
            for index in np.flatnonzero(~group.is_written).tolist():
                self.write(group, index)
                between_blocks()
        file, stores = self._file, self._stores
        epoch = max((store.epoch + 1 for store in stores), default=0)
        file.attrs["versions"] = json.dumps(_versions())
        file.attrs["machines"] = json.dumps(sorted({kind for store in stores for kind in store.machines}))
        file.attrs["core_seconds"] = float(sum(store.core_seconds for store in stores))
        contents = {"epoch": epoch, "layout": self._study.layout.hex()} | self._schema.as_json()
        _write_internal(file[netcdf.INTERNAL], self._sources, contents)
        if self._study.skips:
            netcdf.write_bytes(file, netcdf.SKIPS, self._study.skips)
        file.close()
        self._target.check()
        os.fsync(self._target.fileno())
        return epoch

    def _holders(self, name: str) -> list[RegriddedStore]:
        return [source for source in self._sources if self._schema.name_in(source.store.schema, name)]

    def _grouped(self) -> list[Blocks]:
        alike = defaultdict(list)
        for name, variable in self._schema.variables.items():
            row_shape = self._schema.row_shape(name)
            if all(row_shape) if self._holders(name) else name == "status" and self._study.skips:
                alike[variable.per_run, netcdf.row_bytes(row_shape)].append(name)
        groups = []
        for (per_run, row_bytes), names in alike.items():
            edges = np.array([0, *(stop for _, stop in slabs.blocks(self._study.grid_shape(per_run), row_bytes))])
            groups.append(Blocks(names, per_run, edges, np.zeros(len(edges) - 1, bool)))
        return groups

    def _write_rows(self, name: str, start: int, stop: int) -> None:
        study, per_run, is_status = self._study, self._schema.variables[name].per_run, name == "status"
        holders, shape = self._holders(name), study.grid_shape(per_run)
        # To unpack and pack again the blocks that have not changed would take most of a large store's rebuilds.
        is_only_source = per_run and len(holders) == 1 and not (holders[0].regrid or study.skips)
        if is_only_source and holders[0].store.copy_block(name, start, stop, self._datasets[name], self._schema):
            return
        rows = self._combined(holders, name, start, stop) if holders else np.zeros(stop - start, np.int8)
        if study.skips:
            is_skipped = study.is_skipped(np.arange(start, stop) // (study.count if per_run else 1))
            if _has_content(rows[is_skipped], is_status):
                earlier = rows.copy()
                earlier[~is_skipped] = MISSING if is_status else np.nan
                if name not in self._set_aside:
                    self._set_aside[name] = _create(self._file, study, self._schema, name, netcdf.SET_ASIDE)
                slabs.write_rows(self._set_aside[name], shape, start, earlier)
            rows[is_skipped] = SKIPPED if is_status else np.nan
        if _has_content(rows, is_status):
            slabs.write_rows(self._datasets[name], shape, start, rows)

    def _combined(self, holders: list[RegriddedStore], name: str, start: int, stop: int) -> np.ndarray:
        def read(source: RegriddedStore) -> np.ndarray:
            theirs = source.store.schema
            rows = source.read(self._schema.name_in(theirs, name) or name, start, stop)
            return self._schema.conform(name, rows, theirs)

        rows = read(holders[0])
        if self._schema.variables[name].per_run:
            for new in map(read, holders[1:]):
                np.copyto(rows, new, where=(rows != DONE) & (new != 0) if name == "status" else np.isnan(rows))
        elif len(self._sources) > 1:
            rows = np.full(rows.shape, np.nan)
            for source, is_best in self._holders_of_best(start, stop):
                if source in holders and is_best.any():
                    rows[is_best] = read(source)[is_best]
        return rows

    def _holders_of_best(self, start: int, stop: int) -> list[tuple[RegriddedStore, np.ndarray]]:
        """Pair each store with the points whose best run it supplies. In a tie, the store with intervals wins."""
        sources = [source for source in self._sources if "best_run" in source.store.variables]
        held, furthest, winners = np.full((3, stop - start), np.nan), np.zeros(stop - start), np.full(stop - start, -1)
        for number, source in enumerate(sources):
            read = functools.partial(source.read_if_present, start=start, stop=stop)
            new, states = standing(read, source.read("best_run", start, stop)), interval_states(self._study, read)
            wins = beats(new, held) | ((new == held).all(axis=0) & (states > furthest))
            held[:, wins], winners[wins], furthest = new[:, wins], number, np.where(wins, states, furthest)
        return [(source, winners == number) for number, source in enumerate(sources)]


def _schema(study: Study, stores: Sequence[Store]) -> Schema:
    sizes = {dim: len(labels) for dim, labels in study.labels.items() if labels}
    schema = Schema({"status": Variable(True, ())}, sizes)
    if study.declares(COSTS):
        schema.variables["cost"] = Variable(True, ())
    for dims, data in study.constants.values():
        schema.update(Schema(sizes=dict(zip(dims, np.shape(data), strict=True))))
    for store in stores:
        schema.update(store.schema)
    schema.refuse_name_clashes(study.dims)
    used = {dim for variable in schema.variables.values() for dim in variable.dims}
    schema.sizes = {dim: size for dim, size in sorted(schema.sizes.items()) if size or dim in used}
    schema.variables = dict(sorted(schema.variables.items()))
    return schema


def _has_content(rows: np.ndarray, is_status: bool) -> bool:
    return bool(rows.any() if is_status else not np.isnan(rows).all())


def _create(file: h5py.File, study: Study, schema: Schema, name: str, group: str) -> Any:
    per_run, own = schema.variables[name]
    grid = (*study.dims, "run") if per_run else study.dims
    dtype = "i1" if name == "status" else "f8"
    dataset = netcdf.create_variable(file, f"{group}/{netcdf.name_in_file(name)}", grid, own, dtype)
    if listed := [column for axis in study.axes if not axis.is_plain for column in axis.names]:
        dataset.attrs["coordinates"] = " ".join(map(netcdf.name_in_file, listed))
    if words := replace(study, texts=schema.texts).flags.get(name):
        dataset.attrs.update(netcdf.flag_attributes(words, dataset.dtype))
    if name in schema.texts:
        dataset.attrs["texts"] = json.dumps(words)
    return dataset


def _write_internal(group: h5py.Group, sources: list[RegriddedStore], contents: dict[str, Any]) -> None:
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

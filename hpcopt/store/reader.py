"""Reading a store together with its journal. Safe while a job writes them, and never runs code."""

import contextlib
import json
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from hpcopt.errors import InputError, suggest
from hpcopt.store import netcdf, slabs
from hpcopt.store.journal import journal_path
from hpcopt.store.overlay import Overlay
from hpcopt.store.ranking import beats, standing
from hpcopt.store.records import DONE, FAILED, MISSING, SKIPPED, Batch, Failure
from hpcopt.store.replacement import StoreReplaced, is_stale, rereading
from hpcopt.store.schema import Schema, Variable, looked_up

if TYPE_CHECKING:
    import xarray as xr

FAILURES_KEPT = 10_000  # Only so many failures keep their details, but `status` marks them all.
_DAMAGE = (OSError, KeyError, RuntimeError)  # h5py raises these on a damaged file.


class Store(contextlib.AbstractContextManager["Store"]):
    """A snapshot of a store and its journal, held open so that several analyses see the same runs.

    Only its use in a `with` block is public. Inside, a variable is a flat sequence of rows, one per cell or per point.

    Args:
        path: The store's file.

    Example:
        >>> store = hpcopt.run(hpcopt.example("sir1p_sa"), overrides={"runs.count": 64}, quiet=True).store
        >>> with hpcopt.store.Store(store) as opened:
        ...     int(hpcopt.analysis.hit_rate(opened).runs.sum())
        6336
    """

    @rereading
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._open = contextlib.ExitStack()
        try:
            with self._reading("its header"):
                self._load()
        except BaseException:
            self.close()
            raise

    def _load(self) -> None:
        # The journal comes first: should a rebuild fall between the two opens, the new store holds all of it.
        journal = None
        try:
            with contextlib.suppress(FileNotFoundError):
                journal = self._open.enter_context(journal_path(Path(os.path.realpath(self.path))).open("rb"))
            # Given a file object, HDF5 neither takes locks nor shares a handle with other readers in this process.
            source = self._open.enter_context(self.path.open("rb"))
        except OSError as error:
            raise InputError(f"cannot read the store {self.path}: {error.strerror}") from None
        try:
            self._file = self._open.enter_context(h5py.File(source, "r"))
            version = int(self._file.attrs["format_version"])
            if version > netcdf.FORMAT_VERSION:
                raise InputError(f"{self.path} has format version {version}, which needs a newer hpcopt")
            self.study = netcdf.read_study(self._file)
            contents = json.loads(self._file[netcdf.INTERNAL].attrs["contents"])
            layout = bytes.fromhex(contents.get("layout", ""))
            self._failures = {row[0]: Failure(*row) for row in json.loads(self._internal("failures"))}
            self._has_set_aside = netcdf.SET_ASIDE in self._file
            self.attributes = {name: self._file.attrs[name] for name in self._file.attrs}
        except InputError:
            raise
        except (*_DAMAGE, ValueError, TypeError, OverflowError):
            raise InputError(f"{self.path} is not an hpcopt store, or is damaged; it was left untouched") from None
        self._in_file, self.schema = Schema.from_json(contents), Schema.from_json(contents)
        self.variables, self.sizes = self.schema.variables, self.schema.sizes
        # These kinds of CPU have been used.
        self.machines: set[str] = set(json.loads(self.attributes.get("machines", "[]")))
        self.study, self._epoch = replace(self.study, texts=self.schema.texts), int(contents["epoch"])
        if layout:
            self.study.recall_layout(layout)
        self.journal = Overlay(journal, self.study, self._epoch)
        for _ in self.catch_up():
            pass

    def catch_up(self) -> Iterator[Batch]:
        """Yield the batches that the journal has gained. Only the writer may call this, as it knows none is torn."""
        for batch in self.journal.index():
            self._note_batch(batch)
            yield batch

    @property
    def labels(self) -> dict[str, list[Any]]:
        return self.study.labels | self.schema.labels

    @property
    def epoch(self) -> int:
        return max(self._epoch, self.journal.epoch)

    @property
    def core_seconds(self) -> float:
        return float(self.attributes["core_seconds"]) + self.journal.seconds

    def _note_batch(self, batch: Batch) -> None:
        self.machines.update(batch.machines)
        self.schema.update(Schema.of(batch))
        if batch.best:
            self.variables["best_run"] = Variable(False, ())
        for failure in batch.failures:
            if len(self._failures) < FAILURES_KEPT or failure.cell in self._failures:
                self._failures[failure.cell] = failure

    def close(self) -> None:
        self._open.close()

    def __exit__(self, *_: object) -> None:
        self.close()

    def variable(self, name: str) -> Variable:
        if name not in self.variables:
            raise InputError(f"{self.path} holds no variable {name!r}. {suggest(name, self.variables)}")
        return self.variables[name]

    def grid_shape(self, name: str) -> tuple[int, ...]:
        return self.study.grid_shape(self.variable(name).per_run)

    def row_shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.variable(name).dims)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Read rows `start` to `stop`: cells for a per-run variable, or else points. Missing results are NaN."""
        per_run = self.variable(name).per_run
        if stop is None:
            stop = self.study.total if per_run else self.study.points
        rows = self.held(name, start, stop)
        if self.study.skips:
            points = np.arange(start, stop) // (self.study.count if per_run else 1)
            rows[self.study.is_skipped(points)] = SKIPPED if name == "status" else np.nan
        return rows

    def read_if_present(self, name: str) -> np.ndarray | None:
        return self.read(name) if name in self.variables else None

    def held(self, name: str, start: int, stop: int) -> np.ndarray:
        """Read rows as if no point were skipped, so that they include the runs that were set aside."""
        with self._reading(repr(name)):
            overlay = self._with_runs if self.variable(name).per_run else self._with_best
            return overlay(name, self._stored(name, start, stop), start, stop)

    def copy_block(self, name: str, start: int, stop: int, target: Any, schema: Schema) -> bool:
        """Copy a block of runs, still compressed, to a dataset on the same grid. Return whether that could be done."""
        stored = self._in_file
        is_plain = not (self.study.skips or name in schema.texts or name in stored.texts or name in stored.blank)
        is_alike = stored.variables.get(name) == schema.variables[name] and stored.labels == schema.labels
        if not (is_plain and is_alike) or self.journal.may_have_runs(start, stop):
            return False
        with self._reading(repr(name)):
            return slabs.copy_chunk(netcdf.variable_in(self._file, name), target, self.grid_shape(name), start)

    def _with_runs(self, name: str, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        for batch, schema in self.journal.runs(start, stop):
            inside = (batch.cells >= start) & (batch.cells < stop)
            if name == "status":
                rows[batch.cells[inside] - start] = DONE
                failed = batch.failed_cells[(batch.failed_cells >= start) & (batch.failed_cells < stop)] - start
                rows[failed[rows[failed] == MISSING]] = FAILED
            elif (theirs := self.schema.name_in(schema, name)) in batch.values:
                rows[batch.cells[inside] - start] = self.schema.conform(name, batch.values[theirs].data[inside], schema)
        return rows

    def read_points(self, name: str, start: int, stop: int) -> np.ndarray:
        """Read whole points, shaped (point, run, ...) for a per-run variable and (point, ...) otherwise."""
        if not self.variable(name).per_run:
            return self.read(name, start, stop)
        count = self.study.count
        return self.read(name, start * count, stop * count).reshape(stop - start, count, *self.row_shape(name))

    def point_blocks(self, name: str = "status") -> Iterator[tuple[int, int]]:
        """Yield ranges of whole points that cover the grid, each with about a megabyte of `name` or else one point."""
        runs = self.study.count if self.variable(name).per_run else 1
        return slabs.blocks(self.study.shape, runs * netcdf.row_bytes(self.row_shape(name)))

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Read the rows with these numbers, in any order, as `held` does."""
        taken = self._blank(name, len(rows))
        span = max(1, slabs.BLOCK_BYTES // max(1, netcdf.row_bytes(self.row_shape(name))))
        order = np.argsort(rows, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(rows[order] // span)) + 1) if len(rows) else ():
            first, last = int(rows[part[0]]), int(rows[part[-1]])
            taken[part] = self.held(name, first, last + 1)[rows[part] - first]
        return taken

    def tally(self) -> tuple[int, int]:
        """Count the runs that are done, and those that failed."""
        return self._count(self.read)

    def set_aside(self) -> int:
        """Count the runs that were done at points which the job has since come to skip."""
        return self._count(self.held)[0] - self.tally()[0] if self._has_set_aside else 0

    def _count(self, read: Callable[[str, int, int], np.ndarray]) -> tuple[int, int]:
        counts = np.zeros(4, np.int64)
        for start, stop in slabs.blocks(self.grid_shape("status"), 1):
            counts += np.bincount(read("status", start, stop), minlength=4)
        return int(counts[DONE]), int(counts[FAILED])

    def failures(self, with_set_aside: bool = False) -> list[Failure]:
        """List the runs that failed and have not succeeded since, in order of cell and at most FAILURES_KEPT."""
        cells = np.array(sorted(self._failures), np.int64)
        cells = cells if with_set_aside else cells[~self.study.is_skipped(cells // self.study.count)]
        return [self._failures[cell] for cell in cells[self.take("status", cells) == FAILED].tolist()]

    def checkpoints(self) -> dict[int, bytes]:
        """Return the latest encoded checkpoint of each run that is neither done nor failed."""
        with self._reading("the checkpoints"):
            stored = {int(name[11:]) for name in self._file[netcdf.INTERNAL] if name.startswith("checkpoint_")}
            cells = np.array(sorted(stored | self.journal.checkpoints.keys()), np.int64)
            unfinished = cells[self.take("status", cells) == MISSING].tolist()
            return {cell: self.journal.checkpoint(cell) or self._internal(f"checkpoint_{cell}") for cell in unfinished}

    def coordinates(self, dims: Iterable[str]) -> dict[str, Any]:
        """Return the `coords` argument that xarray needs for these dimensions."""
        axes, coords = {axis.name: axis for axis in self.study.axes}, dict[str, Any]()
        for dim in dims:
            if axis := axes.get(dim):
                coords[dim] = np.arange(len(axis))
                coords |= {name: (dim, column) for name, column in zip(axis.names, axis.columns, strict=True)}
            else:
                size, labels = self.study.count if dim == "run" else self.sizes[dim], self.labels.get(dim, [])
                coords[dim] = labels if len(labels) == size else np.arange(size)
        return coords

    def dataset(self, names: Iterable[str] | None = None) -> "xr.Dataset":
        """Load these variables and constants into memory, or all of them by default."""
        import xarray as xr

        arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        for name in [*self.variables, *self.study.constants] if names is None else names:
            if constant := self.study.constants.get(name):
                shape = tuple(self.sizes[dim] for dim in constant.dims)
                arrays[name] = constant.dims, slabs.padded(constant.data[None], shape)[0]
            else:
                per_run, own = self.variable(name)
                dims = (*self.study.dims, *(["run"] if per_run else []), *own)
                rows = self.read(name)
                if texts := self.study.texts.get(name):
                    rows = looked_up(rows, np.array([*texts, ""], object))
                arrays[name] = dims, rows.reshape(self.grid_shape(name) + self.row_shape(name))
        used = dict.fromkeys(dim for dims, _ in arrays.values() for dim in dims)
        coords = self.coordinates(used)
        for dim in used:
            if (dates := netcdf.as_dates(self.schema.labels.get(dim, []))) is not None:
                coords[dim] = dates
        dataset = xr.Dataset(arrays, coords, self.attributes | {"core_seconds": self.core_seconds})
        for name, words in self.study.flags.items():
            if name in arrays and name not in self.study.texts:
                dataset[name].attrs |= netcdf.flag_attributes(words, int)
        return dataset

    def _blank(self, name: str, rows: int) -> np.ndarray:
        return np.zeros(rows, np.int8) if name == "status" else np.full((rows, *self.row_shape(name)), np.nan)

    def _stored(self, name: str, start: int, stop: int) -> np.ndarray:
        if (stored := self.schema.name_in(self._in_file, name)) is None or start == stop:
            return self._blank(name, stop - start)
        rows = slabs.read_rows(netcdf.variable_in(self._file, stored), self.grid_shape(name), start, stop)
        if self.study.skips:
            if name == "status":
                rows[rows == SKIPPED] = MISSING
            if aside := self._file.get(f"{netcdf.SET_ASIDE}/{netcdf.name_in_file(stored)}"):
                earlier = slabs.read_rows(aside, self.grid_shape(name), start, stop)
                rows = np.fmax(rows, earlier)  # One of the two is always blank.
        return self.schema.conform(name, rows, self._in_file)

    def _with_best(self, name: str, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        def stored(variable: str) -> np.ndarray | None:
            return self._stored(variable, start, stop) if variable in self.variables else None

        held = standing(stored, self._stored("best_run", start, stop))
        for batch in self.journal.best_runs(start * self.study.count, stop * self.study.count):
            points, runs = np.divmod(batch.best_cells, self.study.count)
            offered = np.flatnonzero((points >= start) & (points < stop))
            if not len(offered):
                continue
            new, at = standing(batch.best_of, runs)[:, offered], points[offered] - start
            wins = beats(new, held[:, at])
            rows[at[wins]] = np.nan
            wins |= (new == held[:, at]).all(axis=0)  # A batch may add variables to the run that is already best.
            held[:, at[wins]] = new[:, wins]
            if name in batch.best:
                rows[at[wins]] = slabs.padded(batch.best[name].data[offered[wins]], rows.shape[1:])
        return held[2] if name == "best_run" else rows

    def _internal(self, name: str) -> bytes:
        with self._reading(repr(name)):
            return netcdf.read_bytes(self._file[netcdf.INTERNAL][name])

    @contextlib.contextmanager
    def _reading(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if is_stale(error):
                raise StoreReplaced(self.path) from None
            if isinstance(error, _DAMAGE):
                raise InputError(f"{self.path} is damaged: {what} cannot be read ({error})") from None
            raise

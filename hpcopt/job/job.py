"""A job, checked as a whole before any work starts."""

import contextlib
import itertools
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.errors import Halt, InputError
from hpcopt.introspection.tracebacks import describe_error
from hpcopt.job import grid, history
from hpcopt.job.file import read_tables, with_overrides
from hpcopt.job.instances import read_instances
from hpcopt.job.points import Points
from hpcopt.job.rules import skipped_points
from hpcopt.job.scenarios import parameter_names, read_scenarios, read_together
from hpcopt.job.search import NEEDS_INDEPENDENT_RUNS, with_search
from hpcopt.job.targets import MOST_TARGETS, with_targets
from hpcopt.job.task_choice import build_task
from hpcopt.job.user_code import UserCode
from hpcopt.job.user_files import Sources, file_hash
from hpcopt.parameters import Flag, Parameter, Parsed, resolve, whole
from hpcopt.store.netcdf import FORMAT_VERSION
from hpcopt.store.origin import Origin
from hpcopt.store.records import Batch, Checkpoint, Failure, State
from hpcopt.store.study import FURTHER, INSTANCES, PAIRED, SEARCHES, Study
from hpcopt.tasks.chunk import Chunk, failure
from hpcopt.tasks.seeds import run_key

JobSource = str | os.PathLike[str] | Mapping[str, Any]
MOST_POINTS_VISITED = 20_000  # No more points are checked, or have their cost guessed, one by one.
_MOST_ARRAY_NOTES = 10


def _targets(value: Any) -> list[float]:
    if not isinstance(value, list) or len(value) > MOST_TARGETS:
        raise ValueError
    return [Parameter(0).clean(target) for target in value]


def _texts(value: Any) -> list[str]:
    names = [value] if isinstance(value, str) else list(value)
    if not all(isinstance(name, str) for name in names):
        raise ValueError
    return names


_RUNS = {
    "count": whole(1, at_most=grid.MOST_RUNS),
    "seed": whole(1, 0, 2**64),
    "time_limit": Parameter(None, above=0),
    "targets": Parsed(None, _targets, f"a list of at most {MOST_TARGETS} costs"),
    "inputs": Parsed([], _texts, "a list of file names"),
    "skip": Parsed([], _texts, 'a condition in quotes, such as "low > high", or a list of them'),
    "paired": Flag(False),
    "keep": Parsed([], _texts, 'a list such as ["final", "max"]'),
}
_SUCCESS = {
    "reference": Parameter(None),
    "tolerance": Parameter(None, at_least=0),
    "level": Parameter(None, above=0, below=1),
    "across": Parsed([], _texts, 'a list of axes, such as ["instance"]'),
    "held_out": Parsed([], _texts, 'a condition in quotes, such as "instance > 6", or a list of them'),
}
_RACING = {"first_round": whole(16), "risk": Parameter(0.05, above=0, below=1)}


class Job:
    """A checked job, which is also the engine's `Work`."""

    def __init__(
        self, tables: dict[str, Any], path: Path | None, origin: Origin | None, sources: Sources, digest: str | None
    ) -> None:
        """Load and check a job. `sources` stand in for the user's files, and `digest` for the hash of given objects."""
        self.path, self.name = path, path.stem if path else "job"
        folder = path.parent if path else Path()
        runs = resolve(_RUNS, tables.get("runs", {}), "runs")
        success = resolve(_SUCCESS, tables.get("success", {}), "success")
        if "racing" in tables:
            tables["racing"] = resolve(_RACING, tables["racing"], "racing")
            if runs["paired"]:
                raise InputError(f"[racing] {NEEDS_INDEPENDENT_RUNS}")
        scenarios, together = read_scenarios(tables.get("scenarios", {})), read_together(tables.get("together", {}))
        sweep = grid.check_size(tables.get("sweep", {}), runs["count"], len(scenarios) + len(together))
        points = Points(tables["points"], folder, origin) if "points" in tables else None
        code = UserCode(folder, sources, digest)
        swept = [*sweep, *parameter_names(scenarios, together), *(points.names if points else [])]
        self.task = build_task(tables, code, swept, runs, points)
        self.sources = code.sources
        about = self.task.description
        if "count" not in tables.get("runs", {}):
            runs["count"] = about.usual_count
        if "paired" not in tables.get("runs", {}):
            runs["paired"] = about.is_paired
        if "racing" in tables and (declared := about.details.get("declares")) and SEARCHES not in declared:
            raise InputError("[racing] compares hit rates, so it needs a solver with one objective, or a [function]")
        release = history.continue_from(origin, self.task)

        layout = grid.GridBuilder(about)
        for name, by_label in scenarios.items():
            layout.add_scenarios(name, by_label)
        for name, values in (about.axes | sweep).items():
            layout.add_axis(name, values)
        for name, lists in together.items():
            layout.add_together(name, lists)
        if points:
            about.notes += points.leave_out_remarks(about.parameters)
            layout.add_points(points, runs["seed"])
        identity: dict[str, Any] = code.identity | {"runs.seed": runs["seed"]}
        if runs["paired"]:
            identity[PAIRED] = True
        if runs["inputs"]:
            identity["the data in runs.inputs"] = [file_hash(folder / name) for name in runs["inputs"]]
        self.defaults = about.defaults()
        details = about.details | {"job_file": path and path.name} | code.details() | release
        if arrays := layout.arrays():
            details["arrays"] = {key: {one: one.array.tolist() for one in values} for key, values in arrays.items()}
            read = {f"the numbers of {key} in {one}": one for key in arrays for one in arrays[key] if one.note}
            identity[FURTHER] = identity.get(FURTHER, {}) | {what: one.digest for what, one in read.items()}
            about.notes += [one.note for one in read.values()][:_MOST_ARRAY_NOTES]
        details["notes"] = about.notes
        study = Study(self.name, about.kind, about.title, tuple(layout.axes), runs["count"], layout.fixed(), {})
        study = replace(study, job=_json(tables), details=_json(details))
        study = replace(study, labels=_json(about.labels), constants=about.constants)
        grid.check_runs(study.total)
        study = replace(study, skips=skipped_points(runs["skip"], study, self.task.note))
        if success["across"] or success["held_out"]:
            study.details[INSTANCES] = read_instances(success["across"], success["held_out"], study, self.task.note)
        self.study = with_search(study, origin, self.task.note)
        self.seeds = self.task.seeds(runs["seed"], self.study.fixed, runs["paired"])
        self.width, self.run_time_limit = self.task.width, runs["time_limit"]
        self.notes, self.follow_up = about.notes, self.task.follow_up
        for point in self._points_to_check():
            with self._at(point):
                self.task.check(self.study.values(point))
        self.task.survey(self.study)
        self.study = with_targets(self.study, self.task, runs["targets"], success, origin)
        self.study = history.with_corrections(self.study, self.task)
        # The identity is settled last, since a check may read a store that a point names.
        if further := about.identity.get(FURTHER, {}) | identity.get(FURTHER, {}):
            identity[FURTHER] = further
        self.study = replace(self.study, identity=_json(about.identity | identity))

    @property
    def spread(self) -> str:
        return self.task.spread

    def is_same_with(self, origin: Origin | None) -> bool:
        """Tell whether this job, which was loaded without an origin, is just what `origin` would have made it."""
        targets = self.study.labels.get("target")
        if origin and origin.count > self.study.count:
            return False
        return origin is None or (origin.format_version == FORMAT_VERSION and origin.targets in (None, targets))

    def prepare(self) -> None:
        """Compile, and try the user's code. Warnings become notes, so that only one rank prints them."""
        with naming(self.path), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            for points in self.task.trials(self.study):
                self._try_out(points)
        for warning in caught:
            if warning.category is UserWarning:
                self.task.note(str(warning.message))

    def _try_out(self, points: list[int]) -> None:
        """Prepare at the first point that works. A model that breaks down at an edge fails those runs, not the job."""
        errors = []
        for point in points:
            try:
                with self._at(point):
                    self.task.prepare(self.study.values(point))
                history.note_changes(self.study, self.task, self.study.values(point))
                return
            except Halt:
                raise
            except Exception as error:
                errors.append(error)
        if isinstance(errors[0], InputError):
            raise errors[0]
        message, details = describe_error(errors[0])
        raise InputError(f"a trial run raised {message}\n{details.rstrip()}") from errors[0]

    def efforts(self) -> np.ndarray | None:
        study = self.study
        if study.points > MOST_POINTS_VISITED or self.task.effort(study.values(*study.kept([0]))) is None:
            return None
        efforts, points = np.zeros(study.points), study.kept(range(study.kept_points))
        efforts[points] = [self.task.effort(study.values(point)) for point in points]
        return efforts

    def compute(
        self,
        cells: np.ndarray,
        saved: Mapping[int, State],
        mark: Callable[[int, int], None],
        deadline: float,
        save: Callable[[Checkpoint], None] | None = None,
        score: Callable[[int, np.ndarray, float], np.ndarray] | None = None,
    ) -> Iterator[Batch]:
        return self.task.compute(Chunk(self.study, self.seeds, cells, saved, mark, deadline, save, score))

    def compute_further(
        self, inputs: Mapping[int, State], mark: Callable[[int, int], None], deadline: float
    ) -> Iterator[Checkpoint | Failure]:
        for point, group in itertools.groupby(inputs, lambda cell: int(inputs[cell]["point"])):
            yield from self._further(point, {cell: inputs[cell] for cell in group}, mark)
            if time.monotonic() > deadline:
                return

    def _further(
        self, point: int, inputs: dict[int, State], mark: Callable[[int, int], None]
    ) -> Iterator[Checkpoint | Failure]:
        """Compute a point's further runs together and, if that fails, each alone."""
        mark(next(iter(inputs)), len(inputs))
        try:
            key = self.seeds.point_key(self.study.swept(point))
            yield from map(Checkpoint, inputs, self.task.further(self.study.values(point), key, list(inputs.values())))
        except (Exception, SystemExit) as error:
            for cell, given in inputs.items():
                yield from self._further(point, {cell: given}, mark) if len(inputs) > 1 else [failure(cell, error)]

    def score(self, cell: int, candidates: np.ndarray) -> np.ndarray:
        return self.task.score(self.study.values(cell // self.study.count), self.key(cell), candidates)

    def key(self, cell: int) -> int:
        point, run = divmod(cell, self.study.count)
        return int(run_key(self.seeds.point_key(self.study.swept(point)), run))

    def _points_to_check(self) -> list[int]:
        total = self.study.kept_points
        if total <= MOST_POINTS_VISITED:
            return self.study.kept(range(total))
        return self.study.kept([0, total - 1, *np.random.default_rng(0).integers(total, size=MOST_POINTS_VISITED // 4)])

    @contextlib.contextmanager
    def _at(self, point: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            where = ", ".join(f"{name}={value!r}" for name, value in self.study.coordinates(point).items())
            raise type(error)(f"at {where}: {error}" if where else str(error)) from None


def load_job(source: JobSource, overrides: Mapping[str, Any] | None = None, origin: Origin | None = None) -> Job:
    """Load a job from a file, or from its tables as a dict, in which files are relative to the working directory."""
    path = None if isinstance(source, Mapping) else Path(source)
    tables = source if isinstance(source, Mapping) else read_tables(Path(source))
    with naming(path):
        return Job(with_overrides(tables, overrides or {}), path, origin, {}, None)


@contextlib.contextmanager
def naming(path: Path | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}" if path else str(error)) from None


def _json(value: Any) -> Any:
    """Return the value as it will read back from a store."""
    text = json.dumps(value, default=lambda other: other.isoformat() if hasattr(other, "isoformat") else "(object)")
    return json.loads(text)

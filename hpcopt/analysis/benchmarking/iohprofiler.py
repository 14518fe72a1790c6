"""A store as a zip archive in IOHprofiler's format, which IOHanalyzer and iohinspector read.

Each setting is an algorithm, and each instance of each problem a function. Files are named by numbers alone. Users'
text goes only into names, and never into the format's `experiment_attributes`, which iohinspector runs as Python.
"""

import json
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.analysis.access import Block, blocks
from hpcopt.analysis.benchmarking.contests import label
from hpcopt.analysis.benchmarking.curves import OwnTargets
from hpcopt.analysis.instances import Instances
from hpcopt.analysis.outputs import replacing
from hpcopt.analysis.statistics import run_lengths
from hpcopt.analysis.statistics.success import Groups, find_success, mean_evaluations
from hpcopt.analysis.wording import counted, printable, settings, title_of
from hpcopt.errors import InputError
from hpcopt.store import DONE, MISSING, Store

FORMAT_VERSION = "0.3.3"  # IOHanalyzer chooses its reader by this.
MOST_FUNCTIONS = 2**16 - 1  # iohinspector keeps a function's number in 16 bits.
_COLUMNS = ["evaluations", "raw_y"]
# The readers compute their targets through logarithms, and a target that came out one bit too low would be missed.
_JUST_BELOW = 1 - 1e-12


class KnownProgress(NamedTuple):
    """The progress of one run: after e evaluations, its best cost was at most `bounds[e]` above the reference."""

    bounds: dict[int, float]
    evaluations: int


def write_archive(store: Store, path: Path) -> list[str]:
    """Write the whole archive or nothing. Returns warnings."""
    archive = _Archive(store)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as packed:
        for name, text in archive.files():
            # An entry without a date gives the same bytes for the same store.
            packed.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
    return archive.warnings()


class _Archive:
    def __init__(self, store: Store) -> None:
        self.store, self.success = store, find_success(store)
        run_lengths.require_evaluations(store)
        if not store.tally()[0]:
            raise InputError(f"{store.path} has no run that is done, so there is nothing to export")
        if (count := self.success.groups.count) > MOST_FUNCTIONS:
            limit = f"IOHanalyzer's tools can number only {MOST_FUNCTIONS:,}; export a .csv instead"
            raise InputError(f"{store.path} has {count:,} instances and sets of problem parameters, and {limit}")
        self.targets, self.instances = OwnTargets(store, self.success), Instances(store.study)
        self._problems = Groups(self.instances.settings)
        self._places = np.argsort(self.instances.points, axis=None)
        self._algorithms: dict[str, tuple[int, str]] = {}
        self._names: set[str] = set()
        self._is_untimed, self._costless = False, 0

    def files(self) -> Iterator[tuple[str, str]]:
        widest = "evaluations_to_target" if "evaluations_to_target" in self.store.variables else "status"
        for block in blocks(self.store, sized_for=widest):
            for point, size, runs in zip(block.points.tolist(), _dimensions(block), self._runs(block), strict=True):
                if runs:
                    yield from self._files_of(point, int(size), runs)

    def warnings(self) -> list[str]:
        lines, finished, planned = [], sum(self.store.tally()), self.store.study.kept_runs
        if finished < planned:
            lines.append(f"the archive holds only {counted(finished, 'finished run')} of the full grid's {planned:,}")
        if self._costless:
            lines.append(f"the archive has a cost of infinity for {counted(self._costless, 'run')} without a result")
        if self._is_untimed:
            lines.append("the store does not say when some targets were reached, so runs seem to reach them at the end")
        return lines

    def _runs(self, block: Block) -> Iterator[list[KnownProgress]]:
        """The finished runs of each point. One that failed is as long as its point's mean run, as in the ERT."""
        status, spent, costs = block.read("status"), block.read("evaluations"), block.read("cost")
        if (is_wrong := (status == DONE) & ~(np.isfinite(spent) & (spent >= 0))).any():
            row, run = np.argwhere(is_wrong)[0]
            where = self.store.study.describe(int(block.points[row] * self.store.study.count + run))
            raise InputError(f"{self.store.path} has {spent[row, run]:g} evaluations at {where}; expected a count")
        spent = np.where(status == DONE, spent, np.nan_to_num(mean_evaluations(spent, status))[:, None])
        reference = self.success.reference[self.success.groups.of_point[block.points]]
        targets = self.targets.of(block.points)
        places = run_lengths.stored_target(self.store, targets.ravel()).reshape(targets.shape)
        reached = block.read("evaluations_to_target") if (places >= 0).any() else np.empty((*status.shape, 0))
        for row, is_finished in enumerate(status != MISSING):
            is_stored = places[row] >= 0
            self._is_untimed |= bool(is_finished.any() and (~is_stored & ~np.isnan(targets[row])).any())
            self._costless += int((is_finished & ~np.isfinite(costs[row])).sum())
            gaps = self.targets.gaps_of(int(block.points[row]))[is_stored]
            times, finals = reached[row][:, places[row, is_stored]], costs[row] - reference[row]
            yield [_progress(gaps, times[run], finals[run], spent[row, run]) for run in np.flatnonzero(is_finished)]

    def _files_of(self, point: int, dimension: int, runs: list[KnownProgress]) -> Iterator[tuple[str, str]]:
        study, group = self.store.study, int(self.success.groups.of_point[point])
        setting, instance = divmod(int(self._places[point]), self.instances.points.shape[1])
        problem, rest = self._problems.split(setting)
        number, algorithm = self._algorithm(rest)
        function = settings(problem | self.instances.grid.coordinates(instance)) or printable(title_of(study))
        data = f"data_f{group + 1}/IOHprofiler_f{group + 1}_DIM{dimension}.dat"
        reference = self.success.reference[group]
        meta = {
            "version": FORMAT_VERSION,
            "suite": "hpcopt",
            "function_id": group + 1,
            "function_name": function + " (held out)" * (instance in self.instances.held_out),
            "maximization": False,
            "algorithm": {"name": algorithm, "info": f"raw_y is a bound on the best cost less {reference:.17g}"},
            "attributes": _COLUMNS,
            "scenarios": [{"dimension": dimension, "path": data, "runs": list(map(_described, runs))}],
        }
        yield f"algorithm_{number}/IOHprofiler_f{group + 1}.json", json.dumps(meta, allow_nan=False) + "\n"
        yield f"algorithm_{number}/{data}", "".join(map(_rows, runs))

    def _algorithm(self, values: dict[str, Any]) -> tuple[int, str]:
        """A setting's number and name. The readers pool by name, so settings that read alike get their numbers too."""
        if (key := repr(values)) not in self._algorithms:
            number = len(self._algorithms) + 1
            name = label(values) or printable(self.store.study.identity.get("solver", self.store.study.name))
            while name in self._names:
                name += f" ({number})"
            self._names.add(name)
            self._algorithms[key] = number, name
        return self._algorithms[key]


def _dimensions(block: Block) -> np.ndarray:
    """The number of variables at each point. The format needs one, so it is 1 where the store does not say."""
    if names := block.store.study.labels.get("parameter"):
        return np.full(len(block.points), len(names))
    if "best_controls" not in block.store.variables:
        return np.ones(len(block.points), int)
    sizes = (~np.isnan(block.read("best_controls"))).reshape(len(block.points), -1).sum(axis=1)
    return np.asarray(np.maximum(sizes, 1))


def _progress(gaps: np.ndarray, times: np.ndarray, final: float, spent: float) -> KnownProgress:
    # iohinspector finds the start of a run by a row for its first evaluation, of whose cost nothing is known.
    bounds, evaluations = {1: math.inf}, max(1, math.ceil(spent))
    known = [(int(time), gap * _JUST_BELOW) for time, gap in zip(times, gaps, strict=True) if not math.isnan(time)]
    lowest = math.inf
    for time, bound in sorted([*known, (evaluations, final)]) if math.isfinite(final) else ():
        bounds[max(1, time)] = lowest = min(lowest, float(bound))
    return KnownProgress(bounds | {evaluations: lowest}, evaluations)


def _described(run: KnownProgress) -> dict[str, Any]:
    final = run.bounds[run.evaluations]
    best: dict[str, Any] = {"evals": run.evaluations, "y": final if math.isfinite(final) else None, "x": []}
    return {"instance": 1, "evals": run.evaluations, "best": best}


def _rows(run: KnownProgress) -> str:
    return " ".join(_COLUMNS) + "\n" + "".join(f"{time} {bound!r}\n" for time, bound in run.bounds.items())

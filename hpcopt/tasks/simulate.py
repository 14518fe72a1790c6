"""A model run under given controls, if it has any, with no optimiser."""

import collections
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.problems.base import Definition, Outputs
from hpcopt.problems.kept import Kept
from hpcopt.problems.replicated import Replicated, Replication, one_run
from hpcopt.problems.simulation import Simulation
from hpcopt.store.ranking import standing
from hpcopt.store.records import Batch, Failure, Labelled
from hpcopt.store.study import FURTHER
from hpcopt.store.trajectories import KINDS, SOLVE_ERROR, TRAJECTORY, negative_states
from hpcopt.tasks.base import GroupTask, qualified, section
from hpcopt.tasks.chunk import Group, Point
from hpcopt.tasks.guarded import GuardedProblem, describe, one_row
from hpcopt.tasks.policies import StoredPolicies
from hpcopt.usercode.arguments import Values

_NUMBERS_AT_ONCE = 2_000_000  # Runs are passed on together until they hold so many numbers.
_RANDOM_WIDTH, _RANDOM_AT_ONCE = 64, 16_384  # The lanes run empty at the end of each call, so a call takes many runs.


class Simulate(GroupTask):
    rounds = False  # If this is set, a random run rounds initial counts that are not whole.

    def __init__(
        self,
        name: str,
        problem: Definition,
        table: Mapping[str, Any],
        inputs: Mapping[str, Any],
        keep: Sequence[str],
        folder: Path,
    ) -> None:
        if not isinstance(problem, Simulation):
            raise InputError(f"[simulate] needs a model that moves through time, and {name} is not one")
        self.problem, self.guarded = problem, GuardedProblem(problem, self.note)
        self._kept = Kept(keep, problem.quantities)
        facts = replace(problem.facts(), kind="simulation", declares=problem.simulation_declares, best_known=())
        self.description = about = describe(f"simulation of {name}", problem, facts, table)
        about.labels.pop("control", None)  # The controls are parameters here, and are not stored as results.
        about.parameters |= qualified("simulate", problem.inputs)
        about.given |= qualified("simulate", inputs)
        if self._kept.entries != [TRAJECTORY]:
            about.identity["runs.keep"], about.reserved = self._kept.entries, about.reserved | frozenset(KINDS)
        self._replication = Replication(problem, self._kept, self.rounds)
        self._policies = StoredPolicies(folder, self.note)
        if problem.model.may_be_random:
            self.width, self.at_once, self.shares_lanes = _RANDOM_WIDTH, _RANDOM_AT_ONCE, True
            about.seedless = {"problem.event_limit", "problem.samples"} if problem.model.is_continuous else set()

    def check(self, point: Point) -> None:
        size = self.problem.checked_size(values := section(point, "problem"))
        self.problem.check(values)
        self._controls(point)
        if digests := self._policies.digests():
            self.description.identity[FURTHER] = digests
        if self.at_once and self._kept.has_trajectory:
            self.at_once = min(self.at_once, max(1, _NUMBERS_AT_ONCE // size))
        if self.problem.model.is_random(values):
            self._replication.check(values)

    def prepare(self, point: Point) -> None:
        self.guarded.try_out(values := section(point, "problem"))
        if self.problem.model.is_random(values):
            self._replication.run([self._replication.posed(values, self._controls(point))], [np.empty(0, np.uint64)])
        else:
            self.guarded.each([0], lambda _: self.guarded.checks(values, self._controls(point)))

    def run(self, group: Group) -> Iterator[Batch]:
        if self.problem.model.is_random(values := section(group.point, "problem")):
            yield from self.run_together([group])
            return
        step = max(1, _NUMBERS_AT_ONCE // self.problem.checked_size(values))
        for start in range(0, len(group.cells), step):
            part = group.part(slice(start, start + step))
            yield from self.guarded.each(part.keys, functools.partial(self._batch, part))

    def run_together(self, groups: list[Group]) -> list[Batch]:
        batches, kinds = list[Batch](), collections.defaultdict(list)
        for group in groups:
            if self.problem.model.is_random(values := section(group.point, "problem")):
                posed = self._replication.posed(values, self._controls(group.point))
                kinds[posed.kind].append((posed, group))
            else:
                batches += self.run(group)
        for pairs in kinds.values():
            points, some = zip(*pairs, strict=True)
            batches.append(_as_batch(some, self._replication.run(points, [group.keys for group in some])))
        return batches

    def details_of(self, point: Point, key: int, arrays: dict[str, Labelled]) -> dict[str, Any]:
        values = section(point, "problem")
        controls, is_random = self._controls(point), self.problem.model.is_random(values)
        found = {} if is_random else self.problem.replayed(values, controls)
        if not self._kept.has_trajectory:
            found[TRAJECTORY] = one_run(self.problem, values, controls, key, self.rounds)[TRAJECTORY]
        for name, (dims, data) in found.items():
            arrays[name] = Labelled(dims, np.asarray(data))
        return self.problem.coordinates(values)

    def _controls(self, point: Point) -> np.ndarray:
        values, inputs = section(point, "problem"), section(point, "simulate")
        return self.problem.controls(
            values, self._policies.filled_in(inputs, values, self.problem.model.controls.entries)
        )

    def _checks(self, values: Values, candidate: np.ndarray) -> Outputs:
        return self.guarded.checks(values, candidate)

    def _batch(self, whole: Group, part: slice) -> Batch:
        group = whole.part(part)
        values, candidate = section(group.point, "problem"), self._controls(group.point)
        outputs = self.problem.simulated(values, candidate)
        if "cost" in outputs and np.isnan(outputs["cost"][1]):
            raise InputError("the cost is NaN")
        checks, times = self._checks(values, candidate), self.problem.coordinates(values)["time"]
        trajectory, count = outputs.pop(TRAJECTORY)[1], len(group.cells)
        kept = self._kept.of_trajectory(trajectory, times)
        if not self._kept.has_trajectory:
            self._note_negative_states(trajectory[: self.problem.model.states.size])
        rows = {
            name: Labelled(dims, np.repeat([data], count, axis=0)) for name, (dims, data) in (outputs | kept).items()
        }
        # Checks are kept once for each point, as they are of a search's best run.
        best = checks and checks | {f"best_{name}": output for name, output in outputs.items() if not output[0]}
        return Batch(group.cells, rows, group.cells[: len(best) and 1], one_row(best))

    def _note_negative_states(self, states: np.ndarray) -> None:
        """The summary warns of these where it finds them in the stored trajectories."""
        for row in np.flatnonzero(negative_states(states, SOLVE_ERROR)):
            name = self.problem.quantities[row]
            self.note(f"{name} goes negative in a trajectory, so it is not a real population. runs.keep may hide that")


def _as_batch(groups: Sequence[Group], found: Replicated) -> Batch:
    cells, rows = np.concatenate([group.cells for group in groups]), found.outputs
    is_done = np.ones(len(cells), bool)
    is_done[list(found.failures)] = False
    done = is_done if found.failures else slice(None)
    values = {name: Labelled(dims, np.ascontiguousarray(data[done])) for name, (dims, data) in rows.items()}
    failures = [Failure(int(cells[run]), cause) for run, cause in found.failures.items()]
    batch, best, first = Batch(cells[done], values if is_done.any() else {}, failures=failures), [], 0
    for group, checks in zip(groups, found.checks, strict=True):
        own = first + np.flatnonzero(is_done[first : first + len(group.cells)] if checks else [])
        first += len(group.cells)
        if len(own):
            # Checks are kept with a point's best run, which must be the same however the runs are grouped.
            results = {f"best_{name}": rows[name][1][own] for name in ("cost", "violation", "feasible") if name in rows}
            run = int(np.lexsort(standing(results.get, cells[own])[::-1])[0])
            best.append((cells[own[run]], checks | {name: ((), column[run]) for name, column in results.items()}))
    if best:
        batch.best_cells = np.array([cell for cell, _ in best])
        batch.best = {name: Labelled((), np.array([row[name][1] for _, row in best], float)) for name in best[0][1]}
    return batch

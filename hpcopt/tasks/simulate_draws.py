"""A simulation whose run k takes draw k of the uncertain parameters, at every point."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.parameters.draws import ParameterDraws
from hpcopt.problems.base import Outputs
from hpcopt.store.records import Batch, Labelled
from hpcopt.store.study import Study
from hpcopt.tasks.base import qualified, section
from hpcopt.tasks.chunk import Group, Point
from hpcopt.tasks.simulate import Simulate
from hpcopt.usercode.arguments import Values

_DRAWN, _PARAMETER = "drawn", "drawn_parameter"
_AT_ONCE = 256  # So many deterministic runs are handed on together.


class SimulateDraws(Simulate):
    rounds = True

    def __init__(self, draws: ParameterDraws, *given: Any) -> None:
        super().__init__(*given)
        self._draws, about = draws, self.description
        about.usual_count, about.is_paired, about.labels[_PARAMETER] = draws.wanted, True, draws.names
        about.reserved |= {_DRAWN, _PARAMETER}
        self._is_ever_certain, self.at_once = False, self.at_once or _AT_ONCE

    def check(self, point: Point) -> None:
        super().check(point)
        self._is_ever_certain |= not self.problem.model.is_random(section(point, "problem"))

    def survey(self, study: Study) -> None:
        if study.count > self._draws.wanted and self._is_ever_certain:
            raise InputError(
                f"runs.count = {study.count:,} would repeat the {self._draws.wanted:,} draws, and a model without "
                "chance would give the same again. Raise problem.from.draws instead"
            )

    def run(self, group: Group) -> Iterator[Batch]:
        yield from self.run_together([group])

    def run_together(self, groups: list[Group]) -> list[Batch]:
        batches, random, drawn = list[Batch](), list[Group](), dict[int, np.ndarray]()
        for group in groups:
            # All draws take the substeps that suit the best fit, so that their trajectories have the same times.
            values = self.problem.settled(section(group.point, "problem"))
            numbers = group.cells % group.chunk.study.count % self._draws.wanted
            rows = self._draws.columns(values, self._draws.rows[numbers])
            drawn |= zip(group.cells.tolist(), rows, strict=True)
            parts = [
                group.part(numbers == number)._replace(point=self._at(group.point, values, rows[first]))
                for number, first in zip(*np.unique(numbers, return_index=True), strict=True)
            ]
            if self.problem.model.is_random(values):
                random += parts
            else:
                batches += itertools.chain.from_iterable(map(super().run, parts))
        batches += super().run_together(random)
        for batch in (batch for batch in batches if len(batch.cells)):
            batch.values[_DRAWN] = Labelled((_PARAMETER,), np.array([drawn[cell] for cell in batch.cells.tolist()]))
        return batches

    def details_of(self, point: Point, key: int, arrays: dict[str, Labelled]) -> dict[str, Any]:
        values = self.problem.settled(section(point, "problem"))
        return super().details_of(self._at(point, values, arrays[_DRAWN].data), key, arrays)

    def _at(self, point: Point, values: Values, row: np.ndarray) -> Point:
        return {**point, **qualified("problem", self._draws.at(values, row))}

    def _checks(self, values: Values, candidate: np.ndarray) -> Outputs:
        """Keep only a check that has failed, since a point keeps one. The code was verified at the best fit."""
        self.problem.check(values)
        found = self.guarded.accuracy(values, candidate)
        return {} if "best_substeps_needed" in found and np.isnan(found["best_substeps_needed"][1]) else found

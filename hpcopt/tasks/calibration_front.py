"""A run of WASF-GA as a task, whatever the problem."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.parameters import Choice
from hpcopt.solvers import wasfga
from hpcopt.store.records import Labelled, State
from hpcopt.tasks.base import Description, qualified, section
from hpcopt.tasks.chunk import Point
from hpcopt.tasks.stepped import SteppedTask

COMPROMISE = "compromise"
_SPREAD = Choice("auto", choices=("auto", "population", "runs"))


class FrontTask(SteppedTask):
    """Candidates are rows of genes in [0, 1]. A subclass says what they mean and how they score."""

    scales: np.ndarray  # divisors that make the objectives comparable

    def __init__(self, description: Description, solver_table: Mapping[str, Any], variation: str, scaling: str) -> None:
        """`description` covers the problem, with labels for "objective" and "parameter"; the solver's part is added."""
        given, objectives = dict(solver_table), description.labels["objective"]
        self.spread = _SPREAD.check("solver.spread", given.pop("spread", _SPREAD.default))
        declared = wasfga.declare_settings(objectives, variation, scaling)
        refuse_unknown(given, [*declared, "spread"], "solver")
        description.parameters |= qualified("solver", declared)
        description.given |= qualified("solver", given)
        description.labels["side"] = ["low", "high"]
        self.description = description

    @abstractmethod
    def bounds(self, point: Point) -> np.ndarray:
        """(parameter, low or high) of the labelled parameters."""

    @abstractmethod
    def parts(self, point: Point) -> np.ndarray:
        """A number for each gene, the same for genes that depend on each other closely."""

    @abstractmethod
    def values(self, point: Point, genes: np.ndarray) -> np.ndarray:
        """The labelled parameters that rows of genes stand for."""

    def norms(self, scores: np.ndarray) -> np.ndarray:
        """(solution, pick): each pick is the solution with the least. The last is the compromise."""
        return np.column_stack([scores, np.hypot.reduce(np.abs(scores), axis=1)])

    def outcome(self, point: Point, genes: np.ndarray) -> dict[str, Labelled]:
        """What else is stored of the picks, given their genes."""
        return {}

    def effort(self, point: Point) -> float:
        return float(point["solver.population"] * (point["solver.generations"] + 1))

    def prepare(self, point: Point) -> None:
        small = {**point, "solver.population": 4}
        state = self.begin(small, 0)
        self.advance(small, 0, state, self.evaluate(point, 0, np.full_like(state["candidates"], 0.5)))

    def begin(self, point: Point, key: int) -> State:
        return wasfga.begin(section(point, "solver"), key, self.parts(point), len(self.scales))

    def candidates(self, point: Point, state: State) -> np.ndarray | None:
        return state["candidates"] if int(state["generation"]) <= point["solver.generations"] else None

    def share_done(self, point: Point, state: State) -> float:
        return float(state["generation"] / (point["solver.generations"] + 1))

    def advance(self, point: Point, key: int, state: State, scores: np.ndarray) -> State:
        return wasfga.advance(section(point, "solver"), key, state, scores, self.scales)

    def front(self, point: Point, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Objectives, parameters and genes."""
        scores, genes = wasfga.front(section(point, "solver"), state)
        if not len(scores):
            raise InputError("every candidate had an objective that is NaN or infinite: check the function and bounds")
        return scores, self.values(point, genes), genes

    def result(self, point: Point, state: State) -> dict[str, Labelled]:
        scores, values, genes = self.front(point, state)
        norms = self.norms(scores)
        # The compromise's norm settles ties, as between solutions that miss the same number of countries.
        picked = np.array([np.lexsort((norms[:, -1], column))[0] for column in norms.T])
        padding = ((0, point["solver.population"] - len(scores)), (0, 0))
        return {
            "cost": Labelled((), np.array(norms[picked[-1], -1])),
            "evaluations": Labelled((), np.array(self.effort(point))),
            "objectives": Labelled(("solution", "objective"), np.pad(scores, padding, constant_values=np.nan)),
            "parameters": Labelled(("solution", "parameter"), np.pad(values, padding, constant_values=np.nan)),
            "pick_objectives": Labelled(("pick", "objective"), scores[picked]),
            "pick_parameters": Labelled(("pick", "parameter"), values[picked]),
            "pick_norm": Labelled(("pick",), norms[picked, np.arange(len(picked))]),
            "bounds": Labelled(("parameter", "side"), self.bounds(point)),
        } | self.outcome(point, genes[picked])


def refuse_unknown(table: Mapping[str, Any], valid: list[str], where: str) -> None:
    for key, value in table.items():
        if key not in valid:
            raise InputError(f"unknown key {where}.{key} = {shorten(value)}. {suggest(key, valid)}")

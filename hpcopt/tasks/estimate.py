"""The starts of a fit, which are runs of a solver like any other, and the further runs for its intervals and bands."""

import itertools

import numpy as np

from hpcopt.inference import bootstrap, curvature, plan
from hpcopt.inference.conclusion import conclude
from hpcopt.inference.filtered.plan import FILTER
from hpcopt.inference.filtered.runs import FilteredFit
from hpcopt.inference.optimum import refine
from hpcopt.inference.profiles import profile
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.solvers.lm.descent import descend
from hpcopt.store.records import State
from hpcopt.tasks.base import section
from hpcopt.tasks.chunk import Point
from hpcopt.tasks.optimise import Optimise, Pairing
from hpcopt.tasks.seeds import run_key, run_keys

_BOOTSTRAP_RUNS = 2**40  # The streams for simulated data begin here, far beyond that of any start.


class Estimate(Optimise):
    problem: FitProblem

    def __init__(self, pairing: Pairing) -> None:
        super().__init__(pairing)
        request = self.problem.request
        is_whole = np.append(self.problem.variables.is_integer, [False] * len(request.sds))
        profiled = np.flatnonzero(is_whole == 0).tolist() if request.keys["intervals"] == "profile" else []
        self.follow_up = plan.Inference(tuple(profiled), request.keys["bootstrap"])
        self.description.details["fit"] |= {
            "request": self.follow_up.token,
            "bootstrap": request.keys["bootstrap"],
            "given": list(pairing.table),
        }

    def prepare(self, point: Point) -> None:
        super().prepare(point)
        objective = self._objective(point)
        none = np.empty((0, objective.likelihood.size))
        descend(objective, none)
        self.problem.by_column(objective.likelihood, none)
        curvature.prepare(objective)
        self.problem.predict(objective.likelihood, np.empty((0, len(objective.likelihood.record))))

    def further(self, point: Point, key: int, inputs: list[State]) -> list[State]:
        keys = [run_key(key, _BOOTSTRAP_RUNS - 1)] * len(inputs)
        return list(itertools.chain(*self.guarded.each(keys, lambda rows: self._further(point, key, inputs[rows]))))

    def _further(self, point: Point, key: int, inputs: list[State]) -> list[State]:
        problem, objective, values = self.problem, self._objective(point), section(point, "problem")
        kind = inputs[0]["kind"]  # A point's runs of one round are all alike.
        if problem.model.is_random(values):
            return [self._filtered(FilteredFit(problem, values), objective, key, given) for given in inputs]
        if kind == plan.REFINE:
            return [refine(problem, objective, given["start"]) for given in inputs]
        if kind == plan.PROFILE:
            return profile(objective, inputs)
        if kind == plan.CONCLUDE:
            return [conclude(problem, objective, values, given, run_key(key, _BOOTSTRAP_RUNS - 2)) for given in inputs]
        keys = [run_key(key, _BOOTSTRAP_RUNS + int(given["first"])) for given in inputs]
        return [
            {"refits": bootstrap.refit(problem, objective, values, given["x"], stream, int(given["count"]))}
            for given, stream in zip(inputs, keys, strict=True)
        ]

    def _filtered(self, fit: FilteredFit, objective: LikelihoodObjective, key: int, given: State) -> State:
        if given["kind"] == plan.REFINE:
            return fit.start(objective, given["start"], run_key(key, _BOOTSTRAP_RUNS - 3))
        if given["kind"] != FILTER:
            return fit.conclude(given, run_key(key, _BOOTSTRAP_RUNS - 2))
        keys = run_keys(key, _BOOTSTRAP_RUNS + int(given["first"]) + np.arange(len(given["candidates"])))
        return {"costs": fit.costs(given["candidates"], int(given["particles"]), keys)}

    def _objective(self, point: Point) -> LikelihoodObjective:
        objective = self.guarded.objective(section(point, "problem"))
        assert isinstance(objective, LikelihoodObjective)
        return objective

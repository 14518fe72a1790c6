"""The problem of choosing a model's controls at every step, for the least cost."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels.constraints import MOST_CONSTRAINTS
from hpcopt.kernels.memory import VECTOR
from hpcopt.models.base import Model
from hpcopt.models.continuous import AUTO
from hpcopt.problems import limits
from hpcopt.problems.base import Facts, Outputs, Problem, has_any_cost
from hpcopt.problems.objective import CompiledObjective, Constraints, Objective
from hpcopt.problems.schedules import Schedules
from hpcopt.problems.simulation import Simulation
from hpcopt.problems.variables import Variables, check_lattice
from hpcopt.simulation import interpreter, trajectory_checks
from hpcopt.simulation.controlled import ControlledSimulator, Trajectory
from hpcopt.store.study import COSTS, TRAJECTORIES
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.best_known import best_cost_at
from hpcopt.usercode.steps import Steps

_MOST_REMEMBERED = 1000  # So many choices of substeps are kept.
_RESERVED = frozenset({"path_constraint", "final_constraint", "limit_kind"})


class ControlProblem(Problem, Simulation):
    simulation_declares = (COSTS, TRAJECTORIES)

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.parameters, self.is_constrained = model.parameters, model.is_constrained
        self.schedules = Schedules(self.model)
        self.inputs = self.schedules.parameters
        self._substeps: dict[str, int] = {}

    def facts(self) -> Facts:
        model = self.model
        labels = {"control": list(model.control_names), "state": list(model.state_names)}
        facts = Facts(labels, details=model.facts())
        facts.best_known, facts.tolerance = model.best_known, model.tolerance
        if code := model.best_known_code:
            facts.best_cost = lambda values: best_cost_at(code, model.arguments(values))
        if self.is_constrained:
            facts.labels["limit_kind"], facts.reserved = limits.KINDS, _RESERVED
        return facts

    def check(self, values: Values) -> None:
        self.model.check(values)
        low, high, _ = self.model.bounds(values)
        widest = max(b - a for a, b in zip(low, high, strict=True))
        check_lattice(self.model.time_grid(values).control_rows * len(low), widest, values["resolution"])
        if self.model.has_new_shapes(values):
            self._compiled(values)

    def try_out(self, values: Values) -> None:
        self._compiled(values)
        for doubt in self.code.doubts:
            warnings.warn(doubt, stacklevel=2)
        trials = self._trials(values)[:3]
        try:
            values = self.settled(values)
            if self._has_a_cost(values, trials) or has_any_cost(self._without_chance(values)):
                return
        except InputError:
            raise
        except Exception as error:
            self._interpret(values, trials if self.is_constrained else ())
            raise InputError(f"{self.code.name} raised {error!r}\n{diagnosis.locate(error)}") from None
        try:
            self._interpret(values, trials[:1], is_strict=True)
            raise InputError(f"{self.why_no_cost(values)}\n{self.code.place}")
        except InputError as error:
            is_fixed = self.model.is_continuous and values["substeps"] < 100
            raise InputError(f"{error}" + '\nIf the model is fast, try substeps = "auto"' * is_fixed) from None

    def _has_a_cost(self, values: Values, trials: np.ndarray) -> bool:
        """Tell whether any trial has a finite cost. Refuse a constraint that is NaN where the cost is not."""
        is_finite = any(np.isfinite(self.trajectory(values, trial).cost) for trial in trials)
        if not self.is_constrained:
            return is_finite
        costs, constraints = self._without_chance(values).measure(trials)
        self._interpret(values, trials[np.isfinite(costs) & np.isnan(constraints).any(axis=1)])
        return bool((np.isfinite(costs) & (constraints < np.inf).all(axis=1)).any())

    def _interpret(self, values: Values, candidates: Any, is_strict: bool = False) -> None:
        functions = interpreter.checked_functions(self.model, is_strict)
        for candidate in candidates:
            with np.errstate(all="ignore"):
                interpreter.follow(self.model, functions, values, candidate)

    def _trials(self, values: Values) -> np.ndarray:
        """Return candidates to try: halfway, at the bounds, at no control, and some that jump about."""
        low, high, idle = self._bounds(values)
        shares = np.random.default_rng(0).random((2, len(low)))
        jumping = low + np.vstack([shares, shares.round()]) * (high - low)
        return np.array([(low + high) / 2, low, high, idle, *jumping])

    def settled(self, values: Values) -> Values:
        if values.get("substeps") != AUTO:
            return values
        if (key := repr(sorted(values.items()))) not in self._substeps:
            if len(self._substeps) >= _MOST_REMEMBERED:
                self._substeps.clear()
            self._substeps[key] = self._accuracy(values).substeps_for(self._trials(values))
        return {**values, "substeps": self._substeps[key]}

    def effort(self, values: Values) -> float:
        return self.model.time_grid(values).steps + 1

    def objective(self, values: Values) -> CompiledObjective:
        return self._without_chance(values)

    def _without_chance(self, values: Values) -> CompiledObjective:
        """Return the objective at just these values, and of a random model's deterministic version."""
        model, compiled, values = self.model, self._compiled(values), self.settled(values)
        low, high, idle = self._bounds(values)
        variables = Variables(low, high, resolution=values["resolution"], width=model.controls.size)
        constraints = Constraints()
        if self.is_constrained:
            if (count := compiled.paths * (model.time_grid(values).steps + 1)) > MOST_CONSTRAINTS:
                raise InputError(
                    f"the path constraints have {count:,} values over all steps; the limit is {MOST_CONSTRAINTS:,}\n"
                    + (model.path.place if model.path else "")
                )
            constraints = Constraints(compiled.constraints(values), values["feasibility"])
        retrace = functools.partial(compiled.retrace, values)
        objective = CompiledObjective(
            variables, compiled.cost_address, compiled.numbers(values), VECTOR, retrace, constraints
        )
        objective.baseline, objective.sweeps = idle, functools.cache(lambda: compiled.sweeps(values))
        objective.is_vectorised = lambda: compiled.is_traced
        return objective

    def steps(self, values: Values, candidate: np.ndarray) -> list[Steps]:
        (solve := self._compiled(values).solve(self.settled(values), candidate)).advance()
        (cost,), (constraints,) = self._without_chance(values).measure(candidate[None])
        return trajectory_checks.of_controls(
            self.model, self.settled(values), candidate, solve.carried, cost, constraints
        )

    def trajectory(self, values: Values, candidate: np.ndarray) -> Trajectory:
        return self._compiled(values).trajectory(self.settled(values), candidate)

    def cost(self, values: Values, natural: np.ndarray) -> float:
        return self.trajectory(values, natural).cost

    def candidate(self, values: Values, given: Any, key: str, is_guess: bool) -> np.ndarray:
        return self.schedules.candidate(values, given, key, is_guess)

    def controls(self, values: Values, inputs: Mapping[str, Any]) -> np.ndarray:
        return self.schedules.controls(values, inputs).T.ravel()

    def outputs(self, values: Values, objective: Objective, solutions: np.ndarray) -> Outputs:
        best, baseline = (self.trajectory(values, one) for one in (solutions[0], objective.baseline))
        outputs: Outputs = {
            "best_controls": (("control", "step"), objective.variables.by_control(solutions[0])),
            "best_trajectory": (("state", "time"), best.states),
            "baseline_trajectory": (("state", "time"), baseline.states),
            "baseline_cost": ((), baseline.cost),
        }
        if self.is_constrained:
            outputs["baseline_violation"] = (), objective.measure(objective.baseline[None]).violations[0]
            limited = self._against_limits(values, objective, solutions[0], best.states)
            outputs |= {f"best_{name}": array for name, array in limited.items()}
        return outputs

    def _against_limits(
        self, values: Values, objective: Objective, candidate: np.ndarray, states: np.ndarray
    ) -> Outputs:
        compiled, (constraints,) = self._compiled(values), objective.measure(candidate[None]).constraints
        path, final = np.split(constraints, [len(constraints) - compiled.ends])
        outputs: Outputs = {"limits": (("state", "limit_kind"), limits.state_limits(self.model, values, states))}
        if compiled.paths:
            outputs["path_constraints"] = ("path_constraint", "time"), path.reshape(-1, compiled.paths).T
        return outputs | ({"final_constraints": (("final_constraint",), final)} if compiled.ends else {})

    def accuracy(self, values: Values, candidate: np.ndarray) -> Outputs:
        if not self.model.is_continuous:
            return {}
        accuracy, is_auto = self._accuracy(self.settled(values)), values["substeps"] == AUTO
        low, high, idle = self._bounds(values)
        error, needed = accuracy.judge(candidate, np.array([idle, (low + high) / 2]), is_auto)
        return {"best_integration_error": ((), error), "best_substeps_needed": ((), needed)}

    def simulated(self, values: Values, candidate: np.ndarray) -> Outputs:
        cost, states = self.trajectory(values, candidate)
        outputs: Outputs = {"cost": ((), cost), "trajectory": (("state", "time"), states)}
        if self.is_constrained:
            (violation,) = self._without_chance(values).measure(candidate[None]).violations
            outputs |= {"violation": ((), violation), "feasible": ((), float(violation <= values["feasibility"]))}
        return outputs

    def replayed(self, values: Values, candidate: np.ndarray) -> Outputs:
        outputs = self.outputs(values, self._without_chance(values), candidate[None])
        return {name.removeprefix("best_"): array for name, array in outputs.items() if name != "baseline_cost"}

    def coordinates(self, values: Values) -> dict[str, Any]:
        grid = self.model.time_grid(self.settled(values))
        knots, times = (self.model.times(values, count + 1) for count in (grid.intervals, grid.steps))
        return {"control": self.model.control_names, "step": knots[: grid.control_rows], "time": times}

    def _extent(self, values: Values) -> tuple[int, int, str]:
        remedy = "problem.knots or problem.substeps" if self.model.is_continuous else "problem.horizon"
        return self.model.states.size, self.model.time_grid(values).steps + 1, remedy

    def _bounds(self, values: Values) -> list[np.ndarray]:
        """Return three candidates: the lower bounds, the upper bounds, and no control."""
        return [np.tile(bound, self.model.time_grid(values).control_rows) for bound in self.model.bounds(values)]

    def _compiled(self, values: Values) -> ControlledSimulator:
        return ControlledSimulator.of(self.model, values)

    def _accuracy(self, values: Values) -> Any:
        from hpcopt.simulation.accuracy import Accuracy  # Models in steps need not load the adaptive integrator.

        return Accuracy(self.model, values)

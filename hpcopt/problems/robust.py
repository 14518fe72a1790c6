"""The problem of choosing one control for all draws of the parameters, or for all replicates of a random model."""

import math
import warnings
from dataclasses import replace

import numpy as np

from hpcopt.errors import InputError
from hpcopt.models.base import Model
from hpcopt.parameters import Parameter, whole
from hpcopt.parameters.draws import ParameterDraws
from hpcopt.problems.base import Facts, Outputs
from hpcopt.problems.control import ControlProblem
from hpcopt.problems.ensembles import EnsembleObjective, MemberPools, fewest_for, worst_values
from hpcopt.problems.objective import CompiledObjective, Objective
from hpcopt.simulation.ensembles import DrawnEnsemble, Ensemble, RandomEnsemble
from hpcopt.simulation.replicator import Replicator
from hpcopt.system.chance.process import Needs
from hpcopt.usercode.arguments import Values

ASSURANCE, REPLICATES = "assurance", "replicates"
_SETTINGS = {ASSURANCE: Parameter(0.95, above=0, at_most=1), REPLICATES: whole(200, 2, 100_000)}
_RISK = 0.025  # Each bound on the assured share is wrong with this chance.
_RESERVED = frozenset({"policy_*", "assured", "assured_*", "compared_policy", "checked_constraint"})


class RobustProblem(ControlProblem):
    """At a point with neither draws nor chance, as under `method = "ode"`, it is the plain problem."""

    def __init__(self, model: Model, draws: ParameterDraws | None, seed: int) -> None:
        super().__init__(model)
        self._draws, self._seed = draws, seed
        self._settings = [ASSURANCE] * self.is_constrained + [REPLICATES] * (draws is None)
        self.parameters = {name: _SETTINGS[name] for name in self._settings} | self.parameters
        self._latest: tuple[Values, Objective] | None = None

    def is_ensemble(self, values: Values) -> bool:
        return bool(self._draws) or self.model.is_random(values)

    def facts(self) -> Facts:
        facts = super().facts()
        facts.reserved |= _RESERVED
        facts.labels["compared_policy"] = ["robust", "best fit"]
        # A best known cost is that of one set of parameters, without chance.
        return replace(facts, best_known=(), best_cost=None) if self._draws else facts

    def _pools(self, values: Values) -> MemberPools:
        first, available = (
            (self._draws.wanted, len(self._draws.rows)) if self._draws else (values[REPLICATES], math.inf)
        )
        return MemberPools.of(first, available, values[ASSURANCE] if self.is_constrained else 1)

    def check(self, values: Values) -> None:
        super().check(values)
        if not self.is_ensemble(values):
            return
        for name in self.model.parameters.keys() & self._settings:
            raise InputError(f"the model has a parameter {name!r}, which is a setting of this search. Rename it")
        if self.model.is_random(values):
            Replicator(self.model).check(values)
        if not self.is_constrained:
            return
        pools, fewest = self._pools(values), fewest_for(values[ASSURANCE])
        need = f"assurance = {values[ASSURANCE]:g} needs at least {fewest:,}"
        if len(pools.first) < fewest:
            key = "from.draws" if self._draws else REPLICATES
            raise InputError(f"problem.{key} = {len(pools.first):,} is too few: {need}, and better {10 * fewest:,}")
        if self._draws and len(pools.unseen) < fewest:
            raise InputError(
                f"problem.from has {len(self._draws.rows):,} draws, and the search takes {len(pools.first):,} of them. "
                f"The check of {need} more. Lower problem.from.draws, or give more, as a larger fit.bootstrap does"
            )

    def try_out(self, values: Values) -> None:
        super().try_out(values)
        if self._draws:
            bounds, rows = self.model.bounds(values), self._draws.columns(values, self._draws.rows)
            for row in np.append(rows.argmin(axis=0), rows.argmax(axis=0)):
                self.model.check(drawn := self._draws.at(values, rows[row]))
                if self.model.bounds(drawn) != bounds:
                    raise InputError("the bounds of a control vary with the draws, so no one control suits them all")
        if self.model.is_random(values):
            replicator, idle = Replicator(self.model), self._bounds(values)[2]
            one = replicator.scenario(self.settled(values), Needs(cost=True, rounds=bool(self._draws)), idle)
            end = np.asarray(self.coordinates(values)["time"][-1:], float)
            for cause in replicator.run([one], np.zeros(1), np.zeros(1, np.uint64), end)[1].values():
                raise InputError(cause)
            if coarse := replicator.coarseness([one], end[0])[0]:
                advice = "Lower problem.dt" + f" to {coarse.needed:.12g}" * (not np.isnan(coarse.needed))
                warnings.warn(f"dt is too coarse for the fastest flow, which distorts it. {advice}", stacklevel=2)

    def why_no_cost(self, values: Values) -> str:
        return super().why_no_cost(values) + ", for one draw or replicate at least" * self.is_ensemble(values)

    def objective(self, values: Values) -> CompiledObjective:
        if not self._latest or self._latest[0] != values:
            self._latest = values, self._objective(values)
        assert isinstance(self._latest[1], CompiledObjective)
        return self._latest[1]

    def _objective(self, values: Values) -> Objective:
        one, settled = super().objective(values), self.settled(values)
        if not self.is_ensemble(values):
            return one
        count = sum(map(len, pools := self._pools(values)))
        if self.model.is_random(values):
            ensemble: Ensemble = RandomEnsemble(self.model, settled, self._draws, count, self._seed)
        else:
            assert self._draws
            ensemble = DrawnEnsemble(self.model, settled, self._draws, count)
        return EnsembleObjective(one, ensemble, pools, values[ASSURANCE] if self.is_constrained else 1)

    def accuracy(self, values: Values, candidate: np.ndarray) -> Outputs:
        """Return the share of unseen members for which the constraints hold, and the error of the fixed steps."""
        if not isinstance(objective := self.objective(values), EnsembleObjective):
            return super().accuracy(values, candidate)
        outputs, worst = Outputs(), worst_values(objective.unseen(candidate))
        if not self.model.is_random(values):
            # The steps matter most in the draws that decide whether the assurance is met.
            members = objective.pools.unseen if len(objective.pools.unseen) else objective.pools.first
            deciding = members[np.argsort(worst, kind="stable")[math.ceil(objective.assurance * len(worst)) - 1]]
            outputs |= super().accuracy(objective.ensemble.values_of(deciding), candidate)
        if self.is_constrained:
            from scipy.special import betaincinv  # Other jobs need not wait for scipy to load.

            kept, count = int(np.sum(worst <= objective.constraints.feasibility)), len(worst)
            lower = betaincinv(kept, count - kept + 1, _RISK) if kept else 0.0
            upper = betaincinv(kept + 1, count - kept, 1 - _RISK) if kept < count else 1.0
            found = {"assured": kept / count, "assured_lower": lower, "assured_upper": upper}
            outputs |= {name: ((), value) for name, value in (found | {"assured_aim": objective.assurance}).items()}
        return outputs

    def outputs(self, values: Values, objective: Objective, solutions: np.ndarray) -> Outputs:
        """The trajectories are those at the best fit, and the cost of no control is a mean like any other."""
        if not isinstance(objective, EnsembleObjective):
            return super().outputs(values, objective, solutions)
        outputs, idle = (
            super().outputs(values, objective.best_fit, solutions),
            objective.measure(objective.baseline[None]),
        )
        outputs["baseline_cost"] = (), idle.costs[0]
        return outputs | ({"baseline_violation": ((), idle.violations[0])} if self.is_constrained else {})

    def compared(self, objective: EnsembleObjective, policies: np.ndarray) -> Outputs:
        """Return how the robust policy and that for the best fit fare on the unseen members."""
        found, limit = np.array([objective.unseen(one) for one in policies]), objective.constraints.feasibility
        policy, controls = "compared_policy", [objective.variables.by_control(one) for one in policies]
        outputs: Outputs = {
            "policy_controls": ((policy, "control", "step"), controls),
            "policy_cost": ((policy,), found[:, :, 0].mean(axis=1)),
            "policy_trials": ((), found.shape[1]),
        }
        if self.is_constrained:
            outputs["policy_broken"] = (policy,), [np.mean(worst_values(one) > limit) for one in found]
            outputs["policy_broken_each"] = (policy, "checked_constraint"), np.mean(~(found[:, :, 1:] <= limit), axis=1)
        return outputs

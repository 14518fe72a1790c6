"""The starts of a fit, which are runs of a solver like any other, and the further runs for its intervals and bands."""

import itertools

import numpy as np

from hpcopt.errors import InputError
from hpcopt.inference import bootstrap, curvature
from hpcopt.inference.conclusion import conclude
from hpcopt.inference.derived import DerivedQuantities
from hpcopt.inference.filtered.runs import FilteredFit
from hpcopt.inference.joint.descent import join, refit_jointly
from hpcopt.inference.joint.groups import JointGroups, OtherGroups
from hpcopt.inference.kinds import RunKind
from hpcopt.inference.optimum import refine
from hpcopt.inference.plan import Inference
from hpcopt.inference.profiles import profile
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.problems.likelihood.penalties import Quadratic
from hpcopt.solvers.lm.descent import descend
from hpcopt.solvers.run import generator
from hpcopt.store.intervals import groups_of
from hpcopt.store.records import State
from hpcopt.store.study import Study
from hpcopt.tasks.base import section
from hpcopt.tasks.chunk import Point
from hpcopt.tasks.optimise import Optimise, Pairing
from hpcopt.tasks.seeds import run_key, run_keys
from hpcopt.usercode.arguments import Values

# The streams of refits, filters and chains begin here, far beyond that of any start. Five others lie just before.
_FURTHER = 2**40
_OF_USER_CODE, _OF_CONCLUSION, _OF_BEGINNING, _OF_JOINING, _OF_REVIEWS = range(_FURTHER - 1, _FURTHER - 6, -1)


class Estimate(Optimise):
    problem: FitProblem

    def __init__(self, pairing: Pairing) -> None:
        super().__init__(pairing)
        request, keys = self.problem.request, self.problem.request.keys
        is_whole = np.pad(self.problem.variables.is_integer, (0, len(request.sds) + len(self.problem.model.derived)))
        self.follow_up = Inference(
            profiled=tuple(np.flatnonzero(~is_whole).tolist()) if keys["intervals"] == "profile" else (),
            refits=0 if request.is_sampled else keys["bootstrap"],
            shared=tuple(map(request.unknowns.index, request.shared)),
            chain_steps=keys["chain_steps"] * request.is_sampled,
            extras=" ".join([f"{keys['forecast'] or ''}", *(one.of for one in request.predicted)]),
        )
        self.description.details["fit"] |= {
            "request": self.follow_up.token,
            "bootstrap": self.follow_up.refits,
            "given": list(pairing.table),
        }
        self._latest_groups: tuple[Values, JointGroups] | None = None

    def survey(self, study: Study) -> None:
        if self.follow_up.shared and np.ptp(study.is_skipped(groups_of(study)) * 1, axis=1).any():
            raise InputError("runs.skip cannot leave out some groups of a joint fit. Take their rows out of the table")

    def prepare(self, point: Point) -> None:
        super().prepare(point)
        objective, layout = self._objective(section(point, "problem")), self.problem.layout
        none = np.empty((0, objective.likelihood.size))
        descend(objective, none)
        layout.by_column(objective.likelihood, none)
        curvature.prepare(objective)
        layout.predict(objective.likelihood, np.empty((0, len(objective.likelihood.record))))

    def further(self, point: Point, key: int, inputs: list[State]) -> list[State]:
        keys, values = [run_key(key, _OF_USER_CODE)] * len(inputs), section(point, "problem")
        return list(itertools.chain(*self.guarded.each(keys, lambda rows: self._further(values, key, inputs[rows]))))

    def _further(self, values: Values, key: int, inputs: list[State]) -> list[State]:
        kind = inputs[0]["kind"]  # A point's runs of one round are all alike.
        if kind == RunKind.PROFILE:
            groups, by = self._groups(values), self.problem.by
            member = list(self.problem.data.series).index(values[by]) if self.follow_up.shared else None

            def others(given: State) -> OtherGroups | None:
                return None if member is None else OtherGroups(groups, member, given)

            return profile(self._objective(values), DerivedQuantities(self.problem, values), inputs, others)
        if kind == RunKind.ADVANCE_CHAINS:
            from hpcopt.inference.posterior.chains import advance_chains

            chains = np.concatenate([given["chains"] for given in inputs])
            return advance_chains(self._groups(values), inputs, run_keys(key, _FURTHER + chains))
        return [
            self._alone(values, key, given) if kind <= RunKind.JOIN else self._of_chains(values, key, given)
            for given in inputs
        ]

    def _alone(self, values: Values, key: int, given: State) -> State:
        problem, objective, kind = self.problem, self._objective(values), given["kind"]
        if kind == RunKind.JOIN:
            return join(self._groups(values), given, generator(run_key(key, _OF_JOINING)))
        if problem.model.is_random(values) and not problem.request.is_sampled:
            return self._filtered(FilteredFit(problem, values), objective, key, given)
        if kind == RunKind.REFINE:
            if "others" in given:
                objective = objective.plus(Quadratic.unpacked(given["others"], problem.variables.size))
            return refine(problem, objective, given["start"])
        if kind == RunKind.CONCLUDE:
            return conclude(problem, objective, values, given, run_key(key, _OF_CONCLUSION))
        rng, count = generator(run_key(key, _FURTHER + int(given["first"]))), int(given["count"])
        if "groups" in given:
            return {"refits": refit_jointly(self._groups(values), given["groups"], rng, count)}
        return {"refits": bootstrap.refit(problem, objective, values, given["x"], rng, count)[None]}

    def _filtered(self, fit: FilteredFit, objective: LikelihoodObjective, key: int, given: State) -> State:
        if given["kind"] == RunKind.REFINE:
            return fit.start(objective, given["start"], run_key(key, _OF_BEGINNING))
        if given["kind"] == RunKind.LINEARISE:
            return fit.gradients(given["centre"], given["spreads"])
        if given["kind"] != RunKind.FILTER:
            return fit.conclude(given, run_key(key, _OF_CONCLUSION))
        keys = run_keys(key, _FURTHER + int(given["first"]) + np.arange(len(given["candidates"])))
        return {"costs": fit.costs(given, keys)}

    def _of_chains(self, values: Values, key: int, given: State) -> State:
        # The sampler needs parts of scipy that other fits can do without, and which take a while to import.
        from hpcopt.inference.posterior.chains import review_chains
        from hpcopt.inference.posterior.conclusion import conclude_chains
        from hpcopt.inference.posterior.start import start_chains

        if given["kind"] == RunKind.START_CHAINS:
            return start_chains(self._groups(values), given, generator(run_key(key, _OF_BEGINNING)))
        if given["kind"] == RunKind.REVIEW_CHAINS:
            return review_chains(self._groups(values), given, generator(run_key(key, _OF_REVIEWS)))
        return conclude_chains(self.problem, self._objective(values), values, given, run_key(key, _OF_CONCLUSION))

    def _groups(self, values: Values) -> JointGroups:
        """The latest are kept, since all groups of a joint fit take a while to lay out."""
        common = self.problem.in_group(values, None) if self.follow_up.shared else values
        if self._latest_groups is None or self._latest_groups[0] != common:
            self._latest_groups = common, JointGroups(self.problem, values)
        return self._latest_groups[1]

    def _objective(self, values: Values) -> LikelihoodObjective:
        objective = self.guarded.objective(values)
        assert isinstance(objective, LikelihoodObjective)
        return objective

"""The density that the chains sample, in coordinates without bounds."""

import functools

import numpy as np

from hpcopt.errors import InputError
from hpcopt.inference.joint.groups import JointGroups
from hpcopt.problems.fit.particles import ParticleFilter
from hpcopt.sampling.moves import bounded


class PosteriorTarget:
    """A chain's position is `free`: each entry of a whole candidate, as the logit of its place between its `ends`."""

    def __init__(self, groups: JointGroups, ends: np.ndarray, particles: int) -> None:
        """`ends` are shaped (group, 2, entry). With `particles`, each likelihood is a particle filter's estimate."""
        self.groups, self.ends, self.particles, problem = groups, ends, particles, groups.problem
        self._weights = np.where(groups.is_shared, 1 / len(ends), 1.0)
        # A prior is a density of the natural value, and without one the density is flat on the scale that is searched.
        natural = [name for name, prior in problem.request.priors.items() if not prior.is_of_log]
        self._tilts = 1.0 * (problem.logarithmic_entries & np.isin(problem.request.unknowns, natural))

    @functools.cached_property
    def _filters(self) -> list[ParticleFilter]:
        return list(map(self.groups.problem.particle_filter, self.groups.values))

    def candidates(self, group: int, free: np.ndarray) -> np.ndarray:
        return np.asarray(bounded(free, self.ends[group], self._weights, self._tilts)[0])

    def costs(self, group: int, free: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Return a group's part of the negative log-density at some positions. A filter draws from the keys."""
        problem, objective = self.groups.problem, self.groups.objectives[group]
        candidates, costs = bounded(free, self.ends[group], self._weights, self._tilts)
        if not self.particles:
            by_column, _, priors = problem.layout.by_column(objective.likelihood, candidates)
            return np.asarray(costs + priors + by_column.sum(axis=1))
        natural, keys = objective.natural(candidates), keys * np.uint64(2 * group + 1)
        for number, row in enumerate(natural):
            try:
                whole = problem.with_natural(self.groups.values[group], row)
                costs[number] += (
                    self._filters[group].run(whole, row, self.particles, keys[number : number + 1]).costs[0]
                )
            except InputError:  # The model has no initial state at these parameters.
                costs[number] = np.inf
        return np.asarray(costs + problem.layout.prior_terms(natural)[0].sum(axis=1))

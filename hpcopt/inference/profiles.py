"""Profile likelihood: one entry is moved away from the optimum in steps, and all others are fitted again at each.

Progress is measured by the root of twice the rise in cost. That is linear in the entry where the likelihood is normal,
and nearly so elsewhere.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from hpcopt.inference.bounds import pulls
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.solvers.lm.descent import descend
from hpcopt.solvers.lm.state import Rules
from hpcopt.solvers.run import CONVERGED
from hpcopt.store.intervals import THRESHOLD
from hpcopt.store.records import State

_GOAL, _STRIDE, _PRECISION = math.sqrt(2 * THRESHOLD), 0.45, 1e-3  # These are in roots of twice the rise in cost.
_BETTER = 1e-3  # A fall in cost of this much makes a new optimum.
_HELD_BACK = 0.1  # An end is made by a bound if widening that would lower the cost there by this much.
_MOST_STEPS, _SD_RANGE = 300, 20.0
_RULES = Rules(iterations=200, tolerance=1e-5, radius=0.1)


class _Step(NamedTuple):
    x: np.ndarray
    cost: float
    root: float
    has_converged: bool = True  # If not, the cost is only an upper bound of the profile.
    slopes: tuple[np.ndarray, np.ndarray] | None = None  # These are its descent's last gradient and matrix.


_End = tuple[np.ndarray, float, bool, tuple[np.ndarray, np.ndarray]]
# A branch yields where to start a descent, and is sent the descent's end.
Branch = Generator[np.ndarray, _End, State]


def profile(objective: LikelihoodObjective, inputs: list[State]) -> list[State]:
    """Trace several branches of profiles in step, so that their descents share the lanes."""
    branches, outputs = dict(enumerate(_Profile(objective, given).branch() for given in inputs)), {}
    answers: dict[int, _End | None] = dict.fromkeys(branches)
    while answers:
        starts = {}
        for number, answer in answers.items():
            try:
                starts[number] = branches[number].send(answer) if answer else next(branches[number])
            except StopIteration as end:
                outputs[number] = end.value
        answers = {}
        if starts:
            held = np.array([inputs[number]["entry"] for number in starts])
            found = descend(objective, np.array(list(starts.values())), _RULES, held)
            slopes = zip(found.gradient, found.matrix, strict=True)
            ends = zip(found.x, found.cost.tolist(), found.status == CONVERGED, slopes, strict=True)
            answers = dict(zip(starts, ends, strict=True))
    return [outputs[number] for number in range(len(inputs))]


class _Profile:
    def __init__(self, objective: LikelihoodObjective, given: State) -> None:
        self._variables, self._entry, self._side = objective.variables, int(given["entry"]), int(given["side"])
        variables, entry, x = self._variables, self._entry, given["x"]
        self._lower = np.append(variables.lower, x[variables.size :] - _SD_RANGE)
        self._upper = np.append(variables.upper, x[variables.size :] + _SD_RANGE)
        fit = objective.likelihood
        for sd, floor in zip(fit.dispersion.tolist(), np.log(fit.floor), strict=True):
            if sd >= variables.size:  # The optimum is the best of those that keep to the floor.
                self._lower[sd] = np.clip(floor, self._lower[sd], x[sd])
        self._lowest, self._covariance = float(given["cost"]), given["covariance"][entry]
        self._error_alone, self._pulls = float(given["errors_alone"][entry]), given["pulls"]
        self._least_gain = max(_BETTER, 10 * abs(float(np.nan_to_num(given["error"], posinf=0))))
        self._can_move = bool(np.delete(np.append(~variables.is_integer, [False] * len(x)), entry).any())
        self._steps = [_Step(x, self._lowest, 0.0)]

    def branch(self) -> Branch:
        entry, side, variance = self._entry, self._side, self._covariance[self._entry]
        inner, span = self._steps[0], self._upper[entry] - self._lower[entry]
        bound = (self._upper if side > 0 else self._lower)[entry]
        is_known = 0 < variance < np.inf and np.isfinite(self._covariance).all()
        stride = min(_STRIDE * (math.sqrt(variance) if is_known else self._error_alone), span / 40)
        slope, shortest = self._covariance / variance if is_known else np.zeros(len(inner.x)), 1e-6 * stride
        for _ in range(_MOST_STEPS):
            if inner.x[entry] == bound:
                return self._result(side * np.inf)
            target = bound if stride >= abs(bound - inner.x[entry]) else inner.x[entry] + side * stride
            step = yield from self._descent(inner.x + slope * (target - inner.x[entry]), target)
            if step.root > inner.root + 2 * _STRIDE:  # The valley may have turned.
                step = min(step, (yield from self._descent(inner.x, target)), key=lambda one: one.cost)
            if step.cost < self._lowest - self._least_gain:
                return self._better(step)
            gain, stride = step.root - inner.root, abs(target - inner.x[entry])
            if gain > 2 * _STRIDE and stride > shortest:
                stride /= 4
                continue
            self._steps.append(step)
            if step.root >= _GOAL:
                return (yield from self._crossing(inner, step))
            slope = np.nan_to_num((step.x - inner.x) / (target - inner.x[entry]))
            inner, stride = step, min(stride * _STRIDE / max(gain, _STRIDE / 2), span / 10)
        return self._result(np.nan)

    def _crossing(self, inner: _Step, outer: _Step) -> Branch:
        """Find where the profile crosses the threshold, by false position, and by bisection where that is slow."""
        for attempt in range(50):
            share = (_GOAL - inner.root) / (outer.root - inner.root)
            if min(_GOAL - inner.root, outer.root - _GOAL) < _PRECISION:
                break
            start = inner.x + (share if attempt < 4 and share else 0.5) * (outer.x - inner.x)
            step = yield from self._descent(start, start[self._entry])
            if step.cost < self._lowest - self._least_gain:
                return self._better(step)
            self._steps.append(step)
            inner, outer = (step, outer) if step.root < _GOAL else (inner, step)
        # On a narrow ridge, a descent that is stuck looks like a rise, and would end the interval too soon.
        if self._can_move and not outer.has_converged:
            return self._result(np.nan)
        share = (_GOAL - inner.root) / (outer.root - inner.root)
        end = inner.x[self._entry] + share * (outer.x[self._entry] - inner.x[self._entry])
        return self._result(end, self._limit(outer if share > 0.5 else inner))

    def _limit(self, step: _Step) -> int:
        """Return the variable whose bound ends the interval, counted from 1 and negated for a lower bound, or 0."""
        if step.slopes is None:
            return 0
        found = pulls(self._variables, step.x, *step.slopes, self._entry)
        excess = np.abs(found) - np.abs(self._pulls) * (found * self._pulls > 0)
        return int(np.sign(found[worst := excess.argmax()]) * (worst + 1)) if excess.max() > _HELD_BACK else 0

    def _descent(self, start: np.ndarray, value: float) -> Generator[np.ndarray, _End, _Step]:
        start = np.clip(start, self._lower, self._upper)
        start[self._variables.size :], start[self._entry] = np.nan, value
        x, cost, has_converged, slopes = yield start
        return _Step(x, cost, math.sqrt(2 * max(cost - self._lowest, 0)), has_converged, slopes)

    def _better(self, step: _Step) -> State:
        better = self._variables.natural(step.x[: self._variables.size].copy())
        return {"better": better, "costs": np.array([step.cost])}

    def _result(self, end: float, limit: int = 0) -> State:
        values, costs = np.array([(step.x[self._entry], step.cost) for step in self._steps]).T
        return {"end": np.array(end), "limit": np.array(limit), "values": values, "costs": costs}

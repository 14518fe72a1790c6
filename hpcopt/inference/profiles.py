"""Profile likelihood: one quantity is moved away from the optimum in steps, and all else is fitted again at each.

Progress is measured by the root of twice the rise in cost. That is linear in the quantity where the likelihood is
normal, and nearly so elsewhere.
"""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np

from hpcopt.inference.bounds import pulls
from hpcopt.inference.derived import DerivedQuantities
from hpcopt.inference.joint.groups import OtherGroups, TooFar
from hpcopt.planning.lockstep import Lockstep
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.problems.likelihood.penalties import Quadratic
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
_MOST_EXPANSIONS, _CLOSE = 25, 1e-3  # A Quadratic is renewed until it is this close to what it stands for.
_STIFFNESS = 4.0  # A derived quantity that misses its aim by the length of a step costs half the square of this.
_STUCK, _MOST_STUCK = 0.02, 3  # A quantity is at its extreme if so many steps each go less than this share of the way.


class _Step(NamedTuple):
    x: np.ndarray
    value: float  # The profiled quantity has this value.
    cost: float
    has_converged: bool = True  # If not, the cost is only an upper bound of the profile.
    slopes: tuple[np.ndarray, np.ndarray] | None = None  # These are its descent's last gradient and matrix.


T = TypeVar("T")
# A branch yields where to start a descent and what to add to its cost, and is sent the descent's end.
Descending = Generator[tuple[np.ndarray, Quadratic | None], _Step, T]


def profile(
    objective: LikelihoodObjective,
    derived: DerivedQuantities,
    inputs: list[State],
    others: Callable[[State], OtherGroups | None],
) -> list[State]:
    """Trace several branches of profiles in step, so that their descents share the lanes."""
    size, zero = objective.likelihood.size, Quadratic.zero(objective.variables.size)
    profiles = [
        _Profile(objective, given, others(given))
        if given["entry"] < size
        else _DerivedProfile(objective, given, others(given), derived)
        for given in inputs
    ]
    branches, data, objective = (
        Lockstep([one.branch() for one in profiles]),
        objective.likelihood.data,
        objective.plus(zero),
    )
    while branches.asking:
        starts, added = zip(*branches.asking.values(), strict=True)
        held = np.array([np.arange(size) == inputs[number]["entry"] for number in branches.asking])
        datasets = np.array([np.append(data, (one or zero).packed()) for one in added])
        found = descend(objective, np.array(starts), _RULES, held, datasets)
        ends = zip(found.x, found.cost.tolist(), found.status == CONVERGED, found.gradient, found.matrix, strict=True)
        steps = (_Step(x, np.nan, cost, has_converged, (one, other)) for x, cost, has_converged, one, other in ends)
        branches.answer(dict(zip(branches.asking, steps, strict=True)))
    return [branches.found[number] for number in range(len(inputs))]


class _Profile:
    """One side of the profile of a candidate's entry, which each descent holds."""

    def __init__(self, objective: LikelihoodObjective, given: State, others: OtherGroups | None) -> None:
        self._variables, self._entry, self._side = objective.variables, int(given["entry"]), int(given["side"])
        variables, x, fit, self._others = self._variables, given["x"], objective.likelihood, others
        self._lower = np.append(variables.lower, x[variables.size :] - _SD_RANGE)
        self._upper = np.append(variables.upper, x[variables.size :] + _SD_RANGE)
        for sd, floor in zip(fit.dispersion.tolist(), np.log(fit.floor), strict=True):
            if sd >= variables.size:  # The optimum is the best of those that keep to the floor.
                self._lower[sd] = np.clip(floor, self._lower[sd], x[sd])
        self._lowest, self._covariance, self._pulls = float(given["cost"]), given["covariance"], given["pulls"]
        self._errors = np.fmin(
            given["errors_alone"], self._upper - self._lower
        )  # Each holds while the others are fixed.
        self._least_gain = max(_BETTER, 10 * abs(float(np.nan_to_num(given["error"], posinf=0))))
        is_moved = np.pad(~variables.is_integer, (0, len(x) - variables.size))
        self._can_move = bool((is_moved & (np.arange(len(x)) != self._entry)).any()) or others is not None
        self._steps = [_Step(x, np.nan, self._lowest)]

    def _beginning(self) -> tuple[float, np.ndarray, float, float]:
        """Return the quantity's value and gradient at the optimum, the bound that it heads for, and its range."""
        entry, x = self._entry, self._steps[0].x
        bound = (self._upper if self._side > 0 else self._lower)[entry]
        return x[entry], np.eye(len(x))[entry], bound, self._upper[entry] - self._lower[entry]

    def branch(self) -> Descending[State]:
        try:
            return (yield from self._follow())
        except TooFar:
            return {"needs_groups": np.array(True)}

    def _follow(self) -> Descending[State]:
        (value, gradient, bound, span), side, stuck = self._beginning(), self._side, 0
        inner = self._steps[0] = self._steps[0]._replace(value=value)
        (used,) = np.nonzero(gradient)
        with np.errstate(all="ignore"):
            covariances = self._covariance[:, used] @ gradient[used]
            variance = float(covariances[used] @ gradient[used])
        is_known = 0 < variance < np.inf and np.isfinite(covariances).all()
        stride = min(_STRIDE * (math.sqrt(variance) if is_known else math.hypot(*gradient * self._errors)), span / 40)
        slope, shortest = covariances / variance if is_known else np.zeros(len(inner.x)), 1e-6 * stride
        for _ in range(_MOST_STEPS if 0 < stride < np.inf and np.isfinite(value) else 0):
            if inner.value == bound or stuck == _MOST_STUCK:
                return self._result(self._extreme(inner))
            target = bound if stride >= abs(bound - inner.value) else inner.value + side * stride
            step = yield from self._descent(inner.x + slope * (target - inner.value), target)
            if self._root(step) > self._root(inner) + 2 * _STRIDE:  # The valley may have turned.
                step = min(step, (yield from self._descent(inner.x, target)), key=lambda one: one.cost)
            if step.cost < self._lowest - self._least_gain:
                return self._better(step)
            gain, stride = self._root(step) - self._root(inner), abs(target - inner.value)
            if gain > 2 * _STRIDE and stride > shortest:
                stride /= 4
                continue
            if not (moved := side * (step.value - inner.value)) > _STUCK * stride and self._root(step) < _GOAL:
                stuck, stride = stuck + 1, stride / 8
                inner = step if moved > 0 else inner
                continue
            self._steps.append(step)
            if self._root(step) >= _GOAL:
                return (yield from self._crossing(inner, step))
            slope, stuck = np.nan_to_num((step.x - inner.x) / (step.value - inner.value)), 0
            inner, stride = step, min(moved * _STRIDE / max(gain, _STRIDE / 2), span / 10)
        return self._result(np.nan)

    def _extreme(self, step: _Step) -> float:
        """Return the end of an interval whose quantity can go no further."""
        return self._side * np.inf

    def _root(self, step: _Step) -> float:
        return math.sqrt(2 * max(step.cost - self._lowest, 0))

    def _crossing(self, inner: _Step, outer: _Step) -> Descending[State]:
        """Find where the profile crosses the threshold, by false position, and by bisection where that is slow."""
        for attempt in range(51):
            below, above = _GOAL - self._root(inner), self._root(outer) - _GOAL
            share = below / (below + above)
            if min(below, above) < _PRECISION or attempt == 50 or inner.value == outer.value:
                break
            share = share if attempt < 4 and share else 0.5
            aim = inner.value + share * (outer.value - inner.value)
            step = yield from self._descent(inner.x + share * (outer.x - inner.x), aim)
            if step.cost < self._lowest - self._least_gain:
                return self._better(step)
            self._steps.append(step)
            inner, outer = (step, outer) if self._root(step) < _GOAL else (inner, step)
        # On a narrow ridge, a descent that is stuck looks like a rise, and would end the interval too soon.
        if self._can_move and not outer.has_converged:
            return self._result(np.nan)
        end = inner.value + share * (outer.value - inner.value)
        return self._result(end, self._limit(outer if share > 0.5 else inner))

    def _limit(self, step: _Step) -> int:
        """Return the variable whose bound ends the interval, counted from 1 and negated for a lower bound, or 0."""
        if step.slopes is None:
            return 0
        found = pulls(self._variables, step.x, *step.slopes, self._entry)
        excess = np.abs(found) - np.abs(self._pulls) * (found * self._pulls > 0)
        return int(np.sign(found[worst := excess.argmax()]) * (worst + 1)) if excess.max() > _HELD_BACK else 0

    def _inside(self, start: np.ndarray) -> np.ndarray:
        start = np.clip(start, self._lower, self._upper)
        start[self._variables.size :] = np.nan
        return start

    def _descent(self, start: np.ndarray, value: float) -> Descending[_Step]:
        start = self._inside(start)
        start[self._entry] = value
        step = (yield from self._with_added(start, self._others.near)) if self._others else (yield start, None)
        return step._replace(value=value)

    def _with_added(self, start: np.ndarray, added: Callable[[np.ndarray], Quadratic]) -> Descending[_Step]:
        """Minimise the cost plus a function, of which `added` gives a Quadratic about any candidate.

        Where the function proves to rise faster than its Quadratic, the next one is made stiffer along that step.
        """
        size, model, best = self._variables.size, added(start), None
        damping = np.zeros((size, size))
        for _ in range(_MOST_EXPANSIONS if np.isfinite(model.packed()).all() else 0):
            tried = model._replace(matrix=model.matrix + damping)
            end = yield start, tried
            if end.cost == np.inf:
                break
            own, there = end.cost - tried.about(end.x).cost, added(end.x)
            error = there.cost - model.about(end.x).cost if np.isfinite(there.packed()).all() else np.inf
            move = (end.x - start)[:size] / self._errors[:size]
            if error < np.inf and (best is None or own + there.cost < best.cost + _CLOSE):
                best, start, model, damping = end._replace(cost=own + there.cost), end.x, there, damping / 2
            if abs(error) < _CLOSE and best:
                return best
            along = move / self._errors[:size] / (move @ move or 1)
            damping = damping + 2 * np.clip(error, 0, 100) * np.outer(along, along)
        return (best or _Step(start, np.nan, np.inf))._replace(has_converged=False)

    def _better(self, step: _Step) -> State:
        better = self._variables.natural(step.x[: self._variables.size].copy())
        return {"better": better, "costs": np.array([step.cost])}

    def _result(self, end: float, limit: int = 0) -> State:
        values, costs = np.array([(step.value, step.cost) for step in self._steps]).T
        return {"end": np.array(end), "limit": np.array(limit), "values": values, "costs": costs}


class _DerivedProfile(_Profile):
    """One side of the profile of a derived quantity, which a penalty draws towards each value in turn.

    A descent ends a little short of that value. But no other candidate with the value that it has reached can cost
    less, so its end lies exactly on the profile.
    """

    def __init__(
        self, objective: LikelihoodObjective, given: State, others: OtherGroups | None, derived: DerivedQuantities
    ) -> None:
        super().__init__(objective, given, others)
        number = self._entry - objective.likelihood.size
        self._linearised = lambda x: derived.linearised(number, x, self._errors)

    def _beginning(self) -> tuple[float, np.ndarray, float, float]:
        value, gradient = self._linearised(x := self._steps[0].x)
        return value, np.pad(gradient, (0, len(x) - len(gradient))), self._side * np.inf, np.inf

    def _extreme(self, step: _Step) -> float:
        """An interval that has run into the bounds is open. Otherwise the quantity itself has no further values."""
        variables, x = self._variables, step.x[: self._variables.size]
        pushes = self._side * self._linearised(x)[1]
        room = np.where(pushes > 0, variables.upper - x, x - variables.lower)
        if ((pushes != 0) & (room < 1e-3 * (variables.upper - variables.lower))).any():
            return self._side * np.inf
        return step.value if step.has_converged else np.nan

    def _descent(self, start: np.ndarray, value: float) -> Descending[_Step]:
        gaps = [abs(value - step.value) for step in self._steps]
        weight = _STIFFNESS / max(min(gaps), 1e-4 * gaps[0])

        def added(x: np.ndarray) -> Quadratic:
            found, gradient = self._linearised(x)
            with np.errstate(all="ignore"):
                miss, row = weight * (found - value), weight * gradient
                penalty = Quadratic(x[: len(row)].copy(), miss * miss / 2, miss * row, np.outer(row, row))
                return penalty.plus(self._others.near(x)) if self._others else penalty

        step = yield from self._with_added(self._inside(start), added)
        if step.cost == np.inf:
            return step._replace(value=value)
        found = self._linearised(step.x)[0]
        return step._replace(value=found, cost=step.cost - (weight * (found - value)) ** 2 / 2)

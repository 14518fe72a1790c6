"""Many descents of one likelihood in step, so that their solves share the lanes. None depends on any other.

In each round, every descent has its trial point solved. Those that move there get a Jacobian, from solves that follow
the same plan of steps. Then each proposes its next trial.

In a curved valley, a straight step climbs the wall. A slow descent therefore tries such a step a second time, bent by
what the first try showed of the curve: a second-order correction, which needs no new Jacobian.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.memory import offset, raw
from hpcopt.problems.likelihood import terms
from hpcopt.problems.likelihood.objective import ROUGH_RTOL, LikelihoodObjective
from hpcopt.problems.likelihood.terms import Likelihood
from hpcopt.solvers.lm import state, trust_region
from hpcopt.solvers.lm.jacobians import linearise
from hpcopt.solvers.lm.lengths import first_increments
from hpcopt.solvers.lm.state import CORRECTED, PLAIN, REPEATED, RESTORED, Buffers, Descents, Rules
from hpcopt.solvers.run import BUDGET, CONVERGED, RUNNING, STALLED, note_targets
from hpcopt.stepping import layout

_CLOSE_GAIN, _CONVERGED_GAIN = 1e-4, 1e-2
_SLOW = 0.01  # A gain below this share of the misfit means large residuals, which spoil the Gauss-Newton matrix.
_PATIENCE = 15  # Within so many iterations, a descent must gain ten times the least gain that counts.
_QUICK = 8  # Most descents end within so many iterations, and correcting their steps would only cost solves.
_MOST_ROWS, _MOST_NUMBERS = 256, 4_000_000


def descend(
    objective: LikelihoodObjective,
    starts: np.ndarray,
    rules: Rules = Rules(),  # noqa: B008
    held: np.ndarray | None = None,
    datasets: np.ndarray | None = None,
    targets: np.ndarray | None = None,
    evaluations: np.ndarray | None = None,
) -> Descents:
    """Descend from whole candidates; see problems/likelihood/terms.py.

    `held` flags the entries that stay, for all starts or for each. `evaluations` are those already counted.
    """
    fit, variables, (count, size) = objective.likelihood, objective.variables, starts.shape
    targets = np.empty(0) if targets is None else targets
    sides, width = 2 - objective.shares_plan, variables.size
    upper = np.where(variables.is_integer, variables.lower, variables.upper)
    found = Descents(
        np.array(starts, float, order="C"),
        np.array(np.broadcast_to(0 if held is None else held, starts.shape), np.int64, order="C"),
        np.tile(fit.data, (count, 1)) if datasets is None else np.ascontiguousarray(datasets),
        np.full(count, np.inf),
        np.zeros(count) if evaluations is None else np.array(evaluations, float),
        np.full(count, RUNNING),
        np.full((count, len(targets)), np.nan),
        np.zeros((count, size)),
        np.zeros((count, size, size)),
        np.array(starts, float, order="C"),
        np.array(starts, float, order="C"),
        np.zeros((count, width)),
        np.zeros((count, width)),
        np.ascontiguousarray(first_increments(starts[:, :width], upper - variables.lower, objective.shares_plan)),
        np.zeros(count, state.NOTES),
    )
    exact = (rules.is_exact and objective.sensitivities()) or fit
    values, plan = fit.values_size, fit.plan_size
    most = max(1, min(count, _MOST_ROWS, _MOST_NUMBERS // (values + plan + len(fit.now) * width)))
    room = max(1, min(most, _MOST_ROWS // (sides * width), _MOST_NUMBERS // (values * sides * width)))
    solves = room * sides * width
    space = Buffers(
        lower=variables.lower,
        upper=upper,
        targets=targets,
        target_count=len(targets),
        sides=sides,
        plan_size=plan,
        room=room,
        plans=np.empty(most * plan),
        records=np.empty(max(most, solves) * exact.record_size),
        centres=np.empty(most * values),
        values=np.empty(solves * exact.values_size),
        shifted=np.empty(solves),
        jacobians=np.empty(most * len(fit.now) * width),
        slots=np.arange(most),
        spare=np.empty(size * (size + 1)),
        work=np.empty(size * (size + trust_region.WORK_ROWS)),
        active=np.empty(most, np.int64),
        moved=np.empty(most, np.int64),
    )
    try:
        _descend(
            fit,
            exact,
            rules._replace(is_far=rules.is_far and sides == 1, is_exact=exact is not fit),
            found,
            space,
            count,
            most,
            objective.space.stop,
        )
    except Exception as error:
        raise objective.explained(error) from None
    return found


def _end(fit: Likelihood, found: Descents, number: int, status: int) -> None:
    """End a descent or, if its solves were rough, start it again from where it is with exact ones."""
    notes = found.notes[number]
    if not notes.least_rtol:
        found.status[number] = status
    notes.least_rtol, notes.is_fresh, notes.trial = 0.0, 1.0, PLAIN
    for entry in range(fit.size):
        found.trial[number * fit.size + entry] = found.x[number * fit.size + entry]


def _step(fit: Likelihood, found: Descents, space: Buffers, number: int, slope: Any) -> tuple[float, float, float]:
    size, variables, notes = fit.size, fit.variables, found.notes[number]
    return trust_region.propose(
        offset(found.x, number * size), offset(found.gradient, number * size), slope,
        offset(found.matrix, number * size * size), size, space.lower, space.upper,
        offset(found.widths, number * variables), variables, offset(found.held, number * size), notes.radius,
        notes.iterations >= _QUICK, space.work, offset(found.trial, number * size),
    )  # fmt: skip


def _tries_again(fit: Likelihood, rules: Rules, found: Descents, space: Buffers, place: int, cost: float) -> bool:
    """Replace a disappointing plain step by its correction, or a correction that did worse by the plain step."""
    number, size = space.active[place], fit.size
    notes, trial = found.notes[number], offset(found.trial, number * size)
    x, plain = offset(found.x, number * size), offset(found.plain, number * size)
    if notes.trial == CORRECTED and notes.plain_cost < min(cost, found.cost[number]):
        notes.trial = RESTORED
        for entry in range(fit.variables):
            trial[entry] = plain[entry]
        return True
    is_poor = found.cost[number] - 0.75 * notes.gain < cost < np.inf
    if notes.trial != PLAIN or notes.iterations < _QUICK or not is_poor:
        notes.trial = PLAIN
        return False
    values, slope = offset(space.centres, place * fit.values_size), space.spare
    data, matrix = state.dataset_of(fit, found, number), offset(found.matrix, number * size * size)
    for entry in range(fit.variables):
        plain[entry] = trial[entry]
    jacobian = state.jacobian_of(fit, space, place)
    terms.linearise(fit, plain, values, data, jacobian, rules.expected, slope, offset(slope, size))
    for entry in range(fit.variables):
        for other in range(fit.variables):
            slope[entry] -= matrix[entry * size + other] * (trial[other] - x[other])
    _step(fit, found, space, number, slope)
    foreseen = cost
    for entry in range(fit.variables):
        rise = slope[entry]
        for other in range(fit.variables):
            rise += matrix[entry * size + other] * ((trial[other] + plain[other]) / 2 - x[other])
        foreseen += rise * (trial[entry] - plain[entry])
    # A correction is worth its solve only if it promises to win back most of what the plain step has lost.
    if cost - foreseen > 0.9 * (cost - found.cost[number] + notes.gain):
        notes.trial, notes.plain_cost = CORRECTED, cost
        return True
    for entry in range(fit.variables):
        trial[entry] = plain[entry]
    return False


def _judge(fit: Likelihood, rules: Rules, found: Descents, space: Buffers, place: int) -> bool:
    """Take or refuse a trial that has been solved, and resize the trust region. Returns whether it was taken."""
    number, cost, misfit = space.active[place], np.inf, 0.0
    notes, trial = found.notes[number], offset(found.trial, number * fit.size)
    if terms.is_solved(fit, space.records, place):
        values = offset(space.centres, place * fit.values_size)
        cost, misfit = terms.total_cost(fit, trial, values, state.dataset_of(fit, found, number))
    found.evaluations[number] += 1
    if notes.trial == REPEATED:
        return True
    if notes.is_fresh:
        notes.radius, notes.milestone, notes.since, found.cost[number] = rules.radius, cost, 0, cost
        if cost == np.inf:
            _end(fit, found, number, STALLED)
            return False
    elif _tries_again(fit, rules, found, space, place, cost):
        return False
    else:
        gain = found.cost[number] - cost
        if gain < 0.25 * notes.gain:
            notes.radius = 0.25 * notes.length
        elif gain > 0.75 * notes.gain:
            notes.radius = max(notes.radius, 2 * notes.length)
        if not gain > 0:
            # So small a gain is lost in the integrator's error, and no shorter step can show one.
            if notes.gain < rules.least_gain * min(1.0, notes.misfit):
                _end(fit, found, number, CONVERGED if notes.most < _CONVERGED_GAIN else STALLED)
            return False
    notes.is_slow = not notes.is_fresh and found.cost[number] - cost < _SLOW * misfit
    found.cost[number], notes.misfit, notes.is_fresh = cost, misfit, 0.0
    x = offset(found.x, number * fit.size)
    for entry in range(fit.variables):  # `trial` keeps the step until the next is proposed.
        x[entry], trial[entry] = trial[entry], trial[entry] - x[entry]
    for column in range(fit.columns if notes.iterations + 1 >= _QUICK else 0):
        # A correction must weigh the columns as the matrix does.
        if fit.dispersion[column] >= fit.variables:
            values, data = offset(space.centres, place * fit.values_size), state.dataset_of(fit, found, number)
            sd = terms.column_cost(fit, x, values, data, column)[2]
            found.plain[number * fit.size + fit.dispersion[column]] = np.log(sd)
    if not notes.least_rtol:
        reached, passed = offset(found.reached, number * space.target_count), int(notes.passed)
        notes.passed = note_targets(space.targets, space.target_count, reached, passed, cost, found.evaluations[number])
    return True


def _propose(fit: Likelihood, rules: Rules, found: Descents, space: Buffers, number: int) -> None:
    notes, cost, gradient = found.notes[number], found.cost[number], offset(found.gradient, number * fit.size)
    notes.gain, notes.most, notes.length = _step(fit, found, space, number, gradient)
    # A likelihood has units of its own. But with a given sd that is far too large, all gains are small in them.
    unit, is_loose = min(1.0, notes.misfit), notes.least_rtol > 0
    notes.iterations, notes.since = notes.iterations + 1, notes.since + 1
    if notes.milestone - cost > 10 * rules.least_gain * unit + 1e-4 * notes.misfit * is_loose:
        notes.milestone, notes.since = cost, 0
    if notes.most <= (_CLOSE_GAIN if is_loose else rules.tolerance) * unit:
        _end(fit, found, number, CONVERGED)
    elif notes.since >= _PATIENCE or not abs(notes.gain) < np.inf:
        _end(fit, found, number, CONVERGED if notes.most < _CONVERGED_GAIN else STALLED)
    elif notes.iterations > rules.iterations or found.evaluations[number] + 1 + is_loose > rules.budget:
        _end(fit, found, number, BUDGET)


@kernel
def _descend(
    arrays: Likelihood,
    exact_arrays: Likelihood,
    rules: Rules,
    descents: Descents,
    buffers: Buffers,
    count: int,
    most: int,
    stop: np.ndarray,
) -> None:
    fit, found, space, waiting, used = raw(arrays), raw(descents), raw(buffers), 0, 0
    exact = fit.record[layout.RTOL - layout.FIRST]
    is_far, solves = rules.is_far and exact < ROUGH_RTOL and not fit.options.is_discrete, space.sides * fit.variables
    while used or waiting < count:
        if stop[0]:
            raise InterruptedError
        while used < most and waiting < count:
            notes, has_room = found.notes[waiting], found.evaluations[waiting] + 1 < rules.budget
            notes.is_fresh, notes.least_rtol = 1.0, ROUGH_RTOL if is_far and has_room else 0.0
            space.active[used], used, waiting = waiting, used + 1, waiting + 1
        for place in range(used):
            number = space.active[place]
            trial, least_rtol = offset(found.trial, number * fit.size), found.notes[number].least_rtol
            terms.fill(fit, space.records, place, trial, place * space.plan_size, least_rtol)
        terms.integrate(fit, space.records, used, space.centres, space.plans, layout.PLANNING)
        moved = 0
        for place in range(used):
            if _judge(fit, rules, found, space, place):
                number = space.active[place]
                if found.evaluations[number] + solves + (found.notes[number].least_rtol > 0) > rules.budget:
                    _end(fit, found, number, BUDGET)
                else:
                    space.moved[moved], moved = place, moved + 1
        for first in range(0, moved, space.room):
            linearise(fit, raw(exact_arrays), rules, found, space, first, min(space.room, moved - first))
        for place in range(used - 1, -1, -1):
            number = space.active[place]
            notes = found.notes[number]
            if notes.trial != PLAIN:
                if found.evaluations[number] + 1 + (notes.least_rtol > 0) > rules.budget:
                    _end(fit, found, number, BUDGET)
            elif not notes.is_fresh:
                _propose(fit, rules, found, space, number)
            if found.status[number] != RUNNING:
                used -= 1
                space.active[place] = space.active[used]
                space.slots[place], space.slots[used] = space.slots[used], space.slots[place]

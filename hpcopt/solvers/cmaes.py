"""CMA-ES with negative weights, restarted with a doubled population (IPOP).

The updates and constants are those of Hansen, "The CMA evolution strategy: a tutorial" (2016). The covariance is
factored by Cholesky's method in place of an eigendecomposition, which needs no library and so gives the same bits
with any number of threads. The search runs on unbounded genes, which `_fold` maps into the unit cube.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.errors import InputError
from hpcopt.kernels.constraints import INFEASIBLE
from hpcopt.kernels.maths import exp, whole_power
from hpcopt.kernels.sorting import argsort
from hpcopt.kernels.streams import normal_pair, random_bits
from hpcopt.parameters import Parameter, optional, whole
from hpcopt.solvers import restarts
from hpcopt.solvers.base import Solver
from hpcopt.solvers.run import CONVERGED, RUNNING, STALLED, UNLIMITED, Assignment, Run, State

MOST_VARIABLES, MOST_NUMBERS = 2000, 10_000_000
_MANY_VARIABLES = 100
_MARGIN = 0.005  # Genes are bent within this share of a bound. A wider margin curves narrow valleys.
_FLAT_GENERATIONS = 10  # A start has converged once the better three quarters have had equal costs so long.
_LEAST_DEVIATION = 0.2  # A discrete variable keeps this deviation, in gaps between its values.
_CREEPING = 0.01  # A long start must lower its cost by this share to count as gaining.
_WORST_CONDITION = 1e7  # This limits the condition number of the Cholesky factor.
_C_SIGMA, _DAMPING, _C_C, _C_1, _C_MU, _MU_EFF, _TOLERANCE, _PATIENCE, _LONG = range(9)
_GENERATION, _STALLED, _FLAT = range(3)


class Strategy(NamedTuple):
    key: np.ndarray
    # The rows are the lower and upper bounds, a discrete variable's gap, and whether it is log-scaled.
    bounds: np.ndarray
    constants: np.ndarray
    weights: np.ndarray  # There is a weight for each rank.
    mean: np.ndarray
    sigma: np.ndarray
    deviations: np.ndarray  # Each is sigma, unless that would let a discrete variable freeze.
    covariance: np.ndarray  # Only the upper triangle is kept.
    factor: np.ndarray  # The factor is upper triangular, and covariance = factor.T @ factor.
    paths: np.ndarray  # The rows are the evolution paths of sigma and of the covariance.
    normals: np.ndarray  # These are each candidate's standard normal draws.
    steps: np.ndarray  # The steps are normals @ factor.
    candidates: np.ndarray
    counts: np.ndarray
    marks: np.ndarray  # These are the lowest best and median costs, as they were at the last gain.
    best: np.ndarray
    starts: np.ndarray
    status: np.ndarray


def _constants(size: int, count: int, tolerance: float, is_last: bool) -> tuple[np.ndarray, np.ndarray]:
    raw = np.array([math.log((count + 1) / 2) - math.log(rank) for rank in range(1, count + 1)])
    positive, negative = raw[: count // 2], raw[count // 2 :]
    mu_eff, mu_eff_negative = (math.fsum(part) ** 2 / math.fsum(part**2) for part in (positive, negative))
    c_sigma, c_c = (mu_eff + 2) / (size + mu_eff + 3), (4 + mu_eff / size) / (size + 4 + 2 * mu_eff / size)
    damping = 1 + c_sigma + 2 * max(0, math.sqrt((mu_eff - 1) / (size + 1)) - 1)
    c_1 = 2 / ((size + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((size + 2) ** 2 + mu_eff))
    limit = min(1 + c_1 / c_mu, 1 + 2 * mu_eff_negative / (mu_eff + 2), (1 - c_1 - c_mu) / (size * c_mu))
    weights = np.append(positive / math.fsum(positive), limit * negative / -math.fsum(negative))
    patience = 100 + 100 * size**1.5 / count
    long = np.inf if is_last else 100 + 50 * (size + 3) ** 2 / math.sqrt(count)
    return np.array([c_sigma, damping, c_c, c_1, c_mu, mu_eff, tolerance, patience, long]), weights


def begin(run: Run, starts: np.ndarray) -> State:
    settings, variables, lower, upper = run.settings, run.variables, run.variables.lower, run.variables.upper
    size, number = len(lower), int(starts[restarts.START])
    if size > MOST_VARIABLES:
        raise InputError(f"cmaes takes at most {MOST_VARIABLES:,} variables, and this problem has {size:,}. Use de")
    count = 4 + int(3 * math.log(size)) if settings["population"] == "auto" else settings["population"]
    if count * size > MOST_NUMBERS:
        raise InputError(f"solver.population = {count}: at most {MOST_NUMBERS // size} on this problem")
    count = min(count << min(number, 9), MOST_NUMBERS // size)
    mean, is_guessed = run.rng.uniform(0.1, 0.9, size), run.guess is not None and not number
    if is_guessed:
        mean = _unfold((run.guess - lower) / np.where(upper > lower, upper - lower, 1))
    sigma = (0.05 if is_guessed else 0.2) if settings["sigma"] == "auto" else settings["sigma"]
    constants, weights = _constants(size, count, settings["tolerance"], number == settings["restarts"])
    gaps = np.where(variables.is_integer, 1, variables.spacing * variables.on_lattice) * (upper > lower)
    state = Strategy(
        key=run.rng.integers(2**64, size=1, dtype=np.uint64),
        bounds=np.array([lower, upper, gaps, variables.is_log]),
        constants=constants,
        weights=weights,
        mean=mean,
        sigma=np.array(sigma),
        deviations=np.zeros(size),
        covariance=np.eye(size),
        factor=np.eye(size),
        paths=np.zeros((2, size)),
        **{name: np.zeros((count, size)) for name in ("normals", "steps", "candidates")},
        counts=np.zeros(3, np.int64),
        marks=np.full(2, np.inf),
        best=np.array(np.inf),
        starts=starts,
        status=np.array(RUNNING),
    )
    _sample(state)
    return state._asdict()


def _fold(gene: float) -> float:
    """Mirror a gene into [0, 1], along a parabola near each end. An optimum on a bound is then a smooth minimum."""
    period = 2 + 4 * _MARGIN
    x = gene + _MARGIN
    x -= period * np.floor(x / period)
    x = min(x, period - x)
    rest = period / 2 - x
    if x < 2 * _MARGIN:
        return x * x / (4 * _MARGIN)
    return 1 - rest * rest / (4 * _MARGIN) if rest < 2 * _MARGIN else x - _MARGIN


def _unfold(shares: np.ndarray) -> np.ndarray:
    nearer = np.minimum(shares, 1 - shares).clip(0)
    gene = np.where(nearer < _MARGIN, np.sqrt(4 * _MARGIN * nearer) - _MARGIN, nearer)
    return np.where(shares > 0.5, 1 - gene, gene)


def _deviation(state: Strategy, entry: int) -> float:
    """Return sigma, raised for a discrete variable. If all samples rounded to one value, it would never move."""
    lower, upper, gap = state.bounds[0, entry], state.bounds[1, entry], state.bounds[2, entry]
    if not gap:
        return float(state.sigma[()])
    if state.bounds[3, entry]:
        gap = min(1.0, exp(-lower - _fold(state.mean[entry]) * (upper - lower)))
    least = min(_LEAST_DEVIATION, 2 * state.constants[_MU_EFF] / len(state.mean)) * gap / (upper - lower)
    return max(float(state.sigma[()]), least / np.sqrt(state.covariance[entry, entry]))


@kernel
def _sample(state: Strategy) -> None:
    (count, size), normals, steps, factor = state.steps.shape, state.normals, state.steps, state.factor
    stream = random_bits(state.key[0], state.counts[_GENERATION])
    for entry in range(size):
        state.deviations[entry] = _deviation(state, entry)
    for member in range(count):
        for entry in range(0, size, 2):
            pair = normal_pair(stream, member * size + entry)
            normals[member, min(entry + 1, size - 1)], normals[member, entry] = pair
        for entry in range(size):
            steps[member, entry] = 0.0
        for row in range(size):
            _add(steps[member, row:], normals[member, row], factor[row, row:])
        for entry in range(size):
            lower, upper = state.bounds[0, entry], state.bounds[1, entry]
            share = _fold(state.mean[entry] + state.deviations[entry] * steps[member, entry])
            state.candidates[member, entry] = lower + share * (upper - lower)


def _add(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for entry in range(len(target)):
        target[entry] += factor * source[entry]


def _squared_norm(vector: np.ndarray) -> float:
    total = 0.0
    for entry in range(len(vector)):
        total += vector[entry] * vector[entry]
    return total


def _adapt(state: Strategy, order: np.ndarray) -> None:
    (count, size), constants, weights, paths = state.steps.shape, state.constants, state.weights, state.paths
    c_sigma, c_c, c_1, c_mu = constants[_C_SIGMA], constants[_C_C], constants[_C_1], constants[_C_MU]
    normal, shift = np.zeros(size), np.zeros(size)
    for rank in range(count // 2):
        _add(normal, weights[rank], state.normals[order[rank]])
        _add(shift, weights[rank], state.steps[order[rank]])
    for entry in range(size):
        state.mean[entry] += state.deviations[entry] * shift[entry]

    _add(paths[0], -c_sigma, paths[0])
    _add(paths[0], np.sqrt(c_sigma * (2 - c_sigma) * constants[_MU_EFF]), normal)
    length = np.sqrt(_squared_norm(paths[0])) / (np.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size**2)))
    state.sigma[()] *= exp(min(1.0, c_sigma / constants[_DAMPING] * (length - 1)))
    # While sigma is growing fast, the path of the covariance waits.
    is_steady = length < (1.4 + 2 / (size + 1)) * np.sqrt(1 - whole_power(1 - c_sigma, 2 * state.counts[_GENERATION]))
    _add(paths[1], -c_c, paths[1])
    _add(paths[1], is_steady * np.sqrt(c_c * (2 - c_c) * constants[_MU_EFF]), shift)

    decay, shares = c_1 * (1 - (not is_steady) * c_c * (2 - c_c)), np.empty(count)
    for rank in range(count):
        decay += c_mu * weights[rank]
        is_negative = rank >= count // 2
        shares[rank] = c_mu * weights[rank] * (size / _squared_norm(state.normals[order[rank]]) if is_negative else 1)
    for row in range(size):
        entries = state.covariance[row, row:]
        _add(entries, -decay, entries)
        _add(entries, c_1 * paths[1, row], paths[1, row:])
        for rank in range(count):
            _add(entries, shares[rank] * state.steps[order[rank], row], state.steps[order[rank], row:])


def _factorise(covariance: np.ndarray, factor: np.ndarray) -> bool:
    """Compute the Cholesky factor, and return whether the covariance is still fit for use."""
    least = np.inf  # This is the least share of a variable's deviation that the earlier ones do not explain.
    for row in range(len(factor)):
        entries = factor[row, row:]
        for column in range(len(entries)):
            entries[column] = covariance[row, row + column]
        for earlier in range(row):
            _add(entries, -factor[earlier, row], factor[earlier, row:])
        if not entries[0] > 0:
            return False
        root = np.sqrt(entries[0])
        least = min(least, root / np.sqrt(covariance[row, row]))
        for column in range(len(entries)):
            entries[column] /= root
    return least * _WORST_CONDITION > 1


def _judge(state: Strategy, lowest: float, median: float, highest: float) -> None:
    tolerance, counts = state.constants[_TOLERANCE], state.counts
    # A start that has run for long and only creeps makes way for the next.
    marks, share = state.marks, tolerance if counts[_GENERATION] < state.constants[_LONG] else _CREEPING
    counts[_STALLED] += 1
    if lowest < marks[0] - share * abs(lowest) or median < marks[1] - share * abs(median):
        counts[_STALLED], marks[0], marks[1] = 0, min(marks[0], lowest), min(marks[1], median)
    counts[_FLAT] = counts[_FLAT] + 1 if restarts.is_flat(state.starts, lowest, highest, tolerance) else 0
    state.best[()] = min(state.best[()], lowest)
    if state.starts[restarts.FIRST_COST] == np.inf and lowest < INFEASIBLE:
        state.starts[restarts.FIRST_COST] = lowest
    widest = 0.0
    for entry in range(len(state.mean)):
        if state.bounds[0, entry] < state.bounds[1, entry]:
            widest = max(widest, state.sigma[()] * np.sqrt(state.covariance[entry, entry]))
    if counts[_FLAT] >= _FLAT_GENERATIONS or widest <= max(tolerance, 1e-16):
        state.status[()] = CONVERGED
    elif counts[_STALLED] >= state.constants[_PATIENCE] or not widest < 100:
        state.status[()] = STALLED


@kernel
def step(state: Strategy, costs: np.ndarray) -> None:
    order, size = argsort(costs), len(state.mean)
    state.counts[_GENERATION] += 1
    _adapt(state, order)
    _judge(state, costs[order[0]], costs[order[len(order) // 2]], costs[order[3 * len(order) // 4]])
    # The covariance changes slowly where there are many variables, and factoring it is then the costliest part.
    gap = max(1, int(0.25 / (size * (state.constants[_C_1] + state.constants[_C_MU]))))
    if state.counts[_GENERATION] % gap == 0 and not _factorise(state.covariance, state.factor):
        state.status[()] = STALLED
    _sample(state)


def prepare(assignment: Assignment) -> None:
    size = assignment.objective.variables.size
    if _MANY_VARIABLES < size <= MOST_VARIABLES and assignment.budget == UNLIMITED and assignment.settings["restarts"]:
        warnings.warn(
            f"with {size} variables, a run of cmaes and its restarts can take minutes or hours. Set "
            "solver.max_evaluations or solver.restarts = 0, or use de",
            stacklevel=2,
        )


solver = Solver(
    settings={
        "population": optional(whole(4, 4, 1_000_000), "auto"),
        "sigma": optional(Parameter(0.2, above=0, at_most=1), "auto"),
        "tolerance": Parameter(1e-12, at_least=0),
        **restarts.SETTINGS,
    },
    search=restarts.restarting(Strategy, step, begin),
    prepare=prepare,
)

"""The moves that chains propose. Each depends only on its chain's key and the number of the step.

Most moves are independent draws from a mixture of Student's distributions, which can cross the whole density at once.
Some are steps of a random walk, which go on where the mixture fits badly. A few slide one entry alone, which frees a
chain far out in a tail, where that entry may no longer be tied to the others.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.maths import exp, log, log1p
from hpcopt.kernels.memory import offset, raw
from hpcopt.kernels.streams import normal_pair, open_uniform, random_bits, uniform

# A packed mixture begins with these. Its components follow, each with a weight, a mean and a lower triangular factor.
COUNT, STRIDE, PERIOD, HEADER = range(4)
DRAW, WALK, SLIDE = range(MOVES := 3)
_DF = 5.0
_WIDER = 1.2  # A draw takes the variance of its component times this. A chain sticks where the draws are too narrow.
_CHOICE, _THRESHOLD, _JITTER, _SPREAD, _KEY, _NORMALS = range(6)  # A step's random numbers have these counters.


def kind_of_move(mixture: Any, step: int) -> int:
    period = int(mixture[PERIOD])
    return WALK if step % period == 0 else SLIDE if step % (2 * max(period, 4)) == 1 else DRAW


def _component(mixture: Any, size: int, number: int) -> Any:
    return offset(mixture, HEADER + number * (1 + size + size * size))


def _log_density(mixture: Any, size: int, x: Any, work: Any) -> float:
    keep_loops_rolled()
    highest, total = -np.inf, 0.0
    for number in range(int(mixture[COUNT])):
        own = _component(mixture, size, number)
        square, weight = 0.0, log(own[0])
        for row in range(size):
            factor, rest = offset(own, 1 + size + row * size), x[row] - own[1 + row]
            for column in range(row):
                rest -= factor[column] * work[column]
            work[row] = rest / factor[row]
            square, weight = square + work[row] ** 2, weight - (log(factor[row]) if mixture[COUNT] > 1 else 0.0)
        term = weight - (_DF + size) / 2 * log1p(square / (_WIDER * _DF))
        if number:
            total = total * exp(highest - term) + 1 if term > highest else total + exp(term - highest)
        highest, total = max(highest, term), total if number else 1.0
    return highest + log(total)


def _slide(own: Any, size: int, current: Any, trial: Any, work: Any, choice: float, normal: float) -> float:
    """Move one entry, which is chosen more often if it is far out. Return the term that corrects for it."""
    keep_loops_rolled()
    total, entry = 0.0, 0
    for row in range(size):
        trial[row], work[row] = current[row], 0.0
        for column in range(row + 1):
            work[row] += own[1 + size + row * size + column] ** 2
        total += 1 + (current[row] - own[1 + row]) ** 2 / work[row]
    left, before = choice * total, 0.0
    for row in range(size):
        if left >= 0:
            entry, before = row, 1 + (current[row] - own[1 + row]) ** 2 / work[row]
            left -= before
    trial[entry] += 2 * np.sqrt(work[entry]) * normal
    after = 1 + (trial[entry] - own[1 + entry]) ** 2 / work[entry]
    return log(after / (total - before + after) * total / before)


class Trials(NamedTuple):
    """What the chains propose at one step."""

    positions: np.ndarray
    allowances: np.ndarray  # A trial is accepted if it raises the cost by less than this.
    keys: np.ndarray  # Any draws in a trial's cost come from this stream.


def propose(mixture: np.ndarray, keys: np.ndarray, block: int, step: int, current: np.ndarray) -> Trials:
    """Each chain has a key and a row of the `current` positions. Each `block` of a step has its own draws."""
    trials = Trials(np.empty(current.shape), np.empty(len(keys)), np.empty(len(keys), np.uint64))
    _propose(mixture, keys, block, step, np.ascontiguousarray(current), trials)
    return trials


@kernel
def _propose(mixture: np.ndarray, keys: np.ndarray, block: int, step: int, current: np.ndarray, out: Trials) -> None:
    keep_loops_rolled()
    (count, size), (trials, allowances, streams) = current.shape, out
    normals = np.empty(size + 2)
    kind = kind_of_move(mixture, step)
    is_walk = kind == WALK
    for chain in range(count):
        stream = random_bits(random_bits(keys[chain], block), step)
        number, left = 0, uniform(stream, _CHOICE) - mixture[HEADER]
        while left > 0 and number + 1 < mixture[COUNT]:
            number += 1
            left -= _component(raw(mixture), size, number)[0]
        own = _component(raw(mixture), size, number)
        for pair in range(size // 2 + 1):
            normals[2 * pair], normals[2 * pair + 1] = normal_pair(stream, _NORMALS + pair)
        first, second = open_uniform(random_bits(stream, _JITTER)), open_uniform(random_bits(stream, _SPREAD))
        # A walk varies the length of its steps fivefold. A draw divides by the root of a chi-squared number.
        length = mixture[STRIDE] * 0.3 * exp(1.6 * first)
        length = length if is_walk else np.sqrt(_WIDER * _DF / (normals[size] ** 2 - 2 * log(first * second)))
        for row in range(size):
            move = 0.0
            for column in range(row + 1):
                move += own[1 + size + row * size + column] * normals[column]
            trials[chain, row] = (current[chain, row] if is_walk else own[1 + row]) + length * move
        allowances[chain], streams[chain] = (
            -log(open_uniform(random_bits(stream, _THRESHOLD))),
            random_bits(stream, _KEY),
        )
        if kind == SLIDE:
            allowances[chain] += _slide(
                own, size, raw(current[chain]), raw(trials[chain]), raw(normals), first, normals[0]
            )
        for side in range(2 if kind == DRAW else 0):
            x = raw(trials[chain]) if side else raw(current[chain])
            allowances[chain] += (1 - 2 * side) * _log_density(raw(mixture), size, x, raw(normals))


def bounded(
    free: np.ndarray, ends: np.ndarray, weights: np.ndarray, tilts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Map rows of unbounded numbers between the `ends` by the logistic function. Also return the cost of that change.

    Each entry's part of the cost is multiplied by its weight. A tilt of 1 means that the entry is the logarithm of the
    number whose density is known.
    """
    found, costs = np.empty(free.shape), np.zeros(len(free))
    _bound(free, ends, weights, tilts, found, costs)
    return found, costs


@kernel
def _bound(
    free: np.ndarray, ends: np.ndarray, weights: np.ndarray, tilts: np.ndarray, found: np.ndarray, costs: np.ndarray
) -> None:
    for row in range(len(free)):
        for entry in range(free.shape[1]):
            u, low, high = free[row, entry], ends[0, entry], ends[1, entry]
            small = exp(-abs(u))
            gap = (high - low) * small / (1 + small)
            found[row, entry] = high - gap if u > 0 else low + gap
            costs[row] += weights[entry] * (abs(u) + 2 * log1p(small) - tilts[entry] * found[row, entry])


def unbounded(x: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Undo `bounded`. A value on a bound is taken to be just inside."""
    least = 1e-15 * (ends[1] - ends[0])
    return np.asarray(np.log(np.maximum(x - ends[0], least) / np.maximum(ends[1] - x, least)))

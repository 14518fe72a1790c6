"""New candidates from a population. Genes lie in [0, 1]; each child draws from a stream of its own."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.maths import exp, log
from hpcopt.kernels.streams import random_bits, uniform
from hpcopt.solvers.wasfga.selection import achievement

_INDEX = 20.0  # This is the distribution index of both crossover and mutation.
_SBX_CHANCE = 0.9
_DE_MUTATION, _DE_LOWEST, _DE_HIGHEST = 0.05, 0.4, 0.9
_GUIDED_MUTATION = 0.01
# Counters in a child's stream: those below _FIRST_GENE are for the whole child, then _PER_GENE follow for each gene.
_FIRST_GENE, _PER_GENE = 16, 5


class Population(NamedTuple):
    """Member i was chosen by weight vector i."""

    members: np.ndarray
    distance: np.ndarray  # Distances from the reference point are shaped (objective, member).
    weights: np.ndarray
    drift: np.ndarray  # The mean member has lately moved this far.
    parts: np.ndarray  # This gives the first gene of the part that each gene moves with.


def _stream(key: Any, generation: int, child: int) -> Any:
    return random_bits(random_bits(key, generation + 1), child + 1)


def _draw(stream: Any, gene: int, purpose: int) -> float:
    return uniform(stream, _FIRST_GENE + gene * _PER_GENE + purpose)


def _clip(x: float) -> float:
    return min(max(x, 0.0), 1.0)


@internal
def _power(x: float, exponent: float) -> float:
    return exp(exponent * log(x))


def _mutate(genes: np.ndarray, stream: Any, chance: float) -> None:
    """Apply polynomial mutation, in Deb's form that respects the bounds."""
    for gene in range(len(genes)):
        if _draw(stream, gene, 0) < chance:
            x, u = genes[gene], _draw(stream, gene, 1)
            sign, v, beyond = (-1.0, 2 * u, 1 - x) if u < 0.5 else (1.0, 2 - 2 * u, x)
            genes[gene] = _clip(x + sign * (1 - _power(v + (1 - v) * _power(beyond, _INDEX + 1), 1 / (_INDEX + 1))))


@kernel
def scattered(key: Any, count: int, size: int) -> np.ndarray:
    """Draw the first population."""
    genes = np.empty((count, size))
    for child in range(count):
        for gene in range(size):
            genes[child, gene] = _draw(_stream(key, 0, child), gene, 0)
    return genes


def _two_members(count: int, stream: Any, counter: int) -> tuple[int, int]:
    a = int(uniform(stream, counter) * count)
    return a, (a + 1 + int(uniform(stream, counter + 1) * (count - 1))) % count


def _tournament(distance: np.ndarray, weights: np.ndarray, stream: Any, counter: int) -> int:
    a, b = _two_members(len(weights), stream, counter)
    return a if achievement(distance, a, weights, a) <= achievement(distance, b, weights, b) else b


def _spread(u: float, room: float, gap: float) -> float:
    """Return how far a child lies from its parents' middle, in half gaps, given the room up to its bound."""
    scaled = u * (2 - _power(1 + 2 * room / gap, -_INDEX - 1))
    return _power(scaled if scaled <= 1 else 1 / (2 - scaled), 1 / (_INDEX + 1))


@kernel
def simulated_binary(key: Any, generation: int, population: Population) -> np.ndarray:
    """Breed by simulated binary crossover of parents that tournaments pick, and then mutate."""
    members, distance, weights, _, _ = population
    count, size = members.shape
    children = np.empty((count + count % 2, size))
    for first in range(0, count, 2):
        stream = _stream(key, generation, first)
        mother, father = _tournament(distance, weights, stream, 1), _tournament(distance, weights, stream, 3)
        crossing = uniform(stream, 5) < _SBX_CHANCE
        for gene in range(size):
            a, b = members[mother, gene], members[father, gene]
            low, high = min(a, b), max(a, b)
            if crossing and high - low > 1e-14 and _draw(stream, gene, 2) < 0.5:
                u, gap = _draw(stream, gene, 3), high - low
                a = _clip((low + high - _spread(u, low, gap) * gap) / 2)
                b = _clip((low + high + _spread(u, 1 - high, gap) * gap) / 2)
                if _draw(stream, gene, 4) < 0.5:
                    a, b = b, a
            children[first, gene], children[first + 1, gene] = a, b
    for child in range(count):
        _mutate(children[child], _stream(key, generation, child), 1 / size)
    return children[:count]


@kernel
def differential(key: Any, generation: int, population: Population) -> np.ndarray:
    """Each member moves by a share of the difference between two others, then mutates."""
    members = population.members
    count, size = members.shape
    children = np.empty((count, size))
    for child in range(count):
        stream = _stream(key, generation, child)
        a, b = _two_members(count, stream, 1)
        share = _DE_LOWEST + (_DE_HIGHEST - _DE_LOWEST) * uniform(stream, 3)
        for gene in range(size):
            children[child, gene] = _clip(members[child, gene] + share * (members[a, gene] - members[b, gene]))
        _mutate(children[child], stream, _DE_MUTATION)
    return children


@kernel
def guided(key: Any, generation: int, population: Population) -> np.ndarray:
    """Add to a differential move a pull towards a good member, and a push along the drift, which follows a valley."""
    members, distance, weights, drift, parts = population
    count, size = members.shape
    children = np.empty((count, size))
    for child in range(count):
        stream = _stream(key, generation, child)
        (a, b), (guide, rival) = _two_members(count, stream, 1), _two_members(count, stream, 3)
        if achievement(distance, rival, weights, child) < achievement(distance, guide, weights, child):
            guide = rival
        share, push = _DE_LOWEST + (_DE_HIGHEST - _DE_LOWEST) * uniform(stream, 5), uniform(stream, 6)
        # Loosely coupled parts improve faster a few at a time, so children differ in how many of them move.
        chance, sure = 1.5 * uniform(stream, 7), parts[int(uniform(stream, 8) * size)]
        for gene in range(size):
            x = members[child, gene]
            moved = x + share * (members[guide, gene] - x + members[a, gene] - members[b, gene]) + push * drift[gene]
            # Halfway to a bound, not onto it: genes piled on a bound have no differences left to move by.
            moved = x / 2 if moved < 0 else (x + 1) / 2 if moved > 1 else moved
            children[child, gene] = moved if parts[gene] == sure or _draw(stream, parts[gene], 2) < chance else x
        _mutate(children[child], stream, _GUIDED_MUTATION)
    return children

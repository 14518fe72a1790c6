"""The random start and the move that annealing and the genetic algorithm share."""

import itertools
from typing import Any

import numpy as np

from hpcopt.kernels.space import Space
from hpcopt.kernels.streams import below, halves, random_bits
from hpcopt.parameters import whole
from hpcopt.solvers.run import Assignment, Run

MOVE_SETTINGS = {"max_steps": whole(10, at_most=10_000), "entries": whole(1, at_most=1000)}


def first_level(space: Space, guess: Any, entry: int, key: Any, counter: int) -> int:
    """Return an entry's starting level. A guess counts only in a run's first candidate, where `counter == entry`."""
    if counter == entry and guess[entry] >= 0:
        return int(guess[entry])
    return below(halves(random_bits(key, counter))[1], space.top[entry] + 1)[0]


def draw_move(draw: Any, size: int, max_steps: int) -> tuple[Any, Any]:
    """Turn a 32-bit draw into an entry, and a shift of 1 to `max_steps` levels either way."""
    entry, rest = below(draw, size)
    shift = below(rest, 2 * max_steps)[0] - max_steps
    return entry, shift + (shift >= 0)


def guessed_levels(assignment: Assignment) -> np.ndarray:
    """Return the lattice levels of the guess, or -1 throughout if there is none."""
    variables = assignment.objective.variables
    return np.full(variables.size, -1) if assignment.guess is None else variables.codes(assignment.guess)


class Lattice:
    """Starts and moves in plain Python, for the plain forms of the two solvers. A candidate is a list of levels."""

    def __init__(self, run: Run) -> None:
        self._run, self._top, self._counter = run, run.variables.top.tolist(), itertools.count()

    def draw(self) -> tuple[int, int]:
        """Return the two halves of the run's next 64 random bits."""
        z = (self._run.key + next(self._counter) * 0x9E3779B97F4A7C15) % 2**64
        z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) % 2**64
        z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) % 2**64
        return divmod(z ^ (z >> 31), 2**32)

    def start(self, is_first: bool) -> list[int]:
        levels, guess = [self.draw()[1] * (top + 1) >> 32 for top in self._top], self._run.guess
        return self._run.variables.codes(guess).tolist() if is_first and guess is not None else levels

    def moved(self, levels: list[int], draw: int) -> list[int]:
        most = self._run.settings["max_steps"]
        entry, rest = divmod(draw * len(levels), 2**32)
        shift = (rest * 2 * most >> 32) - most
        level = min(max(levels[entry] + shift + (shift >= 0), 0), self._top[entry])
        return [*levels[:entry], level, *levels[entry + 1 :]]

    def costs(self, candidates: list[list[int]]) -> list[float]:
        return list(self._run.cost(self._run.variables.levels(np.array(candidates)))) if candidates else []

"""Keeping the runs of one process from touching each other through random generators or the working folder.

Before a run, every generator that the user's code can reach is seeded from the run's key. That takes longer than a
trivial run does, so code that has never been seen to draw is only watched, and computed again if it does.
"""

import contextlib
import functools
import os
import random
import sys
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from hpcopt.introspection.generators import generators_of, global_generators, state_of
from hpcopt.tasks.seeds import run_key

T = TypeVar("T")
_SEARCH_SHARE = 0.02  # This share of the time may go into finding generators that runs have made.

moves: list[bool] = []  # This is filled when Python changes folder, which is quick enough to test at every run.


class Isolation:
    def __init__(self, code: Sequence[Any]) -> None:
        self._code, self._folder = code, os.getcwd()
        self.is_needed = False  # This is set once a run has been seen to draw, or to change folder.
        self.draws = False
        self._watched: list[Any] | None = None
        self._generators: dict[str, Any] = {}
        self._search()
        self._next_search = 0.0  # The first run is the likeliest to make a generator.
        _watch_folder()
        moves.clear()

    def enter(self, key: int) -> None:
        """Restore the working folder, and seed every generator for the run with this key."""
        os.chdir(self._folder)
        moves.clear()
        for name, generator in self._generators.items():
            _seed(generator, run_key(key, 1 + zlib.crc32(name.encode())))

    def states(self) -> list[Any]:
        return [state_of(generator) for generator in self._generators.values()]

    def was_disturbed(self, states: list[Any]) -> bool:
        """Tell whether anything has drawn or changed folder since `states` were taken."""
        drew = states != self.states()
        try:
            has_moved = bool(moves) or os.getcwd() != self._folder
        except OSError:
            has_moved = True
        self.draws, self.is_needed = self.draws or drew, self.is_needed or drew or has_moved
        return drew or has_moved

    def has_new_generators(self) -> bool:
        """Tell whether runs have made or imported a generator. Their draws from it did not come from their keys."""
        if len(sys.modules) == self._modules and time.monotonic() < self._next_search:
            return False
        known = set(self._generators)
        self._search()
        is_new = bool(self._generators.keys() - known)
        self.is_needed |= is_new
        return is_new

    def each(self, keys: Iterable[int], compute: Callable[[slice], T]) -> list[T]:
        """Compute all the runs together if they leave each other alone, or else one at a time."""
        self._adds_numba()
        if not self.is_needed:
            self._watched = states = self.states()
            try:
                together = compute(slice(None))
            except Exception:
                if not self.was_disturbed(states):
                    raise
            else:
                if self._adds_numba():  # The runs have imported numba, so its generators were not watched.
                    return self.each(keys, compute)
                if not self.was_disturbed(states) and not self.has_new_generators():
                    self._watched = None
                    return [together]
        self._watched, results = None, []
        for index, key in enumerate(map(int, keys)):
            self.enter(key)
            results.append(compute(slice(index, index + 1)))
            if self._adds_numba():  # The run has imported it, so any of its draws were not seeded.
                self.enter(key)
                results[-1] = compute(slice(index, index + 1))
        return results

    def is_unseeded(self) -> bool:
        """Tell, from inside `each`, whether what has been computed so far will be thrown away."""
        return self._watched is not None and self.was_disturbed(self._watched)

    def _adds_numba(self) -> bool:
        """Take in numba's generators, and tell whether they are new. It is imported only when some code needs it."""
        known, self._generators = len(self._generators), self._generators | global_generators()
        return len(self._generators) > known

    def _search(self) -> None:
        began = time.monotonic()
        self._generators = generators_of(*self._code)
        self._modules, self._next_search = len(sys.modules), began + (time.monotonic() - began) / _SEARCH_SHARE


@functools.cache
def _watch_folder() -> None:
    def hear(event: str, _: object) -> None:
        if event == "os.chdir" and not moves:
            moves.append(True)

    sys.addaudithook(hear)


@contextlib.contextmanager
def seeded_globally() -> Iterator[None]:
    """Start the global generators from a fixed seed, and give the caller its own streams back afterwards."""
    numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
    for generator in (random._inst, np.random.mtrand._rand):
        _seed(generator, run_key(0, 1))
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def _seed(generator: Any, key: int) -> None:
    if isinstance(generator, random.Random):
        generator.seed(key)
    elif isinstance(generator, np.random.RandomState):
        if isinstance(generator._bit_generator, np.random.MT19937):
            generator.seed([key & 0xFFFFFFFF, key >> 32])
        else:
            generator.set_state(np.random.RandomState(type(generator._bit_generator)(key)).get_state(legacy=False))
    elif callable(generator):
        sys.modules["numba._helperlib"].rnd_seed(generator(), key.to_bytes(8, "little"))
    else:  # Others hold the generator, so seed it in place. This also renews what it spawns from.
        getattr(generator, "bit_generator", generator).__init__(key)

"""The random generators that a user's code can reach, and how to tell from their state that it has drawn."""

import contextlib
import ctypes
import functools
import os
import random
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np

from hpcopt.introspection.fingerprint import GENERATORS, Fingerprint
from hpcopt.introspection.heap import objects_of
from hpcopt.introspection.tracebacks import is_user_file, quote

_TWISTER_BYTES = 2500  # A Mersenne Twister's words and its position among them take this much.
_MAKERS = {"default_rng", "Generator", "RandomState", "Random"}
_ENTROPY = ((os, "urandom"), (random, "_urandom"), (random.Random, "seed"))


class Watch:
    """Tells whether a call draws from the global generators, from those that this code reaches, or from a new one."""

    def __init__(self, *code: Any) -> None:
        fingerprint = Fingerprint(*code, rough=True)
        self._own, self._makes_generators = fingerprint.generators, bool(fingerprint.names & _MAKERS)

    @property
    def _generators(self) -> list[Any]:
        return list((global_generators() | self._own).values())

    def has_drawn(self, call: Callable[[], object]) -> bool:
        with self._watching() as states:
            before = states()
            call()
            return states() != before

    def first_draw(self, call: Callable[[], object]) -> str | None:
        """Quote the line at which the call first draws, or return None. A call that draws is made twice."""
        if not self.has_drawn(call):
            return None
        with self._watching() as states:
            return _line_that_changes(states, call)

    @contextlib.contextmanager
    def rewinding(self) -> Iterator[None]:
        """Restore the generators afterwards, so that examining the code is not taken for a run that drew."""
        rewinders = list(map(_rewinder, self._generators))
        try:
            yield
        finally:
            for rewind in rewinders:
                rewind()

    @contextlib.contextmanager
    def _watching(self) -> Iterator[Callable[[], list[Any]]]:
        generators = self._generators
        if self._makes_generators:  # The code may keep a generator out of Fingerprint's sight, as in a functools.cache.
            generators = generators + _all_generators()
        with _counting_entropy() as uses:
            # Entropy is counted last, since numba seeds its generators when their state is first read.
            yield lambda: [*map(state_of, generators), len(uses)]


def _all_generators() -> list[Any]:
    kinds = list[type](GENERATORS)
    for kind in kinds:
        kinds += kind.__subclasses__()
    return objects_of(kinds)


def _rewinder(generator: Any) -> Callable[[], object]:
    if isinstance(generator, random.SystemRandom | np.random.SeedSequence):
        return lambda: None
    if isinstance(generator, random.Random):
        return functools.partial(generator.setstate, generator.getstate())
    if isinstance(generator, np.random.RandomState):
        return functools.partial(generator.set_state, generator.get_state(legacy=False))
    if callable(generator):
        return functools.partial(ctypes.memmove, generator(), state_of(generator), _TWISTER_BYTES)
    bits = getattr(generator, "bit_generator", generator)
    return functools.partial(setattr, bits, "state", bits.state)


class _Found(BaseException):
    """Ends a call early. It is no Exception, so that the user's code does not catch it."""


def _is_quotable(frame: FrameType) -> bool:
    """Return whether a frame is the user's. Code made from a string has no line to quote, and may be a library's."""
    return frame.f_code.co_filename != "<string>" and is_user_file(frame.f_code.co_filename)


def _line_that_changes(states: Callable[[], list[Any]], call: Callable[[], object]) -> str:
    before, place, tracer = states(), ("", 0), sys.gettrace()

    def follow(frame: FrameType, event: str, _: object) -> Any:
        nonlocal place
        if not _is_quotable(frame):
            return None
        if states() != before:
            raise _Found
        at = frame.f_back if event == "return" else frame
        place = (at.f_code.co_filename, at.f_lineno) if at and _is_quotable(at) else place
        return follow

    sys.settrace(follow)
    try:
        call()
    except _Found:
        return quote(*place) if place[0] else ""
    finally:
        sys.settrace(tracer)
    return ""


@contextlib.contextmanager
def _counting_entropy() -> Iterator[list[None]]:
    """Count the seeds that are taken from the system, as by a new generator, which has no state to watch."""
    uses, thread = list[None](), threading.get_ident()
    originals = [(owner, name, getattr(owner, name)) for owner, name in _ENTROPY if hasattr(owner, name)]

    def counted(original: Any, is_seed: bool) -> Any:
        def function(*arguments: Any, **options: Any) -> Any:
            is_given = is_seed and next(iter([*arguments[1:], options.get("a")])) is not None
            uses.extend([None] * (threading.get_ident() == thread and not is_given))
            return original(*arguments, **options)

        return function

    for owner, name, original in originals:
        setattr(owner, name, counted(original, name == "seed"))
    try:
        yield uses
    finally:
        for owner, name, original in originals:
            setattr(owner, name, original)


def generators_of(*code: Any) -> dict[str, Any]:
    """List the global generators and those that this code reaches, by names that are the same in every process."""
    return global_generators() | Fingerprint(*code, rough=True).generators


def global_generators() -> dict[str, Any]:
    """List the generators that any code can draw from. numba's join them once it has been imported."""
    found = {"<random>": random._inst, "<numpy>": np.random.mtrand._rand}
    if compiled := sys.modules.get("numba._helperlib"):  # Compiled code has a copy of each, for every thread.
        found |= {"<numba random>": compiled.rnd_get_py_state_ptr, "<numba numpy>": compiled.rnd_get_np_state_ptr}
    return found


def state_of(generator: Any) -> Any:
    if isinstance(generator, random.SystemRandom):
        return None
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.SeedSequence):
        return generator.n_children_spawned
    if callable(generator):
        return ctypes.string_at(generator(), _TWISTER_BYTES)
    bits = getattr(generator, "_bit_generator", generator)
    spawned = getattr(bits.seed_seq, "n_children_spawned", 0)
    if isinstance(bits, np.random.MT19937):  # Reading this generator's `state` would take thirty times as long.
        return ctypes.string_at(bits.ctypes.state_address, _TWISTER_BYTES), spawned
    return repr(bits.state), spawned

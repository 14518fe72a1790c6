"""Random draws as nodes of a graph, and the `rng` through which a user's step makes them.

A draw is a function of a run's key and of a position, which says what the draw is for. So runs that share a key share
their draws, however their states differ.
"""

import collections
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.introspection.tracebacks import is_user_file
from hpcopt.system.graph import Expression, Node, Place, Untraceable, apply, both, either, where
from hpcopt.system.tracing.symbols import as_array, has_symbols, typed, untyped

QUEUED = ("binomial", "poisson", "gamma")  # These are drawn for many lanes at once; see kernels/distributions.py.
MOST_DRAWS = 20_000  # One step may make so many.
# A run fails with a message that says this if a method gets other arguments.
NEEDS = {
    "normal": "a finite loc, and a scale of 0 or more",
    "gamma": "a finite shape and scale of 0 or more",
    "poisson": "a lam from 0 to 1e15",
    "binomial": "a whole n from 0 to 1e15, and a p from 0 to 1",
}


def draw(law: str, key: Any, position: Any, *arguments: Any) -> Any:
    """`law` is "uniform", "normal", "exponential" or one of QUEUED. The position is a whole number under 2**52."""
    return apply(law, apply("bits", key, position), *arguments)


def are_certain(values: list[Any]) -> Any:
    """Return whether no draw that these values depend on has more than one possible outcome."""
    graph = next(one.graph for one in values if isinstance(one, Expression))
    program, is_certain = graph.program(values), 1.0
    nodes = program.replayed(graph)
    for operation, operands, _ in program.nodes:
        if operation in ("uniform", "normal"):
            return 0.0
        if operation in QUEUED:
            is_certain = both(is_certain, functools.reduce(either, (nodes[one] == 0.0 for one in operands[1:])))
    return is_certain


class _Methods:
    """The methods of numpy's Generator that a step may call. Subclasses give each its meaning."""

    def _values(self, law: str, size: Any, *arguments: Any) -> Any:
        raise NotImplementedError

    def random(self, size: Any = None) -> Any:
        return self._values("uniform", size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._values("normal", size, loc, scale)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return self._values("gamma", size, shape, scale)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return self._values("poisson", size, lam)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._values("binomial", size, n, p)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"rng has no {name}. It has random, normal, gamma, poisson and binomial")


class MeanDraws(_Methods):
    """An `rng` that gives the mean of each draw, which makes a random step a deterministic one."""

    def _values(self, law: str, size: Any, *arguments: Any) -> Any:
        given = [as_array(one) if isinstance(one, list | tuple) else one for one in arguments]
        mean = 0.5 if not given else given[0] * (1.0 if len(given) == 1 else given[1])
        mean = given[0] + 0.0 * given[1] if law == "normal" else mean
        if size is None:
            return mean
        return mean + (as_array(np.zeros(size)) if has_symbols(mean) else np.zeros(size))


class SymbolicDraws(_Methods):
    """The `rng` of one way through a traced step. `sites` numbers each draw alike on all the ways."""

    def __init__(self, key: Any, step: Any, sites: dict[tuple[str, Place, Any], int]) -> None:
        self._key, self._first, self._sites = *untyped([key]), untyped([step])[0] * float(MOST_DRAWS), sites
        self._made: collections.Counter[Any] = collections.Counter()
        self.fault: Any = 0.0  # This is 1 more than the number of the first draw that has wrong arguments, or else 0.

    def _values(self, law: str, size: Any, *arguments: Any) -> Any:
        given = [untyped(one) for one in arguments]
        shape = np.broadcast_shapes(*(one.shape for one in given)) if size is None else np.empty(size).shape
        found, frame = np.empty(shape, object), sys._getframe()
        while frame.f_back and not is_user_file(frame.f_code.co_filename):
            frame = frame.f_back
        place = frame.f_code.co_filename, frame.f_lineno
        for entry in np.ndindex(shape):
            self._made[call := (frame.f_code, frame.f_lasti)] += 1
            site = self._sites.setdefault((law, place, (call, self._made[call])), len(self._sites))
            if site >= MOST_DRAWS:
                raise Untraceable(f"it makes more than {MOST_DRAWS:,} draws in a step, which is the limit")
            own = functools.partial(draw, law, self._key, self._first + float(site))
            found[entry] = value = _scaled(law, own, *(np.broadcast_to(one, shape)[entry] for one in given))
            if law in NEEDS:
                self.fault = where(self.fault, self.fault, where(abs(value) < np.inf, 0.0, site + 1.0))
        return typed(found, (np.int64 if shape else int) if law in ("poisson", "binomial") else np.float64)


def _scaled(law: str, own: Callable[..., Any], *arguments: Any) -> Any:
    """Return a draw, or NaN if its arguments are wrong."""
    if law not in ("normal", "gamma"):
        return own(*arguments)
    first, scale = arguments
    scale = where(scale >= 0.0, scale, np.nan)
    return first + scale * own() if law == "normal" else scale * own(first)


def is_queued(node: Node) -> bool:
    return node.operation in QUEUED

"""[points.ranges]: what each parameter is sampled from, and the values of a sample."""

import math
import warnings
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.job.file import flatten_axes
from hpcopt.job.ranges import SCALE, is_nested, some_text
from hpcopt.parameters import Flag, Parameter, Parsed, resolve
from hpcopt.store import saltelli
from hpcopt.store.study import token

_LOG_2 = Decimal(2).ln()
_SERIES = [float(_LOG_2**power / math.factorial(power)) for power in range(15, -1, -1)]  # This gives 2**x near 0.
_ROUNDING = 1e-12


def _choices(value: Any) -> list[Any]:
    if not isinstance(value, list) or not value or not all(isinstance(one, str | int | float) for one in value):
        raise ValueError
    if len(set(map(token, value))) < len(value):
        raise ValueError
    return value


_WHEN = Parsed(None, some_text, """a condition in quotes, such as 'strategy == "b"'""")
_CHOICES = Parsed(None, _choices, "a list of different texts, numbers, or true and false")
_CATEGORY = {"choices": _CHOICES, "when": _WHEN}
_INTERVAL = {"start": Parameter(None), "stop": Parameter(None), "scale": SCALE, "integer": Flag(False), "when": _WHEN}


class SampledRange:
    """An interval or a list of choices, and the condition under which the parameter is sampled from it."""

    def __init__(self, name: str, given: Any) -> None:
        self.name = name
        self.key = key = f"points.ranges.{name}"
        table = dict(zip(("start", "stop"), given, strict=True)) if _is_pair(given) else given
        is_category = isinstance(table, dict) and "choices" in table
        spec = resolve(_CATEGORY if is_category else _INTERVAL, table, key) if isinstance(table, dict) else {}
        self.when: str | None = spec.get("when")
        self.choices: list[Any] = spec.get("choices", [])
        start, stop, log = spec.get("start"), spec.get("stop"), spec.get("scale") == "log"
        if not is_category and (start is None or stop is None or start >= stop or (log and start <= 0)):
            raise InputError(
                f"{key} = {shorten(given)}: expected [low, high] or {{ start = low, stop = high }}, "
                "with low under high, and above 0 on a log scale; or { choices = [...] }"
            )
        self._spec = spec

    def values(self, shares: np.ndarray, integer: bool, stored: Mapping[str, np.ndarray]) -> list[Any]:
        if self.choices:
            return [self.choices[place] for place in (shares * len(self.choices)).astype(int).tolist()]
        start, stop, log = self._spec["start"], self._spec["stop"], self._spec["scale"] == "log"
        if integer := integer or self._spec["integer"]:
            start, stop = np.ceil(start), np.floor(stop) + 1
        values = log_spaced(start, stop, shares) if log else start + (stop - start) * shares
        if log and self.name in stored:
            values = as_stored(values, stored[self.name])
        return list((np.floor(values).astype(int) if integer else values).tolist())


def by_parameter(table: Any) -> dict[str, Any]:
    """Return the table of ranges, without the nesting that TOML gives to `solver.x = ...`."""
    if not isinstance(table, dict):
        raise ValueError
    ranges: dict[str, Any] = {}
    for name, given in table.items():
        ranges |= {name: given} if _is_category(given) else flatten_axes({name: given})
    return ranges


def _is_category(given: Any) -> bool:
    """Tell whether this is a table of choices, under any name. But `solver.choices = [1, 4]` is a setting's range."""
    if not isinstance(given, dict) or not isinstance(choices := given.get("choices"), list):
        return False
    return not _is_pair(choices) or not is_nested(given.get("when", []))


def _is_pair(given: Any) -> bool:
    return isinstance(given, list) and len(given) == 2 and not any(isinstance(end, str | bool) for end in given)


def shares_of(method: str, parameters: int, count: int, seed: int) -> np.ndarray:
    """Return how far along each range each point lies."""
    if method == "saltelli":
        return saltelli.rows(saltelli.base_points(parameters, count, seed))
    from scipy.stats import qmc

    engine = {"sobol": qmc.Sobol, "lhs": qmc.LatinHypercube}[method]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # Powers of two are best, but any count is valid.
        return np.asarray(engine(parameters, rng=np.random.default_rng(seed)).random(count))


def log_spaced(start: float, stop: float, shares: np.ndarray) -> np.ndarray:
    """Place values with sums and products alone, since the last bit of `**` and `exp` depends on the CPU."""
    doublings = shares * float((Decimal(stop) / Decimal(start)).ln() / _LOG_2)
    whole = np.rint(doublings)
    return np.asarray(np.clip(np.ldexp(start * np.polyval(_SERIES, doublings - whole), whole.astype(int)), start, stop))


def as_stored(values: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Replace each value by the store's own, if the two differ only by rounding. `stored` is sorted."""
    above = np.minimum(np.searchsorted(stored, values), len(stored) - 1)
    higher, lower = stored[above], stored[np.maximum(above - 1, 0)]
    nearest = np.where(higher - values < values - lower, higher, lower)
    return np.where(np.abs(nearest - values) <= _ROUNDING * values, nearest, values)

"""The variables that a solver chooses, with their names, bounds and scales."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.kernels import scales
from hpcopt.parameters import Flag, OneOf, Parameter

DIVISIONS = 1000  # A solver that needs a lattice divides a continuous variable's range into so many steps.
MOST_INTEGER_LEVELS = 10_000  # The lattice of a whole number has at most so many levels.
MOST_ENTRIES = 20_000
MOST_LEVELS = 2**31 - 2

Form = Literal["box", "permutation", "categorical"]


@dataclass(frozen=True)
class Range:
    """The bounds of a variable that is log-scaled or a whole number. Your function always sees its natural value.

    Args:
        low, high: The bounds, both included.
        scale: "log" for a positive variable that spans orders of magnitude. Each decade is then searched alike.
        integer: Whether it takes only whole values. They arrive as floats, like the rest of `x`.

    Example:
        >>> bounds = {"rate": hpcopt.Range(1e-9, 1, scale="log"), "beds": hpcopt.Range(1, 50, integer=True)}
        >>> problem = hpcopt.CostFunction(lambda x: (1e6 * x[0] - 3) ** 2 + (x[1] - 17.2) ** 2, bounds)
        >>> best = hpcopt.solve(problem, "de").variables
        >>> round(best["rate"], 9), best["beds"]
        (3e-06, 17)
    """

    low: float
    high: float
    _: KW_ONLY
    scale: Literal["linear", "log"] = "linear"
    integer: bool = False

    def __post_init__(self) -> None:
        low, high = (Parameter(0).check(f"Range: {side}", getattr(self, side)) for side in ("low", "high"))
        OneOf("linear", ("linear", "log")).check("Range: scale", self.scale)
        if Flag(False).check("Range: integer", self.integer):
            low, high = float(math.ceil(low)), float(math.floor(high))
        if not (low <= high and math.isfinite(high - low)):
            raise InputError(f"{self}: expected the lower bound first{', and a whole number between' * self.integer}")
        if self.scale == "log" and low <= 0:
            raise InputError(f"{self}: a log scale needs bounds above 0")
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)


Bounds = Sequence[Range | tuple[float, float]] | Mapping[str, Range | tuple[float, float]] | np.ndarray


class Variables:
    """Solvers work in search coordinates, from `lower` to `upper`. Only a log scale makes those differ from natural.

    A candidate is flat. If it holds `width` controls at each step of time, its entry is `step * width + control`.
    """

    def __init__(
        self,
        low: Any,
        high: Any,
        *,
        names: Sequence[str] = (),
        is_log: Any = False,
        is_integer: Any = False,
        resolution: float = 0.0,
        width: int = 1,
        parts: np.ndarray | None = None,
        form: Form = "box",
    ) -> None:
        self.low, self.high = np.array(low, float).ravel(), np.array(high, float).ravel()
        self.size, self.names, self.width, self.form = len(self.low), list(names), width, form
        self.is_log, self.is_integer = (np.full(self.size, flags, bool) for flags in (is_log, is_integer))
        self.lower, self.upper = self.searched(self.low), self.searched(self.high)
        self.middle = (self.lower + self.upper) / 2
        self.parts = np.arange(self.size) if parts is None else parts  # Variables that go together share a number.
        # Every variable has a lattice, for solvers that need one. Only those `on_lattice` must keep to it.
        span, is_count = self.upper - self.lower, self.is_integer & ~self.is_log
        self.on_lattice = ~self.is_log & ~self.is_integer & bool(resolution)
        self.spacing = np.where(self.on_lattice, resolution, np.where(span > 0, span / DIVISIONS, 1.0))
        self.spacing[is_count] = np.maximum(np.ceil(span[is_count] / MOST_INTEGER_LEVELS), 1)
        self.top = np.floor(span / self.spacing * (1 + 1e-12) + 1e-9).astype(np.int64)
        columns = self.is_log, self.is_integer, self.low, self.high, self.lower, self.upper
        self.table = np.column_stack([*columns, self.spacing * self.on_lattice, self.top]).astype(float)
        self.is_natural = not (self.is_log.any() or self.is_integer.any())

    def searched(self, values: np.ndarray) -> np.ndarray:
        """Return the search coordinates of one candidate's natural values."""
        result = np.array(values, float)
        result[self.is_log] = [math.log(value) for value in result[self.is_log]]
        return result

    def natural(self, candidates: np.ndarray) -> np.ndarray:
        return candidates if self.is_natural else self._converted(candidates, True)

    def nearest(self, candidates: np.ndarray) -> np.ndarray:
        """Return the nearest candidates that the bounds, the lattice and the whole numbers allow."""
        return self._converted(candidates, False)

    def at(self, shares: Any) -> np.ndarray:
        """Return the allowed candidates that lie these shares of the way from `lower` to `upper`."""
        return self.nearest(self.lower + shares * (self.upper - self.lower))

    def levels(self, codes: np.ndarray) -> np.ndarray:
        return np.minimum(self.lower + codes * self.spacing, self.upper)

    def codes(self, candidate: np.ndarray) -> np.ndarray:
        """Return the number of the lattice level that is nearest to each entry."""
        return np.clip(np.rint((candidate - self.lower) / self.spacing), 0, self.top).astype(np.int64)

    def by_control(self, candidate: np.ndarray) -> np.ndarray:
        """Return the candidate shaped (control, step)."""
        return candidate.reshape(-1, self.width).T

    def by_name(self, values: np.ndarray) -> dict[str, float]:
        pairs = zip(self.names, values.tolist(), self.is_integer, strict=False)
        return {name: round(value) if is_whole else value for name, value, is_whole in pairs}

    def parsed(self, given: Any, key: str, fill: bool) -> np.ndarray:
        """Read natural values from a list or a dict. If `fill`, names may be left out, or one number serve all."""
        if isinstance(given, Mapping):
            for name in given.keys() - set(self.names):
                raise InputError(f"{key} names the unknown variable {name!r}. {suggest(str(name), self.names)}")
            if missing := [name for name in self.names if name not in given and not fill]:
                raise InputError(f"{key} has no value for {', '.join(missing[:8])}")
            middle = self.natural(self.nearest(self.middle))
            given = [given.get(name, value) for name, value in zip(self.names, middle, strict=True)]
        try:
            values = np.asarray(given)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "iuf" or (values.size != self.size and (values.ndim or not fill)):
            raise InputError(f"{key} = {shorten(given)}: expected {self.size} numbers")
        return np.resize(values, self.size).astype(float)

    def _converted(self, candidates: np.ndarray, to_natural: bool) -> np.ndarray:
        rows = np.array(candidates, float, order="C", ndmin=2)
        result: np.ndarray = scales.converted(self.table, rows, to_natural)
        return result if np.ndim(candidates) == 2 else result[0]


def parse_bounds(bounds: Any) -> dict[str, Range]:
    """Read bounds from a dict by name, or from a list, whose variables are called x1, x2 and so on."""
    expected = f"bounds = {shorten(bounds)}: expected finite (low, high) pairs or hpcopt.Range, in a list or a dict"
    try:
        entries = list(bounds.values() if isinstance(bounds, Mapping) else bounds)
        ranges = [one if isinstance(one, Range) else Range(*np.array(one, float).tolist()) for one in entries]
    except (ValueError, TypeError):
        raise InputError(expected) from None
    if not ranges:
        raise InputError(expected)
    if not isinstance(bounds, Mapping):
        return {f"x{number}": one for number, one in enumerate(ranges, 1)}
    return dict(zip(checked_names("bounds", list(bounds)), ranges, strict=True))


def variables_of(ranges: Mapping[str, Range], resolution: float = 0.0) -> Variables:
    low, high, scale, integer = zip(*((r.low, r.high, r.scale, r.integer) for r in ranges.values()), strict=True)
    is_log = [one == "log" for one in scale]
    return Variables(low, high, names=list(ranges), is_log=is_log, is_integer=integer, resolution=resolution)


def checked_names(what: str, names: Any) -> list[str]:
    is_text = isinstance(names, list | tuple) and all(isinstance(name, str) and name.strip() for name in names)
    if not is_text or not 0 < len(set(names)) == len(names) or any("\0" in name for name in names):
        raise InputError(f"{what} = {shorten(names)}: expected names, as text and all different")
    return list(names)


def check_lattice(entries: int, widest: float, resolution: float) -> None:
    if entries > MOST_ENTRIES:
        raise InputError(f"the problem has {entries:,} values to choose; the limit is {MOST_ENTRIES:,}")
    if resolution and widest / resolution > MOST_LEVELS:
        raise InputError(f"problem.resolution = {resolution!r} gives a control more than {MOST_LEVELS:,} levels")

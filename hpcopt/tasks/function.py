"""Any Python function, called once per run with the point as keyword arguments."""

import inspect
import math
import numbers
import re
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import Parameter, Parsed
from hpcopt.store.records import Batch, Failure, Labelled, join
from hpcopt.tasks.base import UNSET, Description, Task, qualified
from hpcopt.tasks.chunk import Chunk, Point, failure
from hpcopt.tasks.seeds import run_key

MOST_NUMBERS = 10_000_000  # that one call may return
_HOLD_SECONDS, _HOLD_NUMBERS = 0.25, 500_000  # before results are passed on
_NAME = re.compile(r"\w([^/\x00-\x1f\x7f]{0,200}[^/\s\x00-\x1f\x7f])?")  # what netCDF allows
_TAKEN = ("status", "run", "point", "hpcopt")


class FunctionTask(Task):
    def __init__(self, name: str, function: Callable[..., Any], given: Mapping[str, Any], swept: list[str]) -> None:
        self._function, self._name = function, name
        try:
            signature = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            raise InputError(f"function.call: {name} is not a function") from None
        if unnamed := [p.name for p in signature if p.kind is p.POSITIONAL_ONLY and p.default is p.empty]:
            raise InputError(f"function.call: {name} must take {unnamed[0]} as a keyword argument")
        named = {p.name: p.default for p in signature if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
        self._takes_rng = "rng" in named
        if any(p.kind is p.VAR_KEYWORD for p in signature):
            named = dict.fromkeys([*given, *swept], inspect.Parameter.empty) | named
        named.pop("rng", None)
        self._required = [key for key, default in named.items() if default is inspect.Parameter.empty]
        self._given = [f"function.{key}" for key in given]
        parameters = {key: _argument(default) for key, default in named.items()}
        self.description = Description(
            "function", name, qualified("function", parameters), qualified("function", given), {}
        )
        self._stored_names: dict[Any, str] = {}

    def check(self, point: Point) -> None:
        for key in self._required:
            if f"function.{key}" not in point:
                raise InputError(f"{self._name} needs a value for {key!r}: set it under [function] or [sweep]")

    def compute(self, chunk: Chunk) -> Iterator[Batch]:
        study, function, mark, clock = chunk.study, self._function, chunk.mark, time.monotonic
        fixed = {key[9:]: study.fixed[key] for key in self._given}
        mutable = any(isinstance(value, list | dict) for value in fixed.values())
        points = chunk.cells // study.count
        keys = [key for axis in study.axes for key in axis.keys]
        columns = [
            [column[index] for index in indices.tolist()]
            for axis, indices in zip(study.axes, study.indices(points), strict=True)
            for column in axis.columns
        ]
        names, rows = [key[9:] for key in keys], zip(*columns, strict=True) if columns else [()] * len(points)
        held, latest, point_key = _Results(self._stored_name), -1, 0
        for cell, point, row in zip(chunk.cells.tolist(), points.tolist(), rows, strict=True):
            if point != latest:
                latest, arguments = point, dict(zip(names, row, strict=True), **fixed)
                if self._takes_rng:
                    point_key = chunk.seeds.point_key(dict(zip(keys, row, strict=True)))
            if mutable:  # a call that changes its argument must not affect the next
                arguments |= _plain(fixed)
            if self._takes_rng:
                arguments["rng"] = _generator(run_key(point_key, cell % study.count))
            mark(cell, 1)
            try:
                held.add(cell, function(**arguments))
            except (Exception, SystemExit) as error:
                held.failures.append(failure(cell, error))
            if (now := clock()) > held.due:
                yield held.batch(study.count)
                if now > chunk.deadline:
                    return
                held = _Results(self._stored_name)
        yield held.batch(study.count)

    def _stored_name(self, key: Any) -> str:
        if key not in self._stored_names:
            if not isinstance(key, str) or not _NAME.fullmatch(key):
                raise InputError(f"{self._name} returned the key {shorten(key)}: expected a name, without '/'")
            taken = key in _TAKEN or f"function.{key}" in self.description.parameters or re.search(r"_dim\d+$", key)
            self._stored_names[key] = f"{key}_result" if taken else key
        return self._stored_names[key]


def _generator(key: int) -> np.random.Generator:
    sequence: Any = _Key(key)
    return np.random.Generator(np.random.Philox(sequence))


class _Key(np.random.bit_generator.ISpawnableSeedSequence):
    """Hands Philox its key as it is. Philox(key=...) would gather entropy from the system, and then ignore it."""

    def __init__(self, key: int) -> None:
        self._key = key
        self._sequence: Any = None

    def generate_state(self, n_words: int, dtype: Any = np.uint64) -> Any:
        return np.array([self._key] + [0] * (n_words - 1), dtype)

    def spawn(self, n_children: int) -> Any:
        self._sequence = self._sequence or np.random.SeedSequence(self._key)
        return self._sequence.spawn(n_children)


class _Results:
    """What calls returned, gathered by shape so that each shape becomes arrays in one go."""

    def __init__(self, stored_name: Callable[[Any], str]) -> None:
        self._stored_name, self._numbers = stored_name, 0
        self._by_shape: dict[Any, tuple[list[int], list[Any]]] = {}
        self._cells, self._values = self._by_shape.setdefault((("value", ()),), ([], []))
        self.failures: list[Failure] = []
        self.due = time.monotonic() + _HOLD_SECONDS

    def add(self, cell: int, result: Any) -> None:
        if isinstance(result, float) and result == result:
            self._cells.append(cell)
            self._values.append((result,))
            return
        if isinstance(result, tuple) and hasattr(result, "_asdict"):
            result = result._asdict()
        if isinstance(result, Mapping) and result:
            parts = {self._stored_name(key): _numbers(value, f" under {key!r}") for key, value in result.items()}
            if len(parts) < len(result):
                raise InputError(f"the function returned keys that would share a stored name: {shorten(list(result))}")
        else:
            parts = {"value": _numbers(result, "")}
        shape = tuple((name, getattr(value, "shape", ())) for name, value in parts.items())
        cells, values = self._by_shape.setdefault(shape, ([], []))
        cells.append(cell)
        values.append(tuple(parts.values()))
        self._numbers += sum(math.prod(sizes) for _, sizes in shape)
        if self._numbers > _HOLD_NUMBERS:
            self.due = 0.0

    def batch(self, count: int) -> Batch:
        batches = [Batch(failures=self.failures)]
        for shape, (cells, rows) in self._by_shape.items():
            if cells:
                values = {
                    name: Labelled(tuple(f"{name}_dim{dim}" for dim in range(len(sizes))), np.array(column, float))
                    for (name, sizes), column in zip(shape, zip(*rows, strict=True), strict=True)
                }
                batches.append(Batch(np.array(cells, np.int64), values))
        return join(batches, count)


def _numbers(value: Any, where: str) -> Any:
    if isinstance(value, float | int):
        value, is_nan = float(value), value != value
    else:
        try:
            array = np.asarray(value)
        except ValueError:  # ragged
            array = np.array(None)
        if array.dtype.kind not in "biuf":
            raise InputError(
                f"the function returned {shorten(value)}{where}: expected a number, an array or a dict of those"
            )
        if array.size > MOST_NUMBERS:
            raise InputError(f"the function returned {array.size:,} numbers{where}; the limit is {MOST_NUMBERS:,}")
        value = array.astype(float)
        is_nan = bool(value.size and np.isnan(value).all())
    if is_nan:
        raise InputError(f"the function returned NaN{where}")
    return value


def _plain(value: Any) -> Any:
    """A copy made only of what JSON can hold."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and not math.isnan(value):
        return float(value)
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: _plain(part) for key, part in value.items()}
    raise ValueError


def _argument(default: Any) -> Parameter:
    try:
        default = _plain(default)
    except ValueError:
        default = UNSET
    return Parsed(default, _plain, "a number other than NaN, text, true or false, or a list or table of those")

"""Any Python function, called once per run with the point as keyword arguments."""

import inspect
import itertools
import math
import time
import types
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import Exhausted, InputError
from hpcopt.introspection.tracebacks import wants_whole_number
from hpcopt.parameters import argument, keyword_defaults, plain
from hpcopt.store.records import Batch, Failure, Labelled
from hpcopt.store.schema import Schema, join
from hpcopt.store.study import Study
from hpcopt.tasks.base import Description, Task, qualified
from hpcopt.tasks.chunk import Chunk, Point, failure
from hpcopt.tasks.isolation import Isolation, moves
from hpcopt.tasks.returned import Form, Interpreter
from hpcopt.tasks.seeds import run_key

_HOLD_SECONDS, _HOLD_NUMBERS = 0.25, 500_000  # Results are passed on once either is reached.
# After this many calls in a row that were quick and drew nothing, calls are no longer seeded, but only watched.
_QUIET_CALLS, _QUICK_SECONDS = 16, 500e-6
Columns = dict[str, list[Any]]  # Each swept parameter has its value for each cell of a chunk.


class Call(Task):
    def __init__(self, name: str, function: Callable[..., Any], given: Mapping[str, Any], swept: list[str]) -> None:
        self._function, self._name = function, name
        try:
            signature = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            raise InputError(f"function.call: {name} is not a function") from None
        if unnamed := [p.name for p in signature if p.kind is p.POSITIONAL_ONLY and p.default is p.empty]:
            raise InputError(f"function.call: {name} must take {unnamed[0]} as a keyword argument")
        self._takes_rng = "rng" in keyword_defaults(signature, ())
        named = keyword_defaults(signature, [*given, *swept])
        named.pop("rng", None)
        self._required = [key for key, default in named.items() if default is inspect.Parameter.empty]
        parameters = qualified("function", {key: argument(default) for key, default in named.items()})
        self.description = Description("function", name, parameters, qualified("function", given), {})
        self.interpreter = Interpreter(list(named), self.note)
        self._isolation, self._quiet_calls = Isolation([function]), 0

    def check(self, point: Point) -> None:
        for key in self._required:
            if f"function.{key}" not in point:
                raise InputError(f"{self._name} needs a value for {key!r}: set it under [function] or [sweep]")

    def compute(self, chunk: Chunk) -> Iterator[Batch]:
        cells, isolation, is_repeat = chunk.cells, self._isolation, False
        columns, start = _swept_by_cell(chunk), 0
        while start < len(cells):
            held = FunctionResults(self.interpreter)
            is_watched = self._quiet_calls >= _QUIET_CALLS and not isolation.is_needed
            states = isolation.states() if is_watched else []
            stop, exhausted = start, None
            try:
                if is_watched and (calls := self._plain_calls(chunk, columns, start)):
                    stop += self._call_quickly(chunk, cells[start:], calls, held)
                else:
                    stop += self._call(chunk, cells[start:], columns, start, held, is_watched)
            except Exhausted as error:
                exhausted = error
            is_unseeded = (is_watched and isolation.was_disturbed(states)) or isolation.has_new_generators()
            if is_unseeded and not is_repeat and not exhausted:
                is_repeat = True
                continue
            if is_repeat or not is_unseeded:
                yield from held.batches(chunk.study.count)
            if exhausted:
                raise exhausted
            if chunk.is_overdue():
                return
            start, is_repeat = stop, False

    def _call(
        self, chunk: Chunk, cells: np.ndarray, columns: Columns, start: int, held: "FunctionResults", is_watched: bool
    ) -> int:
        """Call the function for the first cells, until their results are due or the way of calling must change."""
        study, function, mark, clock = chunk.study, self._function, chunk.mark, time.monotonic
        fixed, count, may_change = self._fixed(study), study.count, self._may_change(study)
        names, latest, point_key = [key[9:] for key in columns], -1, 0
        needs_key, takes_rng, isolation = self._takes_rng or not is_watched, self._takes_rng, self._isolation
        for index, cell in enumerate(cells.tolist(), start):
            if (point := cell // count) != latest:
                row = [column[index] for column in columns.values()]
                latest, arguments = point, dict(zip(names, row, strict=True), **fixed)
                if may_change:
                    mutable = self._take_mutable(arguments)
                if needs_key:
                    point_key = chunk.seeds.point_key(dict(zip(columns, row, strict=True)))
            if may_change:  # A call that changes its argument must not affect the next.
                arguments |= plain(mutable)
            if takes_rng:
                arguments["rng"] = _generator(run_key(point_key, cell % count))
            if not is_watched:
                isolation.enter(run_key(point_key, cell % count))
                states, began = None if isolation.is_needed else isolation.states(), clock()
            mark(cell, 1)
            try:
                held.add(cell, function(**arguments))
            except (Exception, SystemExit) as error:
                held.failures.append(_with_advice(failure(cell, error), error, arguments))
            now = clock()
            if not is_watched and states is not None:
                is_quiet = not isolation.was_disturbed(states) and now - began < _QUICK_SECONDS
                self._quiet_calls = self._quiet_calls + 1 if is_quiet else 0
                if self._quiet_calls in (1, _QUIET_CALLS):
                    break
            if now > held.due or (is_watched and moves):
                break
        return index + 1 - start

    def _fixed(self, study: Study) -> dict[str, Any]:
        return {key[9:]: study.fixed[key] for key in self.description.given if key in study.fixed}

    def _may_change(self, study: Study) -> bool:
        has_lists = any(isinstance(value, list | dict) for value in self._fixed(study).values())
        return has_lists or any(axis.labelled for axis in study.axes)

    def _plain_calls(self, chunk: Chunk, columns: Columns, start: int) -> Iterator[Any] | None:
        """Return an iterator that makes the calls from `start` on, if they need no seeds and no copies of arguments."""
        if self._takes_rng or self._may_change(chunk.study):
            return None
        given: dict[str, Iterable[Any]] = {key[9:]: column[start:] for key, column in columns.items()}
        given |= {name: itertools.repeat(value) for name, value in self._fixed(chunk.study).items()}
        # Arguments by position cost far less than those by name, but only a plain function cannot tell them apart.
        if isinstance(function := self._function, types.FunctionType):
            code = function.__code__
            first = code.co_varnames[: code.co_argcount][: len(given)]
            if given and set(first) == given.keys() and not code.co_posonlyargcount:
                return map(function, *(given[name] for name in first))
        rows = zip(*given.values(), strict=False) if given else itertools.repeat(())
        return map(lambda row: function(**dict(zip(given, row, strict=True))), rows)  # noqa: C417

    def _call_quickly(self, chunk: Chunk, cells: np.ndarray, calls: Iterator[Any], held: "FunctionResults") -> int:
        """Do as `_call` does for calls that are only watched. Each instruction here counts if a call costs nothing."""
        marker, clock, due = chunk.marker, time.monotonic, held.due
        keep_cell, keep_number, listed = held.cells.append, held.numbers.append, cells.tolist()
        chunk.mark(listed[0], 1)
        for cell in listed:
            marker[0] = cell
            try:
                if type(result := next(calls)) is float and result == result:
                    keep_cell(cell)
                    keep_number(result)
                else:
                    held.add(cell, result)
                    due = held.due
            except (Exception, SystemExit) as error:
                swept = chunk.study.swept(cell // chunk.study.count)
                arguments = {key[9:]: value for key, value in swept.items()} | self._fixed(chunk.study)
                held.failures.append(_with_advice(failure(cell, error), error, arguments))
            if clock() > due or moves:
                return listed.index(cell) + 1
        return len(listed)

    def _take_mutable(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Take out the lists and tables. A default is left to the function, where it may be a tuple."""
        taken = {name: arguments.pop(name) for name in list(arguments) if isinstance(arguments[name], list | dict)}
        parameters = self.description.parameters
        return {name: value for name, value in taken.items() if value is not parameters[f"function.{name}"].default}


def _swept_by_cell(chunk: Chunk) -> Columns:
    study = chunk.study
    return {
        key: _taken(column, indices)
        for axis, indices in zip(study.axes, study.indices(chunk.cells // study.count), strict=True)
        for key, column in axis.parameters.items()
    }


def _taken(column: Sequence[Any], indices: np.ndarray) -> list[Any]:
    if len(column) > len(indices):
        return list(map(column.__getitem__, indices.tolist()))
    found: list[Any] = np.fromiter(column, object, len(column))[indices].tolist()
    return found


def _with_advice(found: Failure, error: BaseException, arguments: Mapping[str, Any]) -> Failure:
    whole = [name for name, value in arguments.items() if isinstance(value, float)]
    if not whole or not wants_whole_number(error):
        return found
    advice = (
        f"The job gives {', '.join(whole)} as floats. For whole numbers, add `integer = true` to a range, or write "
        "the values without a decimal point"
    )
    return found._replace(message=f"{found.message}. {advice}", traceback=f"{found.traceback}{advice}\n")


def _generator(key: int) -> np.random.Generator:
    sequence: Any = _Key(key)
    return np.random.Generator(np.random.Philox(sequence))


class _Key(np.random.bit_generator.ISpawnableSeedSequence):
    """A seed sequence that hands Philox its key as it is. Philox(key=...) would gather entropy, and then ignore it."""

    def __init__(self, key: int) -> None:
        self._key = key
        self._sequence: Any = None

    def generate_state(self, n_words: int, dtype: Any = np.uint64) -> Any:
        return np.array([self._key] + [0] * (n_words - 1), dtype)

    def spawn(self, n_children: int) -> Any:
        self._sequence = self._sequence or np.random.SeedSequence(self._key)
        return self._sequence.spawn(n_children)


class FunctionResults:
    """The results of calls, gathered by form so that each form becomes arrays in one go."""

    def __init__(self, interpreter: Interpreter) -> None:
        self._interpreter, self._size = interpreter, 0
        self._by_form: dict[tuple[Form, ...], tuple[list[int], list[Any]]] = {}
        self.cells, self.numbers = list[int](), list[float]()  # These calls have returned one plain number.
        self.failures: list[Failure] = []
        self.due = time.monotonic() + _HOLD_SECONDS

    def add(self, cell: int, result: Any) -> None:
        if isinstance(result, float) and result == result:
            self.cells.append(cell)
            self.numbers.append(result)
            return
        forms, parts = self._interpreter.parts(result)
        cells, values = self._by_form.setdefault(forms, ([], []))
        cells.append(cell)
        values.append(parts)
        self._size += sum(math.prod(form.shape) for form in forms)
        if self._size > _HOLD_NUMBERS:
            self.due = 0.0

    def batches(self, count: int) -> Iterator[Batch]:
        """Yield the results. Those with labels go singly: aligned with each other, they might not fit in memory."""
        plain = [Batch(failures=self.failures)]
        if self.cells:
            plain.append(Batch(np.array(self.cells, np.int64), {"value": Labelled((), np.array(self.numbers, float))}))
        for forms, (cells, rows) in self._by_form.items():
            if cells and (batch := _batch(cells, forms, rows)).labels:
                yield batch
            elif cells:
                plain.append(batch)
        yield join(plain, count)


def _batch(cells: list[int], forms: tuple[Form, ...], rows: list[Any]) -> Batch:
    """Build one batch, although two results of a call may share a dimension and differ in their labels along it."""
    parts = []
    for form, column in zip(forms, zip(*rows, strict=True), strict=True):
        labels = {dim: list(some) for dim, some in zip(form.dims, form.labels, strict=True) if some is not None}
        texts, data = np.unique(np.array(column, object), return_inverse=True) if form.is_text else (None, column)
        parts.append(Batch(np.array(cells, np.int64), {form.name: Labelled(form.dims, np.array(data, float))}))
        parts[-1].labels, parts[-1].texts = labels, {} if texts is None else {form.name: texts.tolist()}
    whole, schemas = Schema(), list(map(Schema.of, parts))
    for schema in schemas:
        whole.update(schema)
    values = {
        name: Labelled(dims, whole.conform(name, data, schema))
        for part, schema in zip(parts, schemas, strict=True)
        for name, (dims, data) in part.values.items()
    }
    return Batch(parts[0].cells, values, labels=whole.labels, texts=whole.texts)

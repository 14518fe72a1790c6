"""Any Python function, called once per run with the point as keyword arguments."""

import inspect
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from hpcopt.errors import Exhausted, InputError
from hpcopt.introspection.tracebacks import wants_whole_number
from hpcopt.parameters import argument, keyword_defaults, plain
from hpcopt.store.records import Batch, Failure, Labelled
from hpcopt.store.schema import Schema, join
from hpcopt.tasks.base import Description, Task, qualified
from hpcopt.tasks.chunk import Chunk, Point, failure
from hpcopt.tasks.isolation import Isolation, moves
from hpcopt.tasks.returned import Form, Interpreter
from hpcopt.tasks.seeds import run_key

_HOLD_SECONDS, _HOLD_NUMBERS = 0.25, 500_000  # Results are passed on once either is reached.
# After this many calls in a row that were quick and drew nothing, calls are no longer seeded, but only watched.
_QUIET_CALLS, _QUICK_SECONDS = 16, 500e-6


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
        rows, start = _swept_by_cell(chunk), 0
        while start < len(cells):
            held = FunctionResults(self.interpreter)
            is_watched = self._quiet_calls >= _QUIET_CALLS and not isolation.is_needed
            states = isolation.states() if is_watched else []
            stop, exhausted = start, None
            try:
                stop += self._call(chunk, cells[start:], rows, start, held, is_watched)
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
        self, chunk: Chunk, cells: np.ndarray, rows: list[Any], start: int, held: "FunctionResults", is_watched: bool
    ) -> int:
        """Call the function for the first cells, until their results are due or the way of calling must change."""
        study, function, mark, clock = chunk.study, self._function, chunk.mark, time.monotonic
        fixed, count = {key[9:]: study.fixed[key] for key in self.description.given if key in study.fixed}, study.count
        may_change = any(isinstance(value, list | dict) for value in fixed.values())
        may_change |= any(axis.labelled for axis in study.axes)
        keys = [key for axis in study.axes for key in axis.parameters]
        names, latest, point_key = [key[9:] for key in keys], -1, 0
        needs_key, takes_rng, isolation = self._takes_rng or not is_watched, self._takes_rng, self._isolation
        for index, cell in enumerate(cells.tolist(), start):
            if (point := cell // count) != latest:
                latest, arguments = point, dict(zip(names, rows[index], strict=True), **fixed)
                if may_change:
                    mutable = self._take_mutable(arguments)
                if needs_key:
                    point_key = chunk.seeds.point_key(dict(zip(keys, rows[index], strict=True)))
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

    def _take_mutable(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Take out the lists and tables. A default is left to the function, where it may be a tuple."""
        taken = {name: arguments.pop(name) for name in list(arguments) if isinstance(arguments[name], list | dict)}
        parameters = self.description.parameters
        return {name: value for name, value in taken.items() if value is not parameters[f"function.{name}"].default}


def _swept_by_cell(chunk: Chunk) -> list[Any]:
    study = chunk.study
    columns = [
        [column[index] for index in indices.tolist()]
        for axis, indices in zip(study.axes, study.indices(chunk.cells // study.count), strict=True)
        for column in axis.parameters.values()
    ]
    return list(zip(*columns, strict=True)) if columns else [()] * len(chunk.cells)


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
        self._interpreter, self._numbers = interpreter, 0
        self._by_form: dict[tuple[Form, ...], tuple[list[int], list[Any]]] = {}
        self._cells, self._values = self._by_form.setdefault((Form("value"),), ([], []))
        self.failures: list[Failure] = []
        self.due = time.monotonic() + _HOLD_SECONDS

    def add(self, cell: int, result: Any) -> None:
        if isinstance(result, float) and result == result:
            self._cells.append(cell)
            self._values.append((result,))
            return
        forms, parts = self._interpreter.parts(result)
        cells, values = self._by_form.setdefault(forms, ([], []))
        cells.append(cell)
        values.append(parts)
        self._numbers += sum(math.prod(form.shape) for form in forms)
        if self._numbers > _HOLD_NUMBERS:
            self.due = 0.0

    def batches(self, count: int) -> Iterator[Batch]:
        """Yield the results. Those with labels go singly: aligned with each other, they might not fit in memory."""
        plain = [Batch(failures=self.failures)]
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

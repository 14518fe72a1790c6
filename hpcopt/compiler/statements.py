"""Compiles the body of a Python function into the place from which it is called."""

import ast
import contextlib
import functools
import operator
import types
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from hpcopt.compiler import arrays, library
from hpcopt.compiler.arithmetic import binary, cast, select, truth
from hpcopt.compiler.branches import Edge, Variables, fork, join, widest_type, write_phis
from hpcopt.compiler.builder import Builder
from hpcopt.compiler.expressions import OPERATORS, Expressions
from hpcopt.compiler.sources import definition_of
from hpcopt.compiler.values import INT, Array, CompileError, Type, assembled, words_of


def inline(builder: Builder, function: types.FunctionType, arguments: Sequence[Any]) -> Any:
    """Compile a call in place, and return its result."""
    definition, code = definition_of(function), function.__code__
    names, defaults = code.co_varnames[: code.co_argcount], function.__defaults__ or ()
    variables = dict(zip(names[len(names) - len(defaults) :], defaults, strict=True))
    variables |= zip(names, arguments, strict=False)
    if definition.args.vararg:
        variables[definition.args.vararg.arg] = tuple(arguments[len(names) :])
    elif len(arguments) > len(names):
        raise CompileError(f"{function.__name__} takes at most {len(names)} arguments")
    body, callers_hint = _Statements(builder, function, variables), builder.keeps_loops_rolled
    builder.keeps_loops_rolled = False
    if body.run(definition.body if isinstance(definition.body, list) else [ast.Return(definition.body)]):
        body.returns.append(Edge(builder.block, {"result": None}))
    builder.keeps_loops_rolled = callers_hint
    if not (joined := join(builder, body.returns)):
        raise CompileError(f"{function.__name__} never returns, or returns types that conflict")
    return joined["result"]


def _set_item(builder: Builder, owner: Any, key: Any, value: Any) -> None:
    if not isinstance(owner, Array):
        builder.call(type(owner).__setitem__, owner, key, value)
    elif (part := arrays.indexed(builder, owner, key)).shape:
        builder.call(library.fill, Array(part.dtype, part.code), arrays.size_of(builder, part.shape), value)
    else:
        arrays.store(builder, part, value)


@functools.cache
def _assigned_in(loop: ast.AST) -> list[str]:
    stored = (node for node in ast.walk(loop) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
    return list(dict.fromkeys(node.id for node in stored))


def _carried_types(names: Iterable[str], edges: Sequence[Edge]) -> dict[str, Type]:
    """Return the type of each variable that all these edges can carry to the head of a loop."""
    kinds = {}
    for name in names:
        with contextlib.suppress(KeyError, CompileError):
            kinds[name] = widest_type([edge.variables[name] for edge in edges])
    return kinds


class _Statements(Expressions):
    """Each method that compiles statements returns whether the code after them can be reached."""

    def __init__(self, builder: Builder, function: types.FunctionType, variables: Variables) -> None:
        super().__init__(builder, function, variables)
        self.returns: list[Edge] = []
        self._breaks: list[Edge] = []
        self._continues: list[Edge] = []

    def run(self, statements: Sequence[ast.stmt]) -> bool:
        for node in statements:
            try:
                if not self._statement(node):
                    return False
            except Exception as error:
                if not any(self.function.__qualname__ in note for note in getattr(error, "__notes__", ())):
                    line = getattr(node, "lineno", self.function.__code__.co_firstlineno)
                    error.add_note(
                        f"compiling {self.function.__qualname__}, {self.function.__code__.co_filename}:{line}"
                    )
                raise
        return True

    def _statement(self, node: ast.stmt) -> bool:
        match node:
            case ast.Assign(targets, expression):
                value = self.evaluate(expression)
                for target in targets:
                    self._assign(target, value)
            case ast.AugAssign(target, function, expression):
                old, change = self.evaluate(target), self.evaluate(expression)
                self._assign(target, binary(self.builder, OPERATORS[type(function)], old, change))
            case ast.Expr(expression):
                self.evaluate(expression)
            case ast.If():
                return self._if(node)
            case ast.For(orelse=[]):
                return self._for(node)
            case ast.While(test, body, []):
                return self._loop(node, lambda: self.evaluate(test), lambda: self.run(body))
            case ast.Return(expression):
                result = expression and self.evaluate(expression)
                self.returns.append(Edge(self.builder.block, {"result": result}))
                return False
            case ast.Break() | ast.Continue():
                (self._breaks if isinstance(node, ast.Break) else self._continues).append(self._here())
                return False
            case ast.Raise(expression):
                if expression:  # A bare `raise` passes on the exception of a kernel that has just failed.
                    error = self.evaluate(expression)
                    library.raise_error(self.builder, error() if isinstance(error, type) else error)
                self.builder.jump(self.builder.failure)
                return False
            case _:
                raise CompileError(f"a kernel cannot use {type(node).__name__}")
        return True

    def _assign(self, target: ast.expr, value: Any) -> None:
        builder = self.builder
        match target:
            case ast.Name(name):
                self.variables[name] = value
            case ast.Tuple(parts):
                for pair in zip(parts, value, strict=True):
                    self._assign(*pair)
            case ast.Attribute(record, name):
                arrays.store(builder, arrays.field(builder, self.evaluate(record), name), value)
            case ast.Subscript(owner, key):
                _set_item(builder, self.evaluate(owner), self.evaluate(key), value)
            case _:
                raise CompileError(f"a kernel cannot assign to {ast.unparse(target)}")

    def _here(self) -> Edge:
        return Edge(self.builder.block, dict(self.variables))

    def _go_on_from(self, edges: Sequence[Edge]) -> bool:
        if edges:
            self.variables = join(self.builder, edges)
        return bool(edges)

    def _if(self, node: ast.If) -> bool:
        blocks, before, ends = fork(self.builder, truth(self.builder, self.evaluate(node.test))), self.variables, []
        for block, statements in zip(blocks, (node.body, node.orelse), strict=True):
            if block:
                self.builder.block, self.variables = block, dict(before)
                if self.run(statements):
                    ends.append(self._here())
        return self._go_on_from(ends)

    def _for(self, node: ast.For) -> bool:
        """A loop goes over a range or an array. One over a tuple is unrolled, and cannot `break` or `continue`."""
        builder, counter = self.builder, f"counter {node.lineno}"
        items: Any
        match node.iter:
            case ast.Call(ast.Name("range"), arguments):
                items, given = None, list(map(self.evaluate, arguments))
                start, stop, step = (0, *given, 1) if len(given) == 1 else (*given, 1)[:3]
            case _ if isinstance(items := self.evaluate(node.iter), Array):
                start, stop, step = 0, builder.call(len, items), 1
            case _ if isinstance(items, range):
                start, stop, step, items = items.start, items.stop, items.step, None
            case _:
                return self._unrolled(node, items)

        def has_more() -> Any:
            below, above = (binary(builder, one, self.variables[counter], stop) for one in (operator.lt, operator.gt))
            return select(builder, binary(builder, operator.gt, step, 0), below, above)

        def body() -> bool:
            index = self.variables[counter]
            self._assign(node.target, index if items is None else arrays.element(builder, items, index))
            self.variables[counter] = builder.value(INT, f"add nsw {index}, {cast(builder, step, INT).code}")
            return self.run(node.body)

        self.variables[counter] = start
        is_left = self._loop(node, has_more, body, counter)
        del self.variables[counter]
        return is_left

    def _unrolled(self, node: ast.For, items: Any) -> bool:
        if any(isinstance(inner, ast.Break | ast.Continue) for inner in ast.walk(node)):
            raise CompileError("a loop over a tuple cannot break or continue")
        for item in items:
            self._assign(node.target, item)
            if not self.run(node.body):
                return False
        return True

    def _loop(self, node: ast.AST, test: Callable[[], Any], body: Callable[[], bool], *counters: str) -> bool:
        """Compile `while test: body` as a first test, and then a loop that has the test at its end."""
        builder, outer = self.builder, (self._breaks, self._continues)
        entered, skipped = fork(builder, truth(builder, test()))
        before, block_count, return_count = self.variables, len(builder.blocks), len(self.returns)
        exits = [Edge(skipped, before)] if skipped else []
        if not entered:
            return self._go_on_from(exits)
        assigned = (*_assigned_in(node), *counters)
        kinds = _carried_types(assigned, [Edge(entered, before)])
        while True:
            head, self._breaks, self._continues = builder.new_block(), [], []
            words = {name: [builder.name() for _ in words_of(kind)] for name, kind in kinds.items()}
            carried = {name: assembled(kind, iter(words[name])) for name, kind in kinds.items()}
            unchanged = {name: value for name, value in before.items() if name not in assigned}
            builder.block, self.variables = head, unchanged | carried
            repeats = self._end_of_lap(body(), test)
            laps = [Edge(entered, before), *repeats]
            widest = _carried_types(kinds, laps)
            if widest == kinds:
                break
            # A variable has changed its type in the loop, as when a sum that began at 0 has become a float.
            kinds = widest
            del builder.blocks[block_count:], self.returns[return_count:]
        for name, kind in kinds.items():
            write_phis(builder, head, words[name], kind, [(block, theirs[name]) for block, theirs in laps])
        for builder.block, _ in laps:
            is_rolled = builder.keeps_loops_rolled and builder.block is not entered
            builder.jump(head, builder.module.rolled_loop() if is_rolled else "")
        exits += self._breaks
        self._breaks, self._continues = outer
        return self._go_on_from(exits)

    def _end_of_lap(self, is_reached: bool, test: Callable[[], Any]) -> list[Edge]:
        """Compile the test at the end of a loop. Return the edge that goes round again, if there is one."""
        if not self._go_on_from(self._continues + [self._here()] * is_reached):
            return []
        again, done = fork(self.builder, truth(self.builder, test()))
        self._breaks += [Edge(done, self.variables)] if done else []
        return [Edge(again, self.variables)] if again else []

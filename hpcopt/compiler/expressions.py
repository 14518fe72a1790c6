"""Compiles the expressions of one Python function. Whatever involves only constants is worked out at once."""

import ast
import builtins
import operator
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.compiler import arrays
from hpcopt.compiler.arithmetic import binary, truth, unary
from hpcopt.compiler.branches import Edge, Variables, fork, join
from hpcopt.compiler.builder import Builder
from hpcopt.compiler.values import Array, CompileError, is_constant

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow,
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor,
    ast.LShift: operator.lshift, ast.RShift: operator.rshift,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: operator.eq, ast.NotEq: operator.ne,
    ast.USub: operator.neg, ast.Invert: operator.invert, ast.Not: operator.not_,
}  # fmt: skip


def item_of(builder: Builder, owner: Any, key: Any) -> Any:
    """Compile `owner[key]`. A constant table that gets a variable key is put into the code."""
    if isinstance(owner, Array):
        return arrays.element(builder, owner, key)
    if isinstance(method := type(owner).__getitem__, types.FunctionType):
        return builder.call(method, owner, key)
    if is_constant(key):
        return owner[key]
    if not is_constant(owner):
        raise CompileError("a tuple of variables needs a constant index")
    return arrays.element(builder, builder.module.table(np.array(owner)), key)


class Expressions:
    def __init__(self, builder: Builder, function: types.FunctionType, variables: Variables) -> None:
        self.builder, self.function, self.variables = builder, function, variables

    def evaluate(self, node: ast.expr) -> Any:
        builder = self.builder
        match node:
            case ast.Name(name):
                return self._looked_up(name)
            case ast.Constant(value):
                return value
            case ast.Attribute(owner, name):
                return self._attribute(self.evaluate(owner), name)
            case ast.BinOp(left, function, right):
                return binary(builder, OPERATORS[type(function)], self.evaluate(left), self.evaluate(right))
            case ast.Call(function, arguments, []):
                return builder.call(self.evaluate(function), *self._listed(arguments))
            case ast.Subscript(owner, key):
                return item_of(builder, self.evaluate(owner), self.evaluate(key))
            case ast.Tuple(parts):
                return tuple(self._listed(parts))
            case ast.UnaryOp(function, operand):
                return unary(builder, OPERATORS[type(function)], self.evaluate(operand))
            case ast.Compare():
                return self._compared(node)
            case ast.IfExp(test, yes, no):
                return self._either(self.evaluate(test), lambda: self.evaluate(yes), lambda: self.evaluate(no))
            case ast.BoolOp(function, operands):
                return self._short_circuit(isinstance(function, ast.And), operands)
            case ast.GeneratorExp(item, [ast.comprehension(ast.Name(name), items, [])]):
                scopes = (self.variables | {name: one} for one in self.evaluate(items))
                return tuple(Expressions(builder, self.function, scope).evaluate(item) for scope in scopes)
            case ast.Slice(start, stop, step):
                return slice(*(part and self.evaluate(part) for part in (start, stop, step)))
        raise CompileError(f"a kernel cannot use {ast.unparse(node)}")

    def _looked_up(self, name: str) -> Any:
        if name in self.variables:
            return self.variables[name]
        function, code = self.function, self.function.__code__
        if name in code.co_freevars:
            return (function.__closure__ or ())[code.co_freevars.index(name)].cell_contents
        if name in code.co_varnames:
            raise CompileError(f"{name} is not bound here, or has had types that conflict")
        return function.__globals__[name] if name in function.__globals__ else getattr(builtins, name)

    def _listed(self, nodes: list[ast.expr]) -> list[Any]:
        values: list[Any] = []
        for node in nodes:
            values += self.evaluate(node.value) if isinstance(node, ast.Starred) else [self.evaluate(node)]
        return values

    def _attribute(self, owner: Any, name: str) -> Any:
        if isinstance(owner, Array) and owner.dtype.names and name in owner.dtype.names:
            return arrays.load(self.builder, arrays.field(self.builder, owner, name))
        if isinstance(owner, tuple) and isinstance(member := getattr(type(owner), name), property):
            return self.builder.call(member.fget, owner)
        return getattr(owner, name)

    def _compared(self, node: ast.Compare) -> Any:
        """Unlike Python, this evaluates all the links of a chain such as `a < b < c`, so that it needs no branch."""
        builder, left, result = self.builder, self.evaluate(node.left), None
        for function, right in zip(node.ops, map(self.evaluate, node.comparators), strict=True):
            if isinstance(function, ast.In):
                holds = False
                for choice in right:
                    holds = binary(builder, operator.or_, holds, binary(builder, operator.eq, left, choice))
            else:
                holds = binary(builder, OPERATORS[type(function)], left, right)
            left, result = right, holds if result is None else binary(builder, operator.and_, result, holds)
        return result

    def _short_circuit(self, is_and: bool, operands: list[ast.expr]) -> Any:
        first = self.evaluate(operands[0])
        if len(operands) == 1:
            return first
        ways = (lambda: self._short_circuit(is_and, operands[1:]), lambda: first)
        return self._either(first, *(ways if is_and else ways[::-1]))

    def _either(self, test: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
        builder, edges = self.builder, []
        for block, compute in zip(fork(builder, truth(builder, test)), (yes, no), strict=True):
            if block:
                builder.block = block
                value = compute()
                edges.append(Edge(builder.block, {"value": value}))
        if not (joined := join(builder, edges)):
            raise CompileError("the two sides of a choice have types that conflict")
        return joined["value"]

"""Joins the ways through a function, so that each variable again has one value and one type."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from hpcopt.compiler.arrays import codes_of
from hpcopt.compiler.builder import BasicBlock, Builder
from hpcopt.compiler.values import CompileError, Type, assembled, is_constant, type_of, unified, words_of

Variables = dict[str, Any]
_UNBOUND = object()


class Edge(NamedTuple):
    """The end of one way, with the variables as they are there."""

    block: BasicBlock
    variables: Variables


def _is_same(first: Any, second: Any) -> bool:
    return first is second or (type(first) is type(second) in (int, bool) and first == second)


def widest_type(values: Sequence[Any]) -> Type:
    kind = type_of(values[0])
    for value in values[1:]:
        kind = unified(kind, type_of(value))
    return kind


def write_phis(
    builder: Builder, target: BasicBlock, names: Sequence[str], kind: Type, ways: Sequence[tuple[BasicBlock, Any]]
) -> None:
    """Give each word of a value its name in the target block, whichever way led there."""
    current, words, columns = builder.block, words_of(kind), []
    for builder.block, value in ways:
        columns.append(["undef"] * len(words) if value is _UNBOUND else codes_of(builder, value, kind))
    builder.block = current
    for name, word, codes in zip(names, words, zip(*columns, strict=True), strict=True):
        sources = ", ".join(f"[{code}, %{block.label}]" for code, (block, _) in zip(codes, ways, strict=True))
        target.lines.insert(0, f"{name} = phi {word} {sources}")


def _merged(builder: Builder, ways: Sequence[tuple[BasicBlock, Any]]) -> Any:
    bound = [value for _, value in ways if value is not _UNBOUND]
    if all(_is_same(bound[0], value) for value in bound) and (len(bound) == len(ways) or is_constant(bound[0])):
        return bound[0]
    kind = widest_type(bound)
    names = [builder.name() for _ in words_of(kind)]
    write_phis(builder, builder.block, names, kind, ways)
    return assembled(kind, iter(names))


def join(builder: Builder, edges: Sequence[Edge]) -> Variables:
    """Go on in a block that all the edges lead to. A variable whose types conflict is no longer bound there."""
    if len(edges) == 1:
        builder.block = edges[0].block
        return dict(edges[0].variables)
    target, variables = builder.new_block(), {}
    for builder.block, _ in edges:
        builder.jump(target)
    builder.block = target
    for name in {name: None for edge in edges for name in edge.variables}:
        with contextlib.suppress(CompileError):
            variables[name] = _merged(builder, [(block, theirs.get(name, _UNBOUND)) for block, theirs in edges])
    return variables


def fork(builder: Builder, condition: Any) -> tuple[BasicBlock | None, BasicBlock | None]:
    """Return the blocks for a true and a false condition. If it is a constant, one of them is None."""
    if is_constant(condition):
        return (builder.block, None) if condition else (None, builder.block)
    yes, no = builder.new_block(), builder.new_block()
    builder.block.end = f"br {condition}, label %{yes.label}, label %{no.label}"
    return yes, no

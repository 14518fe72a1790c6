"""Writes LLVM's intermediate code as text, which is several times faster than building it from llvmlite's objects."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcopt.compiler.values import BOOL, Array, NumberType, Type, Value

_UNLIKELY = '!{!"branch_weights", i32 1, i32 1000}'


@dataclass
class Module:
    """The code of one kernel."""

    definitions: list[str] = field(default_factory=list)
    declarations: dict[str, str] = field(default_factory=dict)
    internals: dict[Any, Any] = field(default_factory=dict)  # The signature of each, by function and argument types.
    links: set[str] = field(default_factory=set)  # These are the symbols of the other kernels that it calls.
    tables: dict[bytes, str] = field(default_factory=dict)
    numbers: Iterator[int] = field(default_factory=itertools.count)  # These make names unique.

    def table(self, array: np.ndarray) -> Array:
        """Put a constant array into the code."""
        if (content := array.tobytes()) not in self.tables:
            self.tables[content] = name = f"@table{len(self.tables)}"
            text = "\\" + content.hex("\\") if content else ""
            self.definitions.append(f'{name} = private constant [{len(content)} x i8] c"{text}", align 64')
        return Array(array.dtype, self.tables[content], array.shape)

    def rolled_loop(self) -> str:
        """Return the metadata that forbids LLVM to unroll or vectorise one loop."""
        name = f"!{next(self.numbers)}"
        hints = '!{!"llvm.loop.unroll.disable"}, !{!"llvm.loop.disable_nonforced"}'
        self.definitions.append(f"{name} = distinct !{{{name}, {hints}}}")
        return f", !llvm.loop {name}"

    def __str__(self) -> str:
        return "\n".join([*self.declarations.values(), *self.definitions])


@dataclass(eq=False)
class BasicBlock:
    """A basic block. Its end is kept apart, so that conversions can be added once its successor's types are known."""

    label: str
    lines: list[str] = field(default_factory=list)
    end: str = ""

    def __str__(self) -> str:
        return "\n".join([f"{self.label}:", *self.lines, self.end or "unreachable"])


class Builder:
    """Writes one function. Every function returns a status, which is 0 unless an exception has been raised."""

    def __init__(self, module: Module, call: Callable[..., Any]) -> None:
        """`call(builder, function, arguments)` compiles a call of a Python function."""
        self.module, self._call, self._count = module, call, 0
        self.blocks: list[BasicBlock] = []
        self.entry, self.failure = self.new_block(), self.new_block()
        self.block = self.entry
        self.attributes = {"nounwind"}
        self.keeps_loops_rolled = False
        self.allocations = ""  # This names the head of a linked list of heap blocks, once there are any.
        # A tuple that came from memory is passed on by its address. The entry keeps it alive, so its id stays its own.
        self.homes: dict[int, tuple[str, Type, Any]] = {}

    def call(self, function: Any, *arguments: Any) -> Any:
        return self._call(self, function, arguments)

    def name(self) -> str:
        self._count += 1
        return f"%v{self._count}"

    def new_block(self) -> BasicBlock:
        self.blocks.append(BasicBlock(self.name()[1:]))
        return self.blocks[-1]

    def do(self, instruction: str) -> None:
        self.block.lines.append(instruction)

    def emit(self, instruction: str) -> str:
        """Add an instruction, and return the name of its result."""
        self.do(f"{(name := self.name())} = {instruction}")
        return name

    def value(self, kind: NumberType, instruction: str) -> Value:
        return Value(kind, self.emit(instruction))

    def reserve(self, size: int, alignment: int = 8) -> str:
        """Reserve so many bytes on the stack."""
        self.entry.lines.insert(0, f"{(name := self.name())} = alloca [{size} x i8], align {alignment}")
        return name

    def external(self, result: str, name: str, *arguments: object) -> str:
        """Call a function from outside the module. Each argument is written with its type."""
        kinds = ", ".join(one.type.llvm if isinstance(one, Value) else str(one).split()[0] for one in arguments)
        self.module.declarations[name] = f"declare {result} @{name}({kinds})"
        assigned = "" if result == "void" else self.name()
        self.do(f"{assigned and f'{assigned} = '}call {result} @{name}({', '.join(map(str, arguments))})")
        return assigned

    def has_failed(self, status: str) -> Value:
        return self.value(BOOL, f"icmp ne i32 {status}, 0")

    def leave_if(self, has_failed: Value) -> None:
        """Pass an exception on to the caller."""
        onward = self.new_block()
        self.block.end = f"br {has_failed}, label %{self.failure.label}, label %{onward.label}, !prof {_UNLIKELY}"
        self.block = onward

    def jump(self, target: BasicBlock, metadata: str = "") -> None:
        self.block.end = f"br label %{target.label}{metadata}"

    def define(self, head: str, parameters: Sequence[str]) -> None:
        signature = f"define {head}({', '.join(parameters)}) {' '.join(sorted(self.attributes))}"
        self.module.definitions.append("\n".join([f"{signature} {{", *map(str, self.blocks), "}"]))

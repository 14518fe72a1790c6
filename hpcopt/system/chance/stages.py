"""Splits a step at its queued draws, so that each kind of draw is made for all lanes in one call."""

from typing import Any, NamedTuple

from hpcopt.system.chance.draws import QUEUED, is_queued
from hpcopt.system.graph import STATES, Expression, Graph, Node, Program


class Update(NamedTuple):
    """A program whose outputs replace these rows of a lane. It reads the rows as its STATES."""

    rows: tuple[int, ...]
    program: Program


class Queue(NamedTuple):
    """So many draws of one law. From the `first` row on lie all their bits, both arguments, and then the results."""

    law: str
    first: int
    draws: int


class Staged(NamedTuple):
    hold: Update  # This computes, once for each run, the terms that depend on the parameters alone.
    stages: tuple[tuple[Update, tuple[Queue, ...]], ...]  # The draws of a stage are made after its update.
    carried: int  # The rows before this one must last from step to step.
    total: int


def staged(step: Update, first_free: int) -> Staged:
    nodes, levels = step.program.nodes, list[int]()
    for node in nodes:
        is_row = node.operation == "input" and node.detail[0] == STATES
        levels.append(max([int(is_row), *(levels[one] for one in node.operands)]) + _begins_a_stage(node))
    last = max(levels)
    # A queued draw takes its operands from the stage before its own.
    uses = [(one, level - is_queued(node)) for node, level in zip(nodes, levels, strict=True) for one in node.operands]
    # A row gets its new value as soon as that is known and no later stage reads the old one.
    reads = sorted([*uses, *((output, last) for output in step.program.outputs)])
    last_read = {nodes[one].detail: level for one, level in reads if nodes[one].operation == "input"}
    written = [
        (row, output, max(1, levels[output], last_read.get((STATES, row), 0)))
        for row, output in zip(step.rows, step.program.outputs, strict=True)
    ]
    uses += [(output, level) for _, output, level in written]
    kept = {one for one, level in uses if levels[one] < level and nodes[one].operands and not is_queued(nodes[one])}
    rows = {index: first_free + at for at, index in enumerate(sorted(kept, key=lambda one: (levels[one], one)))}
    free, stages = first_free + len(rows), []
    for level in range(last + 1):
        wanted, queues = {row: index for index, row in rows.items() if levels[index] == level and index in kept}, []
        for law in QUEUED:
            some = [index for index, node in enumerate(nodes) if node.operation == law and levels[index] == level + 1]
            for at, index in enumerate(some):
                wanted |= {free + at + part * len(some): one for part, one in enumerate(nodes[index].operands)}
                rows[index] = free + at + 3 * len(some)
            queues += [Queue(law, free, len(some))] * bool(some)
            free += 4 * len(some)
        wanted |= {row: output for row, output, own in written if own == level}
        stages.append((_stage(step.program, levels, level, rows, wanted), tuple(queues)))
    return Staged(stages[0][0], tuple(stages[1:]), first_free + len(stages[0][0].rows), free)


def _begins_a_stage(node: Node) -> bool:
    """A CPU overlaps the vectors of a short stage. Within a long one, it would wait for each logarithm."""
    return is_queued(node) or node.operation == "exponential"


def _stage(program: Program, levels: list[int], level: int, rows: dict[int, int], wanted: dict[int, int]) -> Update:
    graph, values = Graph(), dict[int, Any]()
    for index, node in enumerate(program.nodes):
        if index in rows and (levels[index] < level or is_queued(node)):
            values[index] = graph.input(STATES, rows[index]).index
        elif levels[index] == level or not node.operands:
            values[index] = graph.add(node._replace(operands=tuple(values[one] for one in node.operands)))
    return Update(tuple(wanted), graph.program([Expression(graph, values[index]) for index in wanted.values()]))

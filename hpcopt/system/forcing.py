"""Splits off the part of a program that depends on the time alone, such as a season or the weather.

That part is the same in all lanes, so it can be computed for several times at once.
"""

from collections.abc import Collection

from hpcopt.system.graph import FORCING, STATES, TIME, Expression, Graph, Node, Program


def split(program: Program, fixed: Collection[int], spacing: int) -> tuple[Program, Program]:
    """Return the forcing, and a program that reads its outputs from every `spacing`-th input of FORCING.

    `fixed` are the groups of inputs that are the same in all lanes and at all times.
    """
    groups: list[set[int]] = []
    whole, rest, forcing = Graph(), Graph(), dict[int, int]()
    for node in program.nodes:
        own = {node.detail[0]} - set(fixed) if node.operation == "input" else set()
        own |= {STATES} if node.operation == "call" else set()  # Opaque code may give another result at each call.
        groups.append(own.union(*(groups[operand] for operand in node.operands)))
        whole.add(node)
    places: dict[int, int] = {}

    def place(index: int) -> int:
        if groups[index] == {TIME} and program.nodes[index].operands:
            return rest.add(Node("input", (), (FORCING, spacing * forcing.setdefault(index, len(forcing)))))
        return places[index]

    for index, node in enumerate(program.nodes):
        if groups[index] != {TIME} or not node.operands:
            places[index] = rest.add(node._replace(operands=tuple(map(place, node.operands))))
    remaining = rest.program([Expression(rest, place(output)) for output in program.outputs])
    return whole.program([Expression(whole, index) for index in forcing]), remaining

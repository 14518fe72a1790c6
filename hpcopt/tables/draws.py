"""A table of draws: a column for each parameter and a row for each draw, as samplers such as Stan write one."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from hpcopt.errors import shorten, suggest
from hpcopt.tables.advice import with_advice
from hpcopt.tables.files.headers import read_table
from hpcopt.tables.numbers import Numbers
from hpcopt.tables.options import TableSource
from hpcopt.tables.table import Table, listed

_NAME = re.compile(r"(\.?[^\W\d]\w*)(?:\[([\d, ]+)\]|\.([\d.]+))?")
_BOOKKEEPING = re.compile(r"(?i)\w+__|\.?(chain|draw|iter|iteration|sample)")


class DrawTable(NamedTuple):
    names: list[str]  # These are spelt as the problem spells them.
    rows: np.ndarray
    row_numbers: list[int]
    notes: list[str]


def read_draws(source: TableSource, known: Collection[str]) -> DrawTable:
    """`known` are the problem's parameters, with each entry of an array by itself, such as `beta[0]`."""

    def is_header(cells: list[str]) -> bool:
        return any(map(_NAME.fullmatch, cells)) and all(_NAME.fullmatch(cell) for cell in cells if cell)

    def read(given: list[TableSource]) -> DrawTable:
        table = read_table(given[0], is_header, "a row of parameter names, such as beta, gamma.", one_column=True)
        table.note_summaries()
        columns = _columns(table, known)
        numbers = Numbers(table, ((row.number, row.cells[at]) for row in table.rows for at in columns.values()))
        rows = [[numbers.number(row.number, row.cells[at], at) for at in columns.values()] for row in table.rows]
        if len(rows) < 2:
            raise table.error(None, "expected a row for each draw, and at least two of them.")
        return DrawTable(list(columns), np.array(rows), [row.number for row in table.rows], table.notes)

    def describe(found: DrawTable) -> str:
        return "gives first " + listed(
            f"{name} = {one:g}" for name, one in zip(found.names, found.rows[0], strict=True)
        )

    return with_advice(read, [source], describe)


def _columns(table: Table, known: Collection[str]) -> dict[str, int]:
    """A sampler's output has further columns, such as the noise's. In any other table, those may be mistakes."""
    columns, others = dict[str, int](), list[str]()
    for index, (heading, name) in enumerate(zip(table.headings, _counted_from_zero(table, known), strict=True)):
        alike = [name] if name in known else [one for one in known if one.casefold() == name.casefold()]
        if len(alike) == 1 and columns.setdefault(alike[0], index) != index:
            raise table.error(table.header.number, f"two columns stand for {alike[0]}. Remove or rename one.")
        if len(alike) != 1 and heading and not _BOOKKEEPING.fullmatch(heading):
            others.append(heading)
    undrawn, is_sampled = [one for one in known if one not in columns], any(map(_BOOKKEEPING.fullmatch, table.headings))
    for heading in others:
        if (advice := suggest(heading, undrawn)).startswith("Did you") or not (is_sampled and columns):
            fault = f"the column {shorten(heading)} is not a parameter of the problem. Rename or remove it."
            raise table.error(table.header.number, f"{fault} {advice}")
    if not columns:
        raise table.error(table.header.number, "no column is a parameter of the problem.")
    if others:
        table.note(f"left out {listed(map(repr, others))}, since the problem has no such parameters")
    return columns


def _counted_from_zero(table: Table, known: Collection[str]) -> list[str]:
    """Stan and R count entries from 1, and Python from 0. The first or the last entry of an array tells which it is."""
    parts = list[tuple[str, tuple[int, ...]]]()
    for heading in table.headings:
        name, *digits = found.groups("") if (found := _NAME.fullmatch(heading)) else (heading,)
        parts.append((name, tuple(map(int, re.findall(r"\d+", "".join(digits))))))

    def spelt(name: str, place: tuple[int, ...], first: int) -> str:
        return f"{name}[{','.join(str(one - first) for one in place)}]" if place else name

    firsts, folded = dict[str, int](), {one.casefold() for one in known}
    for name in dict.fromkeys(name for name, place in parts if place):
        places = [place for other, place in parts if other == name and place]
        fitting = [first for first in (0, 1) if all(spelt(name, one, first).casefold() in folded for one in places)]
        if len(fitting) == 2:
            doubt = f"the entries of {name} may be counted from 0 or from 1. Give a column for each of them."
            raise table.error(table.header.number, doubt)
        firsts[name] = fitting[0] if fitting else 0
    return [spelt(name, place, firsts.get(name, 0)) for name, place in parts]

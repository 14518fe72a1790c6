"""Solves linear systems in every lane, with work in proportion to the entries that are not always 0.

There is no pivoting, so that all lanes do the same. If that harms a step, its error is large, and a shorter one makes
the diagonal dominant.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.functions import pointer_at
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import offset
from hpcopt.kernels.vectors import fma, larger


class Pattern(NamedTuple):
    """The entries of both factors, row by row. Within a row, the columns come in the order of elimination."""

    order: Any
    first: Any  # These three give each row's first entry, the one on its diagonal, and the one after its last.
    diagonal: Any
    last: Any
    entries: Any  # This square table has the number of each entry, or -1.
    columns: Any


def pattern_of(read: Sequence[set[int]]) -> Pattern:
    """Take the columns of each row, and order the rows so that elimination fills in few entries (Markowitz, 1957)."""
    size = len(read)
    filled, is_left, order = np.eye(size, dtype=bool), np.ones(size, bool), []
    for row, columns in enumerate(read):
        filled[row, list(columns)] = True
    across, down = filled.sum(axis=1) - 1, filled.sum(axis=0) - 1
    for _ in range(size):
        order.append(pivot := int(np.where(is_left, across * down, size**2).argmin()))
        is_left[pivot] = False
        rows, others = np.flatnonzero(filled[:, pivot] & is_left), np.flatnonzero(filled[pivot] & is_left)
        is_new = ~filled[block := np.ix_(rows, others)]
        across[rows] += is_new.sum(axis=1) - 1
        down[others] += is_new.sum(axis=0) - 1
        filled[block] = True
    rows, places = np.nonzero(filled[:, order])
    entries, last = np.full((size, size), -1), np.cumsum(filled.sum(axis=1))
    entries[rows, np.array(order)[places]] = np.arange(len(rows))
    return Pattern(np.array(order), last - filled.sum(axis=1), np.diag(entries), last, entries, np.array(order)[places])


def packed(pattern: Pattern) -> np.ndarray:
    return np.concatenate([np.ravel(part) for part in pattern], dtype=np.int64)


def pattern_at(address: int, size: int) -> Pattern:
    """Undo `packed` in a kernel."""
    words = pointer_at(address, np.dtype(np.int64))
    return Pattern(*(offset(words, part * size) for part in (0, 1, 2, 3, 4, 4 + size)))


def factorise(pattern: Pattern, size: int, lanes: Any, matrix: int, work: int, shift: Any) -> Any:
    """Factor `shift` less the matrix in place, with the pivots inverted. Return how far the pivots are from `shift`."""
    keep_loops_rolled()
    furthest = 0.0 * shift
    for place in range(size):
        row = pattern.order[place]
        for entry in range(pattern.first[row], pattern.last[row]):
            lanes[work + pattern.columns[entry]] = 0.0 - lanes[matrix + entry]
        for entry in range(pattern.first[row], pattern.diagonal[row]):
            earlier = pattern.columns[entry]
            factor = 0.0 - lanes[work + earlier] * lanes[matrix + pattern.diagonal[earlier]]
            lanes[work + earlier] = factor
            for other in range(pattern.diagonal[earlier] + 1, pattern.last[earlier]):
                column = work + pattern.columns[other]
                lanes[column] = fma(factor, lanes[matrix + other], lanes[column])
        furthest = larger(furthest, abs(lanes[work + row]))
        lanes[work + row] = 1.0 / (lanes[work + row] + shift)
        for entry in range(pattern.first[row], pattern.last[row]):
            lanes[matrix + entry] = lanes[work + pattern.columns[entry]]
    return furthest


def substitute(pattern: Pattern, size: int, lanes: Any, matrix: int, x: int) -> None:
    """Replace the right-hand side in the rows from `x` by the solution."""
    keep_loops_rolled()
    for place in range(size):
        row = pattern.order[place]
        total = lanes[x + row]
        for entry in range(pattern.first[row], pattern.diagonal[row]):
            total = fma(lanes[matrix + entry], lanes[x + pattern.columns[entry]], total)
        lanes[x + row] = total
    for place in range(size - 1, -1, -1):
        row = pattern.order[place]
        total = lanes[x + row]
        for entry in range(pattern.diagonal[row] + 1, pattern.last[row]):
            total = fma(0.0 - lanes[matrix + entry], lanes[x + pattern.columns[entry]], total)
        lanes[x + row] = total * lanes[matrix + pattern.diagonal[row]]

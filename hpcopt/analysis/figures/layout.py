"""Which dimension goes across, up, into colour and into panels."""

import math
from typing import NamedTuple

import numpy as np

from hpcopt.analysis.figures.style import COLOURS
from hpcopt.analysis.selection import Dimension, locate
from hpcopt.analysis.wording import setting
from hpcopt.errors import InputError, shorten

MOST_PANELS, MOST_LINES = 24, 25


class Side(NamedTuple):
    dim: int
    name: str  # The name is the dimension's, or that of one of its columns.

    def values(self, dims: list[Dimension]) -> np.ndarray:
        return dims[self.dim].columns.get(self.name, dims[self.dim].indices)

    def word(self, dims: list[Dimension]) -> str:
        """Return the word that NaN stands for among the values, such as "auto"."""
        return setting(dims[self.dim].unnumbered.get(self.name))


class Arrangement(NamedTuple):
    across: list[Side]  # Sampled points have several sides, with a panel for each.
    up: Side | None  # None if the value itself goes up
    series: int | None
    facets: list[int]


def arrange(dims: list[Dimension], x: str | None, y: str | None) -> Arrangement | None:
    """Give each dimension its role in the figure. Return None if only one value is left to show."""
    free = [position for position, dim in enumerate(dims) if len(dim) > 1]
    across, up = [named_side(dims, "x", x)] if x else [], named_side(dims, "y", y) if y else None
    if across and across[0] == up:
        raise InputError(f"x and y are both {shorten(x)}; expected two different axes")
    if not across and up:
        others = [side for position in free for side in _sides(dims, position) if side != up]
        across, up = (others[:1], up) if others else ([up], None)
    elif not across:
        if not free:
            return None
        across, up = _default(dims, free)
    rest = [position for position in free if position not in (across[0].dim, up.dim if up else None)]
    on_grid = [position for position in rest if dims[position].on_grid]
    series = max(on_grid, key=lambda position: len(dims[position])) if on_grid and not up else None
    facets = sorted((position for position in rest if position != series), key=lambda at: dims[at].on_grid)
    return Arrangement(across, up, series, facets)


def named_side(dims: list[Dimension], option: str, name: str) -> Side:
    return Side(locate(dims, name, f"cannot use {shorten(name)} as {option}"), name)


def _sides(dims: list[Dimension], position: int) -> list[Side]:
    dim = dims[position]
    return [Side(position, name) for name in ([dim.leader] if dim.leader else dim.columns)]


def _default(dims: list[Dimension], free: list[int]) -> tuple[list[Side], Side | None]:
    own = [position for position in free if dims[position].is_numeric and not dims[position].on_grid]
    if own:
        return _sides(dims, own[-1]), _sides(dims, own[-2])[0] if len(own) > 1 else None
    for position in free:
        if dims[position].is_sampled:
            sides = _sides(dims, position)
            return (sides[:1], sides[1]) if len(sides) == 2 else (sides[:MOST_PANELS], None)
    ranked = sorted(free, key=lambda at: (not dims[at].on_grid, not dims[at].is_numeric, -len(dims[at])))
    if len(ranked) == 1 or not dims[ranked[1]].on_grid:
        return _sides(dims, ranked[0]), None
    first, second = dims[ranked[0]], dims[ranked[1]]
    has_few_labels = not second.is_numeric and len(second) <= len(COLOURS)
    # Curves compare a third axis better than panels of maps that are almost all interpolation.
    is_thin_map = len(second) == 2 and len(ranked) > 2 and dims[ranked[2]].on_grid
    if first.is_numeric and (has_few_labels or is_thin_map):
        return _sides(dims, ranked[0]), None
    return _sides(dims, min(ranked[:2])), _sides(dims, max(ranked[:2]))[0]


def thinned(dims: list[Dimension], layout: Arrangement, keep: tuple[int, ...] | None = None) -> list[np.ndarray]:
    """The positions to draw along each dimension: in order of value, evenly spread where there are too many."""
    sizes = [len(dim) for dim in dims]
    if layout.series is not None:
        sizes[layout.series] = min(sizes[layout.series], MOST_LINES if dims[layout.series].is_numeric else len(COLOURS))
    while len(layout.across) * math.prod(sizes[at] for at in layout.facets) > MOST_PANELS:
        longest = max(layout.facets, key=lambda at: (dims[at].on_grid and sizes[at] > 1, sizes[at]))
        sizes[longest] = min(sizes[longest] - 1, MOST_PANELS)
    chosen = []
    for position, (dim, size) in enumerate(zip(dims, sizes, strict=True)):
        order = np.argsort(dim.values, kind="stable") if dim.is_numeric else np.arange(len(dim))
        ranks = np.linspace(0, len(dim) - 1, size).round().astype(int)
        if keep:
            rank = np.flatnonzero(order == keep[position])[0]
            ranks[np.argmin(np.abs(ranks - rank))] = rank
        chosen.append(order[ranks])
    return chosen


def thinning_notes(dims: list[Dimension], shown: list[Dimension]) -> list[str]:
    return [
        f"Showing {len(part):,} of the {len(whole):,} values of {whole.name}; select others to see them."
        for whole, part in zip(dims, shown, strict=True)
        if len(part) < len(whole)
    ]

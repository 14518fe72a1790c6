"""Countries and the travel between them. The compiled functions take `Countries` as raw pointers."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.becodis.model import filtered
from hpcopt.kernels.memory import aligned, offset


class Countries(NamedTuple):
    """The first `own` countries have parameters of their own. The rest, if any, share one further set."""

    size: int
    own: int
    sets: int
    width: int  # A row with a number for each country is padded to this length.
    inhabitants: np.ndarray
    births: np.ndarray  # This and `mortality` are per person and day.
    mortality: np.ndarray
    counts: np.ndarray  # These are each country's cumulative cases and deaths on day 0.
    travel: np.ndarray  # Entry (from, to) is the share of a country that leaves each day at mobility 1.
    travel_by_set: np.ndarray  # This is `travel`, summed over the destinations that share a set of parameters.
    busiest: float  # This is the largest share that leaves any country.


def link(own: int, inhabitants: Any, births: Any, mortality: Any, counts: Any, travellers: Any = None) -> Countries:
    """`travellers[i, j]` is the number of people going from i to j per day at mobility 1."""
    arrays = [np.array(values, float, order="C") for values in (inhabitants, births, mortality, counts)]
    size = width = len(inhabitants)
    sets = min(size, own + 1)
    travel = by_set = np.empty((0, 0))
    if travellers is not None:
        width += -size % 32
        travel = aligned(size * width).reshape(size, width)
        travel[:, :size] = travellers / arrays[0][:, None]
        np.fill_diagonal(travel, 0.0)
        by_set = np.add.reduceat(travel, np.arange(sets), axis=1)
    people, born, dying, first = arrays
    busiest = float(travel.sum(axis=1).max(initial=0.0))
    return Countries(size, own, sets, width, people, born, dying, first, travel, by_set, busiest)


def _depart(world: Any, origin: int, mobile: float, m: Any, arrivals: Any) -> float:
    """Add those who leave one country to `arrivals`, not yet damped by their destination, and return their number."""
    leaving, routes = mobile * m[min(origin, world.own)], offset(world.travel, origin * world.width)
    for to in range(world.width):
        arrivals[to] += leaving * routes[to]
    share = 0.0
    for group in range(world.sets):
        share += m[group] * world.travel_by_set[origin * world.sets + group]
    return leaving * share


def _arrive(world: Any, people: Any, m: Any, arrivals: Any) -> None:
    for country in range(world.own):
        people[country] += m[country] * arrivals[country]
        arrivals[country] = 0.0
    shared = m[world.sets - 1]
    for country in range(world.width):
        people[country] += shared * arrivals[country]
        arrivals[country] = 0.0


def move_exposed(
    world: Any, exposed: Any, gain: Any, awake: Any, count: int, span: float, by_set: Any, arrivals: Any
) -> None:
    """`span` is days times mobility, `by_set` holds m and ε, and `arrivals` is a row of zeros to work in.

    `gain` is what each awake country gained in the last move. Half of it foretells the middle of this one, without
    which spread from one importing country to the next would lag by half a step.
    """
    m, epsilon = by_set
    for k in range(count):
        origin = awake[k]
        mobile = filtered(exposed[origin] + gain[k] / 2, epsilon[min(origin, world.own)])
        gain[k] = -exposed[origin]
        if mobile > 0.0:
            exposed[origin] -= _depart(world, origin, span * mobile, m, arrivals)
    _arrive(world, exposed, m, arrivals)
    for k in range(count):
        gain[k] += exposed[awake[k]]


def move_susceptible(world: Any, susceptible: Any, span: float, m: Any, arrivals: Any) -> None:
    for origin in range(world.size):
        susceptible[origin] -= _depart(world, origin, span * susceptible[origin], m, arrivals)
    _arrive(world, susceptible, m, arrivals)

"""Single adaptive solves with their counts, and references from scipy."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from hpcopt.simulation.simulator import Simulator
from hpcopt.stepping import layout


class Solved(NamedTuple):
    values: np.ndarray  # shaped (set, time, quantity)
    records: np.ndarray
    failures: list[str]

    def count(self, name):
        return self.records[:, getattr(layout, name) - layout.FIRST]


def solved(model, times, sets=({},), **shared):
    simulator = Simulator(model)
    values = model.defaults() | {name: one.default for name, one in simulator.accuracy.items()} | shared
    records = np.array([simulator.record(values | one) for one in sets])
    found = simulator.solve(simulator.options(values, np.array(times, float)), records)
    return Solved(found, records, list(map(simulator.failure, records)))


def in_pieces(rates, start, times, stops=(), method="DOP853", rtol=1e-12):
    """Solve anew from each stop. `rates` also gets the middle of its piece, by which it is to take its branches."""
    y, found, times = np.array(start, float), [], np.array(times, float)
    for begin, end in itertools.pairwise(np.unique([0, *(one for one in stops if one < times[-1]), times[-1]])):
        wanted = np.append(times[(times >= begin) & (times < end)], end)
        piece = solve_ivp(rates, (begin, end), y, method, wanted, args=((begin + end) / 2,), rtol=rtol, atol=1e-14)
        *inside, y = piece.y.T
        found += inside
    return np.array([*found, y])

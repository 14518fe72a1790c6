"""A model with a loop that cannot be traced, so that numba must compile it."""

import hpcopt


def doubling(state, control, p):
    (infected,), wards = state, 1.0
    while 10 * wards < infected:
        wards *= 2
    return (infected * 1.5 * (1 - control[0]),), wards + 10 * control[0] ** 2


wards = hpcopt.DiscreteModel(doubling, states={"I": 50}, controls={"u": (0, 0.5)}, parameters={"horizon": 20})

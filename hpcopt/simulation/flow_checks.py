"""Looks in the solution of a compartment model's differential equations for a flow that cannot be."""

import numpy as np

from hpcopt.models.compartments import FlowModel
from hpcopt.simulation.simulator import Simulator
from hpcopt.usercode.arguments import Values

_SLACK = 1e-5  # A state or a counter may be off by this share of the largest state, for all that the integrator knows.


def impossible_flow(simulator: Simulator, values: Values, times: np.ndarray, solved: np.ndarray, reached: float) -> str:
    """Name any flow that is negative or NaN, or that leaves an empty state. A failed solve has `reached` some time."""
    if not isinstance(model := simulator.model, FlowModel):
        return ""
    p, states = model.numpy_arguments(values), solved[:, : model.states.size]
    if has_failed := np.isnan(states).any():
        times = np.linspace(0, reached * (1 - 1e-6), 100)
        states = simulator.solve(simulator.options(values, times), simulator.record(values)[None])[0]
        states = np.where(np.isnan(states), model.initial_state(values)[0], states)[:, : model.states.size]
        states[0] = model.initial_state(values)
    counters = len(model.transitions)
    slack, falls = _SLACK * np.abs(states[:, :-counters]).max(), -np.diff(states[:, -counters:], axis=0)
    suspects = np.flatnonzero((states[1:] < -slack).any(axis=1) | (falls > slack).any(axis=1))[:1]
    trials = [(states[row], times[row]) for first in suspects for row in (first, first + 1)]
    if has_failed:  # The rates may be NaN just beyond where the solve has stopped.
        trials += [(states[0], 0.0), (states[-1] + 1e-3 * (states[-1] - states[-2]), reached * (1 + 1e-5))]
    for state, t in trials:
        rates = model.flow_rates(state, np.empty(0), p, t)
        if found := model.flow_fault(np.where(abs(rates) * times[-1] < 0.1 * slack, 0, rates), state, t, -slack):
            return found
    return ""

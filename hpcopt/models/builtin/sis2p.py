"""SIS in two patches, with travel limits, treatment and distancing (Alpízar and Gordillo, model B)."""

from typing import Any

import numpy as np

from hpcopt.models.discrete import DiscreteModel
from hpcopt.parameters import non_negative, probability


def patch(s: float, i: float, d: float, tau: float, f: float, p: Any) -> Any:
    """Infection and recovery within one patch, and its running cost."""
    prevalence = i / (s + i)
    escape = np.exp(-p.beta * (1 - f) * prevalence)
    infected = (1 - escape) * s + p.persistence * tau * i
    cost = (
        p.cost_prevalence * prevalence**2
        + p.cost_distancing * f**2
        + p.cost_treatment * (1 - tau) ** 2
        + p.cost_travel * (d - p.travel) ** 2
    )
    return p.survival * (s + i - infected), p.survival * infected, cost


def step(state: Any, control: Any, p: Any) -> Any:
    s_x, i_x, s_y, i_y = state
    d_x, d_y, tau_x, tau_y, f_x, f_y = control
    s_x, i_x, cost_x = patch(s_x, i_x, d_x, tau_x, f_x, p)
    s_y, i_y, cost_y = patch(s_y, i_y, d_y, tau_y, f_y, p)
    s_net, i_net = p.travel * (s_x - s_y), d_x * i_x - d_y * i_y
    return (s_x - s_net, i_x - i_net, s_y + s_net, i_y + i_net), cost_x + cost_y


def final(state: Any, p: Any) -> Any:
    s_x, i_x, s_y, i_y = state
    return (i_x / (s_x + i_x)) ** 2 + (i_y / (s_y + i_y)) ** 2


problem = DiscreteModel(
    step,
    final=final,
    states={"S_x": "susceptible_x", "I_x": "infected_x", "S_y": "susceptible_y", "I_y": "infected_y"},
    controls={
        **dict.fromkeys(["d_x", "d_y"], ("min_travel", "travel")),
        **dict.fromkeys(["tau_x", "tau_y"], ("min_tau", 1)),
        **dict.fromkeys(["f_x", "f_y"], (0, "max_distancing")),
    },
    no_control={"d_x": "travel", "d_y": "travel", "tau_x": 1, "tau_y": 1},
    parameters={
        "horizon": 50,
        "susceptible_x": non_negative(1500),
        "susceptible_y": non_negative(1500),
        "infected_x": non_negative(10),
        "infected_y": non_negative(0),
        "beta": non_negative(1.94),
        "survival": probability(1),
        "persistence": probability(6 / 7),
        "min_travel": probability(0.001),
        "travel": probability(0.03),
        "min_tau": probability(0.95),
        "max_distancing": probability(0.2),
        "cost_prevalence": non_negative(1),
        "cost_distancing": non_negative(0.04),
        "cost_treatment": non_negative(0.004),
        "cost_travel": non_negative(0.0004),
    },
    best_known=50.2170566977095,
)

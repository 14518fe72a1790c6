"""SIR in one population, with treatment of the susceptible (Fallas-Monge et al.)."""

from typing import Any

from hpcopt.models.discrete import DiscreteModel
from hpcopt.parameters import non_negative, probability


def step(state: Any, control: Any, p: Any) -> Any:
    s, i, r = state
    (u,) = control
    untreated = s * (1 - u)
    infections = p.beta * untreated * i
    cost = i + p.cost_quadratic * u**2 + p.cost_linear * u
    return (untreated - infections, i + infections - p.death * i, r + u * s), cost


def final(state: Any, p: Any) -> Any:
    return state[1]


problem = DiscreteModel(
    step,
    final=final,
    states={"S": "susceptible", "I": "infected", "R": 0},
    controls={"u": (0, "max_treated")},
    parameters={
        "horizon": 15,
        "susceptible": non_negative(100),
        "infected": non_negative(5),
        "beta": non_negative(0.02),
        "death": probability(0.01),
        "max_treated": probability(0.8),
        "cost_quadratic": non_negative(20),
        "cost_linear": non_negative(1),
    },
    best_known=144.660452399522,
)

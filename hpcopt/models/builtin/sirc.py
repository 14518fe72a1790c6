"""Influenza with cross-immunity, in continuous time (Stachowiak and Szajowski). Rates are per year."""

from typing import Any

from hpcopt.models.continuous import ContinuousModel
from hpcopt.parameters import OneOf, non_negative, probability
from hpcopt.usercode.arguments import Values

STAGES = {"start": [1 - 1e-6, 1e-6, 0.0, 0.0], "developed": [0.99, 0.005, 0.003, 0.002]}


def rates(state: Any, control: Any, p: Any) -> Any:
    s, i, r, c = state
    u, v = control
    infections, contacts = p.beta * s * i, p.beta * c * i
    protected, treated = p.efficacy_u * s * u, p.efficacy_v * i * v
    ds = p.mu * (1 - s) - infections + p.gamma * c - protected
    di = infections + p.sigma * contacts - (p.mu + p.recovery) * i - treated
    dr = (1 - p.sigma) * contacts + p.recovery * i - (p.mu + p.delta) * r + protected + treated
    dc = p.delta * r - contacts - (p.mu + p.gamma) * c
    return (ds, di, dr, dc), p.cost_susceptible * s + p.cost_infected * i + p.cost_u * u**2 + p.cost_v * v**2


class Sirc(ContinuousModel):
    def initial_state(self, values: Values) -> list[float]:
        return STAGES[values["stage"]]


problem = Sirc(
    rates,
    states=dict(zip("SIRC", STAGES["start"], strict=True)),
    controls={"u": (0, "max_u"), "v": (0, "max_v")},
    parameters={
        "stage": OneOf("start", tuple(STAGES)),
        "mu": non_negative(1 / 75),
        "gamma": non_negative(0.5),
        "recovery": non_negative(73),
        "delta": non_negative(1),
        "beta": non_negative(146),
        "sigma": probability(0.078),
        "efficacy_u": non_negative(2),
        "efficacy_v": non_negative(2),
        "max_u": non_negative(0.9),
        "max_v": non_negative(0.9),
        "cost_susceptible": non_negative(0.001),
        "cost_infected": non_negative(0.997),
        "cost_u": non_negative(0.0005),
        "cost_v": non_negative(0.0005),
    },
)
problem.best_known = [({}, 0.003954643787), ({"stage": "developed"}, 0.008754296261)]
problem.tolerance = 4e-6  # This is 0.1 % of the smaller optimum.

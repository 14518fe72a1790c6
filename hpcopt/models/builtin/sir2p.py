"""SIR in two patches, with travel limits on the infected (Alpízar and Gordillo, model A).

A name such as s_xy counts residents of x who are now in y.
"""

from typing import Any

from hpcopt.models.discrete import DiscreteModel
from hpcopt.parameters import non_negative, probability


def infect(s: float, i: float, force: float, p: Any) -> Any:
    return s * (1 - force), i * (1 - p.removal) + s * force


def travel(home: float, away: float, leaving: float, returning: float) -> Any:
    net = leaving * home - returning * away
    return home - net, away + net


def final(state: Any, p: Any) -> Any:
    s_xx, s_xy, s_yy, s_yx, i_xx, i_xy, i_yy, i_yx = state
    in_x, in_y = i_xx + i_yx, i_yy + i_xy
    return (in_x / (s_xx + s_yx + in_x)) ** 2 + (in_y / (s_yy + s_xy + in_y)) ** 2


def step(state: Any, control: Any, p: Any) -> Any:
    s_xx, s_xy, s_yy, s_yx, i_xx, i_xy, i_yy, i_yx = state
    rho_xy, rho_yx, tau_xy, tau_yx = control
    cost = (
        p.cost_prevalence * final(state, p)
        + p.cost_return * ((tau_xy - p.travel_xy) ** 2 + (tau_yx - p.travel_yx) ** 2)
        + p.cost_leave * ((rho_xy - p.travel_xy) ** 2 + (rho_yx - p.travel_yx) ** 2)
    )
    force_x, force_y = p.beta * (i_xx + i_yx), p.beta * (i_yy + i_xy)
    (s_xx, i_xx), (s_yx, i_yx) = infect(s_xx, i_xx, force_x, p), infect(s_yx, i_yx, force_x, p)
    (s_yy, i_yy), (s_xy, i_xy) = infect(s_yy, i_yy, force_y, p), infect(s_xy, i_xy, force_y, p)
    s_xx, s_xy = travel(s_xx, s_xy, p.travel_xy, p.travel_yx)
    s_yy, s_yx = travel(s_yy, s_yx, p.travel_yx, p.travel_xy)
    i_xx, i_xy = travel(i_xx, i_xy, rho_xy, tau_yx)
    i_yy, i_yx = travel(i_yy, i_yx, rho_yx, tau_xy)
    return (s_xx, s_xy, s_yy, s_yx, i_xx, i_xy, i_yy, i_yx), cost


_USUAL_TRAVEL = {"rho_xy": "travel_xy", "rho_yx": "travel_yx", "tau_xy": "travel_xy", "tau_yx": "travel_yx"}

problem = DiscreteModel(
    step,
    final=final,
    states={
        **{"S_xx": "susceptible_x", "S_xy": 0, "S_yy": "susceptible_y", "S_yx": 0},
        **{"I_xx": "infected_x", "I_xy": 0, "I_yy": "infected_y", "I_yx": 0},
    },
    controls={name: ("min_travel", usual) for name, usual in _USUAL_TRAVEL.items()},
    no_control=_USUAL_TRAVEL,
    parameters={
        "horizon": 30,
        "susceptible_x": non_negative(1500),
        "susceptible_y": non_negative(1000),
        "infected_x": non_negative(1),
        "infected_y": non_negative(0),
        "beta": non_negative(0.001),
        "removal": probability(0.44),
        "min_travel": probability(0.001),
        "travel_xy": probability(0.03),
        "travel_yx": probability(0.02),
        "cost_prevalence": non_negative(1),
        "cost_return": non_negative(0.2),
        "cost_leave": non_negative(0.2),
    },
    best_known=4.52338522907883,
)

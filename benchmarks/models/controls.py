"""Control problems with constraints, age groups and switches, and their optima. The tests use them too.

The optima are those that CasADi and IPOPT find with the same knots and Runge-Kutta steps, unless a source is named.
"""

import math

import numpy as np

import hpcopt


def distancing(state, control, p):
    s, i = state
    infections = p.beta * (1 - control[0]) * s * i
    return (-infections, infections - 0.2 * i), control[0]


hospital_cap = hpcopt.ContinuousModel(
    distancing,
    states={"S": 0.99, "I": 0.01},
    controls={"u": (0, 0.8)},
    parameters={"beta": 0.5, "cap": 0.05, "duration": 120, "knots": 61, "substeps": 4},
    path_constraints=lambda state, control, p: state[1] / p.cap - 1,
)


def vaccinating(state, control, p):
    """Lenhart and Workman, "Optimal control applied to biological models" (2007), with the doses added up."""
    s, e, i, n, _ = state
    (u,) = control
    infections = p.c * s * i
    rates = 0.525 * n - 0.5 * s - infections - u * s, infections - e, 0.5 * e - 0.8 * i, 0.025 * n - 0.2 * i, u * s
    return rates, 0.1 * i + u**2


_PEOPLE = {"states": {"S": 1000, "E": 100, "I": 50, "N": 1165, "doses": 0}, "controls": {"u": (0, 0.9)}}
_YEARS = {"duration": 20, "knots": 41, "substeps": 5}
vaccination = hpcopt.ContinuousModel(vaccinating, **_PEOPLE, parameters={"c": 1e-4, **_YEARS})
vaccine_budget = hpcopt.ContinuousModel(
    vaccinating, **_PEOPLE, parameters={"c": 1e-3, **_YEARS}, final_constraints=lambda state, p: state[4] / 2500 - 1
)


def by_age(state, control, p):
    s, i = state
    (v,) = control
    infections = p.q * s * (p.contacts @ i)
    return (-infections - v * s, infections - i / 5), p.weights @ i + 100 * (v**2).sum()


def age_model(groups, **constraints):
    """The contacts are synthetic."""
    gaps = np.abs(np.subtract.outer(np.arange(groups), np.arange(groups)))
    arrays = {"contacts": 0.3 + 2 * np.exp(-gaps / 2), "weights": np.geomspace(0.1, 30, groups)}
    return hpcopt.ContinuousModel(
        by_age,
        states={"S": np.full(groups, 0.999), "I": np.full(groups, 0.001)},
        controls={"v": (np.zeros(groups), np.full(groups, 0.05))},
        parameters={"q": 0.04, **arrays, "duration": 120, "substeps": 10},
        **constraints,
    )


age_groups = age_model(16)
shared_supply = age_model(16, path_constraints=lambda state, control, p: control[0].sum() / 0.2 - 1)


def written_out(groups):
    """The same equations as `age_model`, with a line for each group and the matrix as constants."""
    p, each = age_model(groups).defaults(), range(groups)
    contacts, weights = p["contacts"].array.tolist(), p["weights"].array.tolist()

    def total(factors, name):
        return " + ".join(f"{factor!r} * {name}{a}" for a, factor in enumerate(factors))

    slopes = [*(f"-n{a} - v{a} * s{a}" for a in each), *(f"n{a} - i{a} / 5" for a in each)]
    lines = [
        "def rates(state, control, p):",
        *(f"    s{a}, i{a}, v{a} = state[{a}], state[{groups + a}], control[{a}]" for a in each),
        *(f"    n{a} = p.q * s{a} * ({total(contacts[a], 'i')})" for a in each),
        f"    return ({', '.join(slopes)}), {total(weights, 'i')} + 100 * ({' + '.join(f'v{a}**2' for a in each)})",
    ]
    exec("\n".join(lines), scope := {"__name__": __name__})
    return hpcopt.ContinuousModel(
        scope["rates"],
        states={f"{name}{a}": start for name, start in (("S", 0.999), ("I", 0.001)) for a in each},
        controls={f"v{a}": (0, 0.05) for a in each},
        parameters={"q": 0.04, "duration": 120, "substeps": 10},
    )


def predation(state, control, p):
    """The Lotka-Volterra fishing problem of mintOC. No on/off control costs less than 1.34408."""
    (a, b), (w,) = state, control
    return (a - a * b - 0.4 * a * w, -b + a * b - 0.2 * b * w), (a - 1) ** 2 + (b - 1) ** 2


fishing = hpcopt.ContinuousModel(
    predation,
    states={"a": 0.5, "b": 0.7},
    controls={"w": (0, 1)},
    parameters={"duration": 12, "knots": 61, "substeps": 2, "interpolation": "constant", "resolution": 1},
)

# From the CEC 2006 suite. Under 0.01 % of its box is feasible.
g06 = hpcopt.CostFunction(
    lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3,
    [(13, 100), (0, 100)],
    constraints=lambda x: (100 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2, (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81),
)


def seasonal(state, control, p, t):
    (s, e, i), (u,) = state, control
    infections = 1241 * (1 + 0.1 * math.cos(2 * math.pi * t)) * s * i
    return (0.02 - infections - (0.02 + u) * s, infections - 45.645 * e, 45.625 * e - 73.02 * i), 1000 * i + 10 * u**2


# The default substeps are too coarse for it.
measles = hpcopt.ContinuousModel(
    seasonal, states={"S": 0.06, "E": 0.001, "I": 0.001}, controls={"u": (0, 0.9)}, parameters={"duration": 10}
)

OPTIMA = {
    "hospital_cap": 18.835438,
    "vaccination": 13.396728,
    "vaccine_budget": 25.420256,
    "age_groups": 86.610948,
    "shared_supply": 172.60772,
    "g06": -6961.81388,
}

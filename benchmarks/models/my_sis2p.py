"""sis2p as a user might copy it from its equations, with plain math.exp."""

import math

import hpcopt


def within(s, i, tau, f, p):
    g, k = math.exp(-p.beta * (1 - f) * (i / (s + i))), p.sigma * tau
    return p.gamma * (g * s + (1 - k) * i), p.gamma * ((1 - g) * s + k * i)


def prevalences(state, p):
    sx, ix, sy, iy = state
    return (ix / (sx + ix)) ** 2 + (iy / (sy + iy)) ** 2


def step(state, control, p):
    dx, dy, tau_x, tau_y, fx, fy = control
    sx, ix = within(state[0], state[1], tau_x, fx, p)
    sy, iy = within(state[2], state[3], tau_y, fy, p)
    cost = p.b1 * prevalences(state, p) + p.b2 * (fx**2 + fy**2) + p.b3 * ((1 - tau_x) ** 2 + (1 - tau_y) ** 2)
    cost += p.b4 * ((dx - p.d) ** 2 + (dy - p.d) ** 2)
    return (
        (1 - p.d) * sx + p.d * sy,
        (1 - dx) * ix + dy * iy,
        (1 - p.d) * sy + p.d * sx,
        (1 - dy) * iy + dx * ix,
    ), cost


problem = hpcopt.DiscreteModel(
    step,
    final=prevalences,
    states={"Sx": 1500, "Ix": 10, "Sy": 1500, "Iy": 0},
    controls={"dx": (0.001, "d"), "dy": (0.001, "d"), "tx": (0.95, 1), "ty": (0.95, 1), "fx": (0, 0.2), "fy": (0, 0.2)},
    parameters=dict(horizon=50, beta=1.94, gamma=1, sigma=6 / 7, d=0.03, b1=1, b2=0.04, b3=0.004, b4=0.0004),  # noqa: C408
    best_known=50.2170566977095,
)

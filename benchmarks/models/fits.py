"""The models of the reference fits, and the [fit] section of each. Their tables are in HPCOPT_DATA."""

import datetime
import math

import hpcopt


def flu_rates(state, p):
    s, i = state
    infections = p.beta * s * i / p.population
    return -infections, infections - p.gamma * i


flu = hpcopt.ContinuousModel(
    flu_rates,
    states={"S": 762, "I": 1},
    parameters={"beta": 1, "gamma": 0.5, "population": 763},
    derived={"R0": lambda p: p.beta / p.gamma},
)


def ebola_rates(state, p, t):
    s, e, i, r, _, _ = state
    infections = p.R0 / 5.61 * math.exp(-p.k * t) * s * i / (s + e + i + r)
    onsets, removals = e / 5.3, i / 5.61
    return -infections, infections - onsets, onsets - removals, (1 - p.f) * removals, p.f * removals, onsets


ebola = hpcopt.ContinuousModel(
    ebola_rates, states={"S": 999_999, "E": 0, "I": 1, "R": 0, "D": 0, "C": 1}, parameters={"R0": 1.5, "k": 0, "f": 0.7}
)


def pinene_rates(state, p):
    a, _, c, _, e = state
    return -(p.k1 + p.k2) * a, p.k1 * a, p.k2 * a - (p.k3 + p.k4) * c + p.k5 * e, p.k3 * c, p.k4 * c - p.k5 * e


pinene = hpcopt.ContinuousModel(
    pinene_rates,
    states={"y1": 100, "y2": 0, "y3": 0, "y4": 0, "y5": 0},
    parameters={f"k{n}": 1e-5 for n in range(1, 6)},
)

VOLUME, SHARE = 0.45 / 1.4, 0.107


def boehm_rates(state, p, t):
    a, b, aa, ab, bb, naa, nab, nbb = state
    k = 1.25e-7 * p.ph * math.exp(-p.deg * t)
    return (
        -2 * k * a * a - k * a * b + VOLUME * (2 * p.eo * naa + p.eh * nab),
        -2 * k * b * b - k * a * b + VOLUME * (2 * p.eo * nbb + p.eh * nab),
        k * a * a - p.io * aa,
        k * a * b - p.ih * ab,
        k * b * b - p.io * bb,
        p.io * aa / VOLUME - p.eo * naa,
        p.ih * ab / VOLUME - p.eh * nab,
        p.io * bb / VOLUME - p.eo * nbb,
    )


def all_a(state):
    return state[3] + SHARE * (state[0] + 2 * state[2])


def all_b(state):
    return state[3] + (1 - SHARE) * (state[1] + 2 * state[4])


boehm = hpcopt.ContinuousModel(
    boehm_rates,
    states={"A": 207.6 * 0.693, "B": 207.6 * 0.307} | dict.fromkeys(["AA", "AB", "BB", "nAA", "nAB", "nBB"], 0),
    parameters=dict.fromkeys(["deg", "eh", "eo", "ih", "io", "ph"], 1),
    outputs={
        "pSTAT5A_rel": lambda y, p: 100 * (y[3] + 2 * SHARE * y[2]) / all_a(y),
        "pSTAT5B_rel": lambda y, p: 100 * (y[3] + 2 * (1 - SHARE) * y[4]) / all_b(y),
        "rSTAT5A_rel": lambda y, p: 100 * all_a(y) / (all_a(y) + all_b(y)),
    },
)


def crauste_rates(state, p):
    naive, early, late, _, pathogen = state
    return (
        -p.mN * naive - p.dNE * pathogen * naive,
        p.dNE * pathogen * naive + (p.rE * pathogen - p.mEE * early - p.dEL) * early,
        p.dEL * early - (p.mLL * late + p.mLE * early + p.dLM) * late,
        p.dLM * late,
        (p.rP * pathogen - p.mPE * early - p.mPL * late - p.mP) * pathogen,
    )


CRAUSTE_RATES = ["dEL", "dLM", "dNE", "mEE", "mLE", "mLL", "mN", "mP", "mPE", "mPL", "rE", "rP"]
crauste = hpcopt.ContinuousModel(
    crauste_rates, states={"N": 8090, "E": 0, "L": 0, "M": 0, "P": 1}, parameters=dict.fromkeys(CRAUSTE_RATES, 1)
)


def logarithmic(start, stop):
    return {"start": start, "stop": stop, "scale": "log"}


def flu_fit(noise):
    free = {"beta": [0.1, 10], "gamma": logarithmic(0.01, 10)}
    return flu, {"data": "flu1978.csv", "time": "day", "free": free, "observe": {"in_bed": {"of": "I", "noise": noise}}}


def ebola_fit(country, free, **when):
    observe = {f"{country}_{name}": {"of": of, "noise": "poisson"} for name, of in (("Cases", "C"), ("Death", "D"))}
    free = {"R0": [1, 5], "k": [0, 0.1], "f": [0, 1]} | free
    return ebola, {"data": "ebola2014_althaus.csv", "time": "Date", "free": free, "observe": observe} | when


FITS = {
    "flu, normal": flu_fit("normal"),
    "flu, Poisson": flu_fit("poisson"),
    "flu, negative binomial": flu_fit("negative_binomial"),
    "Guinea": ebola_fit("Guinea", {}, start=datetime.date(2013, 12, 2)),
    "Sierra Leone": ebola_fit("SierraLeone", {"lead": [1, 150]}, lead="lead"),
    "pinene": (
        pinene,
        {
            "data": "pinene1973.csv",
            "time": "minutes",
            "free": dict.fromkeys(["k1", "k2", "k3", "k4", "k5"], logarithmic(1e-8, 1)),
            "observe": {name: {"of": name, "sd": 1} for name in pinene.state_names},
        },
    ),
    "Boehm": (
        boehm,
        {
            "data": "boehm2014.csv",
            "time": "time",
            "free": dict.fromkeys(["deg", "eh", "eo", "ih", "io", "ph"], logarithmic(1e-5, 1e5)),
            "observe": {name: {"of": name} for name in boehm.outputs},
        },
    ),
    "Crauste": (
        crauste,
        {
            "data": "crauste2017.csv",
            "time": "time",
            "free": {
                name: logarithmic(1e-10 if name in ("mLE", "mLL", "mPE") else 1e-5, 1000) for name in CRAUSTE_RATES
            },
            "observe": {
                name: {"of": name[0], "sd": f"{name}_sd"}
                for name in ("Naive", "EarlyEffector", "LateEffector", "Memory")
            },
        },
    ),
}

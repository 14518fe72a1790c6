"""Adaptive solves of 256 sets of parameters against scipy's odeint and heyoka, and fits of long chains.

The Ebola model is solved to 37 weekly times, and a drug model with 50 doses to 100 times. Each solver gets the loosest
tolerance on a ladder at which no value is off by more than a millionth of itself.
"""

import functools
import tempfile

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import odeint

import hpcopt
from benchmarks.fitting_peers import compiled_rates
from benchmarks.harness import Row, fastest
from benchmarks.models.fits import ebola, ebola_rates
from hpcopt.simulation.simulator import Simulator

TIMES, START = 7.0 * np.arange(38), ebola.start_values(ebola.defaults())
SETS = np.random.default_rng(1).uniform([1.3, 0.001, 0.5], [1.8, 0.004, 0.9], (256, 3))
UNITS = np.array([1e6, 1, 1, 1, 1, 1])
ERROR, LADDER = 1e-6, np.geomspace(1e-5, 1e-15, 61)


def absorbed(state, p):
    gut, blood, tissue = state
    uptake, exchange = p.absorption * gut, 0.3 * blood - 0.1 * tissue
    return -uptake, uptake - exchange - p.clearance * blood / (p.saturation + blood), exchange


# Doses of 100 come every 12 hours. The blood is sampled 2 and 11 hours after each.
DOSE_TIMES, SAMPLED = 12.0 * np.arange(50), np.array([2.0, 11.0])
DRUG_SETS = np.random.default_rng(1).uniform([0.5, 15, 20], [1.5, 25, 60], (256, 3))
drug = hpcopt.ContinuousModel(
    absorbed,
    states={"gut": 0, "blood": 0, "tissue": 0},
    parameters={"absorption": 1, "clearance": 20, "saturation": 40},
    events=[hpcopt.Event(lambda state, p: (state[0] + 100, state[1], state[2]), at=DOSE_TIMES)],
)


def ours(tolerance: float, model=ebola, times=TIMES[1:], names=("R0", "k", "f"), sets=SETS):
    simulator = Simulator(model)
    values = model.defaults() | {name: one.default for name, one in simulator.accuracy.items()} | {"rtol": tolerance}
    options, record = simulator.options(values, times), simulator.record(values)

    def solve():
        records = np.tile(record, (len(sets), 1))
        records[:, [simulator.slots[name] for name in names]] = sets
        return simulator.solve(options, records)

    return solve


def ours_with_doses(tolerance: float):
    times = (DOSE_TIMES[:, None] + SAMPLED).ravel()
    solve = ours(tolerance, drug, times, ("absorption", "clearance", "saturation"), DRUG_SETS)
    return lambda: solve()[:, :, 1]


@functools.cache
def _rates(model=ebola):
    return compiled_rates(model)


def scipy_with_doses(tolerance: float, size: float = 1):
    """The absolute tolerance is `size` times the relative one."""
    defaults, rates, span = drug.arguments(drug.defaults()), _rates(drug), np.array([0, *SAMPLED, 12])
    sets = [np.array(defaults._replace(absorption=a, clearance=c, saturation=s), float) for a, c, s in DRUG_SETS]

    def solve():
        found = np.empty((len(sets), len(DOSE_TIMES), len(SAMPLED)))
        for blood, p in zip(found, sets, strict=True):
            state = np.zeros(3)
            for dose in range(len(DOSE_TIMES)):
                state[0] += 100
                path = odeint(rates, state, span, (p,), rtol=tolerance, atol=size * tolerance)
                blood[dose], state = path[1:-1, 1], path[-1]
        return found.reshape(len(sets), -1)

    return solve


def scipy(tolerance: float, in_numba: bool = True):
    defaults = ebola.arguments(ebola.defaults())
    sets = [defaults._replace(R0=r, k=k, f=f) for r, k, f in SETS.tolist()]
    rates = _rates() if in_numba else lambda y, t, p: ebola_rates(y.tolist(), p, t)
    sets = [np.array(p, float) for p in sets] if in_numba else sets
    return lambda: np.array([odeint(rates, START, TIMES, (p,), rtol=tolerance, atol=tolerance)[1:] for p in sets])


def heyoka(tolerance: float, batch: int):
    """Its one tolerance is relative to the largest state, so it gets S in millions."""
    import heyoka as hy

    s, e, i, r, d, c = hy.make_vars(*"seirdc")
    infections = hy.par[0] / 5.61 * hy.exp(-hy.par[1] * hy.time) * s * i / (s + 1e-6 * (e + i + r))
    onsets, removals = e / 5.3, i / 5.61
    rates = [
        -1e-6 * infections,
        infections - onsets,
        onsets - removals,
        (1 - hy.par[2]) * removals,
        hy.par[2] * removals,
        onsets,
    ]
    start, grid = (np.repeat(np.array(column, float)[:, None], batch, axis=1) for column in (START / UNITS, TIMES))
    integrator = hy.taylor_adaptive_batch(list(zip((s, e, i, r, d, c), rates, strict=True)), start, tol=tolerance)

    def solve():
        found = []
        for some in SETS.reshape(-1, batch, 3):
            integrator.set_time(0.0)
            integrator.state[:], integrator.pars[:] = start, some.T
            found.append(integrator.propagate_grid(grid)[-1])
        return np.concatenate(found, axis=2).transpose(2, 0, 1)[:, 1:] * UNITS

    return solve


def at_equal_error(model: str, exact: np.ndarray, contenders: dict) -> list[Row]:
    found = {}
    first = dict.fromkeys(contenders, 0)
    for name, build in contenders.items():
        family = name.partition(",")[0]
        for rung in range(first.get(family, 0), len(LADDER)):
            if (error := np.abs((solve := build(LADDER[rung]))() / exact - 1).max()) <= ERROR:
                found[name], first[family] = (solve, LADDER[rung], error), max(0, rung - 1)
                break
        else:
            raise RuntimeError(f"{name} does not reach the error at any tolerance")
    seconds = fastest(*(solve for solve, _, _ in found.values()), laps=15)
    return [
        {
            "model": model,
            "solver": name,
            "tolerance": float(tolerance),
            "error": float(error),
            "µs a solve": 1e6 * taken / len(SETS),
            "over ours": taken / seconds[0],
        }
        for (name, (_, tolerance, error)), taken in zip(found.items(), seconds, strict=True)
    ]


def chain_fit(size: int) -> Row:
    """Fit the pace and the loss of a chain of compartments to synthetic totals, and time the second such fit."""

    def rates(state, p):
        leaving = p.k * size * state[0]
        return (np.concatenate([np.zeros(1), leaving[:-1]]) - leaving - p.loss * state[0],)

    model = hpcopt.ContinuousModel(
        rates,
        states={"X": 100 * np.eye(size)[0]},
        parameters={"k": 0.05, "loss": 0.02},
        outputs={"total": lambda state, p: state[0].sum()},
    )
    days, noise = np.arange(1.0, 41), np.random.default_rng(0).normal(0, 1, 40)
    totals = 100 * np.exp(-0.02 * days) * stats.poisson.cdf(size - 1, 0.05 * size * days) + noise
    data, free = pd.DataFrame({"t": days, "y": totals}), {"k": (0.02, 0.1), "loss": (0.001, 0.1)}
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder:
            found = hpcopt.fit(model, data, time="t", free=free, observe={"y": "total"}, store=f"{folder}/chain.h5")
            pace, seconds = found.values["k"], float(hpcopt.load(found.store).attrs["core_seconds"])
    return {"states of the chain": size, "k, truly 0.05": pace, "seconds of computing": seconds}


def measure() -> list[Row]:
    smooth = {
        "hpcopt": ours,
        "odeint, rates in numba": scipy,
        "odeint, in Python": functools.partial(scipy, in_numba=False),
    }
    smooth |= {f"heyoka, batches of {n}": functools.partial(heyoka, batch=n) for n in (4, 8, 16, 32)}
    dosed = {"hpcopt": ours_with_doses}
    dosed |= {f"odeint restarted, atol = {n} rtol": functools.partial(scipy_with_doses, size=n) for n in (1, 10, 100)}
    rows = at_equal_error("Ebola", scipy(1e-13)(), smooth)
    return [*rows, *at_equal_error("50 doses", scipy_with_doses(1e-12)(), dosed), chain_fit(100), chain_fit(300)]

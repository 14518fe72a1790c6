"""The Ebola model solved to 37 weekly times for 256 sets of parameters, against scipy's odeint and heyoka.

Each gets the loosest tolerance on a ladder at which no value is off by more than a millionth of itself.
"""

import functools

import numpy as np
from scipy.integrate import odeint

from benchmarks.fitting_peers import compiled_rates
from benchmarks.harness import Row, fastest
from benchmarks.models.fits import ebola, ebola_rates
from hpcopt.simulation.simulator import Simulator

TIMES, START = 7.0 * np.arange(38), ebola.start_values(ebola.defaults())
SETS = np.random.default_rng(1).uniform([1.3, 0.001, 0.5], [1.8, 0.004, 0.9], (256, 3))
UNITS = np.array([1e6, 1, 1, 1, 1, 1])
ERROR, LADDER = 1e-6, np.geomspace(1e-5, 1e-15, 61)


def ours(tolerance: float):
    simulator = Simulator(ebola)
    values = ebola.defaults() | {name: one.default for name, one in simulator.accuracy.items()} | {"rtol": tolerance}
    options, record = simulator.options(values, TIMES[1:]), simulator.record(values)

    def solve():
        records = np.tile(record, (len(SETS), 1))
        records[:, [simulator.slots[name] for name in ("R0", "k", "f")]] = SETS
        return simulator.solve(options, records)

    return solve


@functools.cache
def _rates():
    return compiled_rates(ebola)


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


def measure() -> list[Row]:
    exact, found = scipy(1e-13)(), {}
    contenders = {
        "hpcopt": ours,
        "odeint, rates in numba": scipy,
        "odeint, in Python": functools.partial(scipy, in_numba=False),
    }
    contenders |= {f"heyoka, batches of {n}": functools.partial(heyoka, batch=n) for n in (4, 8, 16, 32)}
    first = dict.fromkeys(contenders, 0)
    for name, build in contenders.items():
        family = name.partition(",")[0]
        for rung in range(first.get(family, 0), len(LADDER)):
            if (error := np.abs((solve := build(LADDER[rung]))() / exact - 1).max()) <= ERROR:
                found[name], first[family] = (solve, LADDER[rung], error), max(0, rung - 1)
                break
    seconds = fastest(*(solve for solve, _, _ in found.values()), laps=15)
    return [
        {
            "solver": name,
            "tolerance": float(tolerance),
            "error": float(error),
            "µs a solve": 1e6 * taken / len(SETS),
            "over ours": taken / seconds[0],
        }
        for (name, (_, tolerance, error)), taken in zip(found.items(), seconds, strict=True)
    ]

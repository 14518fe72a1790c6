"""emcee over a numba integrator, and NumPyro with Diffrax, on the posteriors of models/posteriors.py.

Both sample the logarithms of the parameters, and begin in the posterior itself, so they search for nothing. emcee has
no warm-up, and calls the compiled density once for many walkers. No compilation is timed.
"""

import math
import os
import time
from collections.abc import Iterator
from pathlib import Path

import diffrax
import emcee
import jax
import jax.numpy as jnp
import numba
import numpy as np
from numpyro.infer.hmc import hmc

from benchmarks.models.posteriors import RTOL

jax.config.update("jax_enable_x64", True)
_FILES = {"flu": "flu1978.csv", "lynx": "lynx_hare.csv"}
_A = np.array([
    [0, 0, 0, 0, 0, 0], [1 / 5, 0, 0, 0, 0, 0], [3 / 40, 9 / 40, 0, 0, 0, 0], [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
])  # fmt: skip
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
Runs = list[tuple[np.ndarray, float]]


@numba.njit(fastmath=True)
def _solve(a, b, c, d, u, v, times, out):
    """Dormand and Prince's method for u' = (a - b v) u and v' = (d u - c) v, which both models are."""
    ku, kv, t, step = np.empty(7), np.empty(7), 0.0, 0.1
    ku[0], kv[0] = (a - b * v) * u, (d * u - c) * v
    for row in range(len(times)):
        for _ in range(1000):
            if t >= times[row]:
                break
            h = min(step, times[row] - t)
            for stage in range(1, 7):
                x, y = u, v
                for earlier in range(stage):
                    x, y = x + h * _A[stage, earlier] * ku[earlier], y + h * _A[stage, earlier] * kv[earlier]
                ku[stage], kv[stage] = (a - b * y) * x, (d * x - c) * y
            eu = ev = 0.0
            for stage in range(7):
                eu, ev = eu + _ERROR[stage] * ku[stage], ev + _ERROR[stage] * kv[stage]
            error = h * math.sqrt(((eu / (1 + abs(x))) ** 2 + (ev / (1 + abs(y))) ** 2) / 2) / RTOL
            if error <= 1:
                t, u, v, ku[0], kv[0] = times[row] if h < step else t + h, x, y, ku[6], kv[6]
            if error > 1 or h == step:
                step = h * min(5.0, max(0.2, 0.9 * (error + 1e-10) ** -0.2))
        out[row, 0], out[row, 1] = u, v


@numba.njit
def _flu(logs, table):
    found, means = np.empty(len(logs)), np.empty((len(table), 2))
    for walker, row in enumerate(logs):
        beta, gamma, phi = math.exp(row[0]), math.exp(row[1]), math.exp(row[2])
        _solve(0.0, beta / 763, gamma, beta / 763, 762.0, 1.0, table[:, 0], means)
        total, size = row.sum() - (beta - 2) ** 2 / 2 - (gamma - 0.4) ** 2 / 0.5 - 5 * phi, 1 / phi
        total += len(table) * (size * math.log(size) - math.lgamma(size))
        for day in range(len(table)):
            y, m = table[day, 1], means[day, 1]
            total += math.lgamma(y + size) + y * math.log(m) - (y + size) * math.log(m + size)
        found[walker] = total if np.isfinite(total) else -np.inf
    return found


def _lynx_prior(logs, p):
    normal = ((p[0] - 1) ** 2 + (p[2] - 1) ** 2) / 0.25 + ((p[1] - 0.05) ** 2 + (p[3] - 0.05) ** 2) / 0.0025
    logged = (logs[4] - math.log(10)) ** 2 + (logs[5] - math.log(10)) ** 2 + (logs[6] + 1) ** 2 + (logs[7] + 1) ** 2
    return logs[0] + logs[1] + logs[2] + logs[3] - (normal + logged) / 2


_compiled_lynx_prior = numba.njit(_lynx_prior)


@numba.njit
def _lynx(logs, table):
    found, means, observed = np.empty(len(logs)), np.empty((len(table), 2)), np.log(table[:, 1:])
    for walker, row in enumerate(logs):
        p = np.exp(row)
        _solve(p[0], p[1], p[2], p[3], p[4], p[5], table[:, 0], means)
        total = _compiled_lynx_prior(row, p) - len(table) * (row[6] + row[7])
        for year in range(len(table)):
            for side in range(2):
                total -= ((observed[year, side] - math.log(means[year, side])) / p[6 + side]) ** 2 / 2
        found[walker] = total if np.isfinite(total) else -np.inf
    return found


def _emcee(name: str, table: np.ndarray, starts: np.ndarray, move: emcee.moves.Move, walkers: int, seed: int):
    np.random.seed(seed)
    density, steps = _flu if name == "flu" else _lynx, 1000 if name == "flu" else 2500
    steps //= 8 if isinstance(move, emcee.moves.KDEMove) else 1
    first = starts[np.random.choice(len(starts), walkers, replace=False)]
    density(first, table)
    began = time.perf_counter()
    sampler = emcee.EnsembleSampler(walkers, first.shape[1], density, moves=move, args=(table,), vectorize=True)
    sampler.run_mcmc(first, steps)
    return np.exp(sampler.get_chain().T), time.perf_counter() - began


def _potential(name: str, table: np.ndarray, adjoint: diffrax.AbstractAdjoint):
    def solved(a, b, c, d, start):
        term = diffrax.ODETerm(lambda t, y, _: jnp.array([(a - b * y[1]) * y[0], (d * y[0] - c) * y[1]]))
        options = {"stepsize_controller": diffrax.PIDController(RTOL, RTOL), "max_steps": 256, "throw": False}
        saveat = diffrax.SaveAt(ts=table[:, 0])
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, table[-1, 0], 0.1, start, saveat=saveat, adjoint=adjoint, **options
        ).ys

    def flu(logs):
        (beta, gamma, phi), y = jnp.exp(logs), table[:, 1]
        m, size = solved(0, beta / 763, gamma, beta / 763, jnp.array([762.0, 1.0]))[:, 1], 1 / phi
        terms = jax.lax.lgamma(y + size) - jax.lax.lgamma(size) + size * jnp.log(size) + y * jnp.log(m)
        prior = logs.sum() - (beta - 2) ** 2 / 2 - (gamma - 0.4) ** 2 / 0.5 - 5 * phi
        return -prior - jnp.sum(terms - (y + size) * jnp.log(m + size))

    def lynx(logs):
        p = jnp.exp(logs)
        misses = (np.log(table[:, 1:]) - jnp.log(solved(*p[:4], p[4:6]))) / p[6:]
        return jnp.sum(misses**2) / 2 + len(table) * logs[6:].sum() - _lynx_prior(logs, p)

    return flu if name == "flu" else lynx


def _numpyro(name: str, table: np.ndarray, starts: np.ndarray, is_forward: bool) -> Runs:
    """NUTS is given the posterior's covariance as its metric, so that its short warm-up only tunes the step."""
    warm_up, count = 100, 1000
    adjoint = diffrax.ForwardMode() if is_forward else diffrax.RecursiveCheckpointAdjoint()
    begin, advance = hmc(_potential(name, table, adjoint), algo="NUTS")
    metric = {"dense_mass": True, "adapt_mass_matrix": False, "inverse_mass_matrix": np.cov(starts.T)}

    @jax.jit
    def chain(first, key):
        state = begin(first, warm_up, step_size=0.5, forward_mode_differentiation=is_forward, rng_key=key, **metric)
        return jax.lax.scan(lambda now, _: ((after := advance(now)), after.z), state, length=warm_up + count)[1]

    runs = []
    for seed in range(4):
        began = time.perf_counter()
        draws = np.asarray(chain(starts[len(starts) // (seed + 2)], jax.random.PRNGKey(seed)))
        runs.append((np.exp(draws[warm_up:].T[:, None]), time.perf_counter() - began))
    return runs[1:]


def all_settings(name: str, draws: np.ndarray) -> Iterator[tuple[str, Runs]]:
    """Yield each peer's runs at each of its settings. `draws` are from the posterior."""
    table = np.loadtxt(Path(os.environ["HPCOPT_DATA"], _FILES[name]), delimiter=",", skiprows=1)
    starts = np.unique(np.log(draws.reshape(len(draws), -1).T), axis=0)
    for move in (emcee.moves.StretchMove, emcee.moves.DEMove, emcee.moves.KDEMove):
        for walkers in (64, 256):
            yield (
                f"emcee, {move.__name__}, {walkers} walkers",
                [_emcee(name, table, starts, move(), walkers, seed) for seed in range(3)],
            )
    for mode in ("reverse", "forward"):
        yield f"NumPyro, {mode} mode", _numpyro(name, table, starts, mode == "forward")

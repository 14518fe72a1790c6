"""Stochastic SIR epidemics as a careful modeller would write them for numba, with numpy's Generator."""

import math

import numba
import numpy as np


@numba.njit
def binomial_steps(rng, runs, population, infected, beta, gamma, dt, steps):
    """Return each run's final S, I and R. A run stops when nobody is infected."""
    final, recovering = np.empty((runs, 3)), -math.expm1(-gamma * dt)
    for run in range(runs):
        s, i = population - infected, infected
        for _ in range(steps):
            if i == 0:
                break
            infections = rng.binomial(s, -math.expm1(-beta * dt / population * i))
            s, i = s - infections, i + infections - rng.binomial(i, recovering)
        final[run] = s, i, population - s - i
    return final


@numba.njit
def gillespie(rng, runs, population, infected, beta, gamma, duration):
    final, contact = np.empty((runs, 3)), beta / population
    for run in range(runs):
        s, i, t = population - infected, infected, 0.0
        while i > 0:
            infection = contact * s * i
            total = infection + gamma * i
            t += rng.standard_exponential() / total
            if t > duration:
                break
            if rng.random() * total < infection:
                s, i = s - 1, i + 1
            else:
                i -= 1
        final[run] = s, i, population - s - i
    return final


@numba.njit
def particle_filter(rng, particles, counts, population, beta, gamma, substeps, size):
    """Return the log-likelihood of daily counts of the infected, with negative binomial noise."""
    s, i = np.full(particles, population - 1), np.ones(particles, np.int64)
    weights, chosen, total = np.empty(particles), np.empty(particles, np.int64), 0.0
    recovering = -math.expm1(-gamma / substeps)
    for count in counts:
        for one in range(particles):
            for _ in range(substeps):
                if i[one]:
                    infections = rng.binomial(s[one], -math.expm1(-beta / substeps / population * i[one]))
                    s[one], i[one] = s[one] - infections, i[one] + infections - rng.binomial(i[one], recovering)
            share = i[one] / (i[one] + size)
            weights[one] = count * math.log(share) + size * math.log1p(-share) if i[one] else -np.inf if count else 0.0
        highest = weights.max()
        sums = np.cumsum(np.exp(weights - highest))
        total += highest + math.log(sums[-1] / particles)
        total += math.lgamma(count + size) - math.lgamma(size) - math.lgamma(count + 1)
        start, ancestor = rng.random(), 0
        for one in range(particles):
            while sums[ancestor] < (one + start) / particles * sums[-1]:
                ancestor += 1
            chosen[one] = ancestor
        s, i = s[chosen], i[chosen]
    return total

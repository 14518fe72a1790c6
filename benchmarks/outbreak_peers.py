"""The SIR epidemics of outbreaks.py for pypomp, rebop and particles. Each returns a function that does the work."""

import functools

import numpy as np
import pandas as pd


def _pomp(counts, population, infected, beta, gamma, substeps, size=10.0):
    """It has 64 bits, as the others have, and pypomp's fast binomial, which is approximate."""
    import jax
    import jax.numpy as jnp
    import pypomp
    from pypomp.random import fast_binomial

    jax.config.update("jax_enable_x64", True)

    def rinit(theta_, key, covars, t0):
        return {"S": jnp.array(float(population - infected)), "I": jnp.array(float(infected))}

    def rproc(X_, theta_, key, covars, t, dt):
        s, i = X_["S"], X_["I"]
        hazards = jnp.stack([theta_["beta"] * i / population, theta_["gamma"]])
        infections, recoveries = fast_binomial(key, jnp.stack([s, i]), -jnp.expm1(-dt * hazards))
        return {"S": s - infections, "I": i + infections - recoveries}

    def dmeas(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.nbinom.logpmf(Y_["y"], size, size / (size + X_["I"] + 1e-12))

    def rmeas(X_, theta_, key, covars, t):
        return {"y": X_["S"]}

    return jax.random.key(1), pypomp.Pomp(
        ys=pd.DataFrame({"y": np.array(counts, float)}, index=1.0 + np.arange(len(counts))),
        theta=pypomp.PompParameters({"beta": beta, "gamma": gamma}),
        statenames=["S", "I"], t0=0.0, rinit=rinit, rproc=rproc, dmeas=dmeas, rmeas=rmeas, nstep=substeps,
    )  # fmt: skip


def pypomp_steps(runs, population, infected, beta, gamma, dt, steps):
    """All steps lie within one interval, so that only the final states are kept."""
    key, model = _pomp([0], population, infected, beta * dt * steps, gamma * dt * steps, steps)
    return lambda: model.simulate(key=key, nsim=runs)[0].query("time > 0")["S"].to_numpy()


def pypomp_filter(filters, particles, counts, population, beta, gamma, substeps, size):
    key, model = _pomp(counts, population, 1, beta, gamma, substeps, size)

    def run():
        model.pfilter(particles, key=key, reps=filters)
        return np.ravel(model.results_history[-1].logLiks)

    return run


def rebop_events(runs, population, infected, beta, gamma, duration):
    """It is called below its Python wrapper, whose xarray would take longer than the run."""
    import rebop

    model = rebop.Gillespie()
    model.add_reaction(beta / population, ["S", "I"], ["I", "I"])
    model.add_reaction(gamma, ["I"], ["R"])
    model.gillespie.set_init({"S": population - infected, "I": infected, "R": 0})
    run = functools.partial(model.gillespie.run, duration, 1, params={}, sparse=False, var_names=["S"])
    return lambda: np.array([run(seed=seed)[1]["S"][-1] for seed in range(runs)])


def particles_filter(filters, count, counts, population, beta, gamma, substeps, size):
    import particles
    from scipy import special

    rng = np.random.default_rng(1)

    class Outbreak(particles.FeynmanKac):
        def M0(self, N):
            return self.M(0, np.tile([population - 1, 1], (N, 1)))

        def M(self, t, xp):
            s, i = xp.T
            for _ in range(substeps):
                infections = rng.binomial(s, -np.expm1(-beta / substeps / population * i))
                s, i = s - infections, i + infections - rng.binomial(i, -np.expm1(-gamma / substeps))
            return np.column_stack([s, i])

        def logG(self, t, xp, x):
            share, y = x[:, 1] / (x[:, 1] + size), counts[t]
            constant = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
            return constant + special.xlogy(y, share) + size * np.log1p(-share)

    def one():
        (smc := particles.SMC(fk=Outbreak(len(counts)), N=count, collect="off")).run()
        return smc.logLt

    return lambda: np.array([one() for _ in range(filters)])
